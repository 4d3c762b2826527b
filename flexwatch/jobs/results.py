"""Read results back, from their topics or from files."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import msgspec

from flexwatch.files.formats import json_objects
from flexwatch.files.options import FileOptions
from flexwatch.files.unpacking import Paths, files
from schemas.outputs import Verification
from schemas.settings import KafkaSettings, UnusableError
from schemas.statement import Statement
from schemas.topics import MESSAGE_OF

# Given the name of an output topic and a list for notes, it yields that topic's records.
Read = Callable[[str, list[str]], Iterable[Any]]


def from_kafka(kafka: KafkaSettings) -> Read:
    from streams.kafka import client

    def read(topic: str, notes: list[str]) -> Iterator[Any]:
        decoder: msgspec.json.Decoder[Any] = msgspec.json.Decoder(MESSAGE_OF[topic])
        unreadable = 0
        for value in client.read(kafka, kafka.topic_prefix + topic, idle_seconds=0):
            try:
                yield decoder.decode(value)
            except (ValueError, RecursionError):
                unreadable += 1
        if unreadable:
            notes.append(f"Records on the topic {topic} that could not be read: {unreadable}.")

    return read


def from_folder(folder: Path) -> Read:
    def read(topic: str, _: list[str]) -> Iterator[Any]:
        decoder: msgspec.json.Decoder[Any] = msgspec.json.Decoder(MESSAGE_OF[topic])
        path = folder / f"{topic}.jsonl"
        if topic == "erased" and not path.exists():
            return
        for number, line in enumerate(_text(path, "`flexwatch replay` writes it").split("\n"), 1):
            try:
                if line.strip():
                    yield decoder.decode(line)
            except (ValueError, RecursionError) as error:
                raise UnusableError(f"{path}, line {number}: not one of {topic}: {error}") from None

    return read


def read_issued(path: Paths, names: Sequence[str], revision: int | None) -> list[Verification]:
    """The highest revision of each activation, or the one asked for."""
    records: dict[str, Verification] = {}
    for file in files(path, FileOptions()):
        for number, line in enumerate(json_objects(file), 1):
            try:
                record = msgspec.json.decode(line, type=Verification) if line.strip() else None
            except (ValueError, RecursionError) as error:
                raise UnusableError(f"{path}, line {number}: no verification: {error}") from None
            if record and revision in (None, record.revision):
                held = records.setdefault(record.activation, record)
                records[record.activation] = max(held, record, key=lambda one: one.revision)
    if missing := [name for name in names if name not in records]:
        raise UnusableError(f"{path}: there is no such verification of {missing[0]!r}")
    if not records:
        raise UnusableError(f"{path}: there is no verification")
    return [records[name] for name in names or records]


def read_statement(path: Path) -> Statement:
    """From statement.json, or the folder that holds it."""
    path = path / "statement.json" if path.is_dir() else path
    try:
        return msgspec.json.decode(_text(path, "`flexwatch statement` writes it"), type=Statement)
    except (ValueError, RecursionError) as error:
        raise UnusableError(f"{path}: not a statement that this release reads: {error}") from None


def _text(path: Path, hint: str) -> str:
    try:
        return path.read_text(encoding="utf-8-sig")
    except OSError as error:
        raise UnusableError(f"{path}: cannot be read: {error.strerror}; {hint}") from None
    except UnicodeDecodeError:
        raise UnusableError(f"{path}: is not UTF-8; {hint}") from None
