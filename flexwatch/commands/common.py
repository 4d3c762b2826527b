"""Flags that several commands take."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, get_args

import click

from flexwatch.commands.terminal import say, warn
from flexwatch.config import stated, validated
from flexwatch.files.options import FileOptions, WordMeaning
from schemas.settings import KafkaSettings, Settings

if TYPE_CHECKING:
    from flexwatch.jobs.progress import ReportProgress
    from streams.local import Pipeline

INPUT_FLAGS = ("readings", "activations", "weather", "members")
F = TypeVar("F", bound=Callable[..., Any])
PATH = click.Path(path_type=Path)

_MEANINGS = get_args(WordMeaning)
_FLAGS: dict[str, dict[str, Any]] = {
    "config": {"type": PATH, "help": "A TOML file of settings."},
    "timezone": {"metavar": "TZ", "help": "The pools' zone, and that of times without an offset."},
    "interval": {"type": int, "metavar": "MIN", "help": "Minutes in an interval."},
    "baseline": {"metavar": "NAME", "help": "The method to settle on. [default: online]"},
    "alternatives": {"metavar": "NAME,…", "help": "Other methods to list beside it."},
    "control-pool": {"metavar": "NAME", "help": "The pool that `control-group` matches against."},
    "supply-cost": {
        "metavar": "A1,A2,A3",
        "help": "Value results on a cost of A1·kWh² + A2·kWh + A3.",
    },
    "broker": {"metavar": "HOST:PORT", "help": "Kafka. [default: 127.0.0.1:9092]"},
    "openadr-url": {"metavar": "URL", "help": "The OpenADR server, before /events."},
    "mqtt-broker": {"metavar": "HOST:PORT", "help": "MQTT. [default: 127.0.0.1:1883]"},
    "topic-prefix": {"metavar": "TEXT", "help": "Starts every topic's name. [default: flexwatch.]"},
    "data-dir": {"metavar": "DIR", "help": "Where state is kept on disk."},
    "metrics-port": {"type": int, "metavar": "N", "help": "Serve /metrics, /healthz and /readyz."},
    "metrics-host": {"metavar": "HOST", "help": "Where to listen. [default: 127.0.0.1]"},
}
_FILE_FLAGS: dict[str, dict[str, Any]] = {
    "column": {"multiple": True, "metavar": "FIELD=HEADER", "help": "Name a field's column."},
    "stamps": {"type": click.Choice(["start", "end"]), "help": "Which end a reading's time names."},
    "dates": {"type": click.Choice(["dmy", "mdy"]), "help": "Whether day or month comes first."},
    "decimal": {"type": click.Choice(["point", "comma"]), "help": "The decimal mark."},
    "unit": {
        "type": click.Choice(["Wh", "kWh", "MWh", "W", "kW", "MW"], case_sensitive=False),
        "help": "The unit of the readings.",
    },
    "cumulative/--no-cumulative": {"default": None, "help": "Whether readings are registers."},
    "encoding": {"metavar": "NAME", "help": "The code page of text that is not Unicode."},
    "sheet": {"metavar": "NAME", "help": "The sheet of a workbook."},
    "ignore": {"multiple": True, "metavar": "HEADER", "help": "Pass over a column of readings."},
    "word": {
        "multiple": True,
        "metavar": "WORD=MEANING",
        "help": f"What a header or a cell means: {', '.join(_MEANINGS)}.",
    },
    "name-by": {
        "type": click.Choice(["file", "folder", "path", "column"]),
        "help": "What names the households, if no column does.",
    },
    "standard-time": {"is_flag": True, "help": "Local times ignore summer time."},
    "corrections": {"is_flag": True, "help": "Later rows replace earlier ones, whatever differs."},
}
CONTRACT = ("timezone", "interval", "baseline", "alternatives", "control-pool")
METRICS = ("metrics-port", "metrics-host")
KAFKA = ("broker", "topic-prefix")


def _options(table: dict[str, dict[str, Any]]) -> Callable[[F], F]:
    def decorate(command: F) -> F:
        for name, details in reversed(table.items()):
            command = click.option(f"--{name}", **details)(command)
        return command

    return decorate


def setting_flags(*names: str) -> Callable[[F], F]:
    return _options({name: _FLAGS[name] for name in (*names, "config")})


def postgres_flag(required: bool) -> Callable[[F], F]:
    return click.option(
        "--postgres",
        "dsn",
        required=required,
        envvar="FLEXWATCH_POSTGRES",
        metavar="DSN",
        help="A URL or connection string. PGPASSWORD keeps the password out of it.",
    )


def port_flag() -> Callable[[F], F]:
    return click.option(
        "--port", type=click.IntRange(0, 65535), default=8080, show_default=True, metavar="N"
    )


def results_or_broker(results: Path | None, flags: dict[str, Any], settings: Settings) -> None:
    if results and flags["broker"]:
        raise click.UsageError("give --results or --broker, not both")
    if not (results or flags["broker"]) and settings.kafka == KafkaSettings():
        raise click.UsageError("give --results or --broker")


def file_flags(*required: str, optional: Sequence[str] = ()) -> Callable[[F], F]:
    """Flags for input files, each a file or a folder and repeatable, and for how to read them."""
    inputs = {
        name: {"type": PATH, "multiple": True, "required": name in required, "metavar": "FILE"}
        for name in (*required, *optional)
    }
    return _options(inputs | _FILE_FLAGS)


@dataclass(frozen=True)
class Invocation:
    """What the flags, the variables and the settings file say together."""

    settings: Settings
    options: FileOptions
    interval_stated: bool

    @classmethod
    def of(cls, flags: dict[str, Any]) -> "Invocation":
        named = {name: flags.get(name) for name in (one.replace("-", "_") for one in _FLAGS)}
        config = named.pop("config")
        named["interval_minutes"] = named.pop("interval")
        for name in ("alternatives", "supply_cost"):
            named[name] = (text := named[name]) and text.split(",")
        values = stated(config, named)
        settings = validated(values)
        if wrong := [one for one in flags.get("column", ()) if "=" not in one]:
            raise click.BadParameter(f"{wrong[0]!r} is not FIELD=HEADER", param_hint="--column")
        plain = ("stamps", "dates", "decimal", "unit", "cumulative", "encoding", "sheet", "name_by")
        options = FileOptions(
            timezone=values.get("timezone"),
            columns=_columns(flags.get("column", ())),
            note=say,
            ignore=flags.get("ignore", ()),
            words=_words(flags.get("word", ())),
            standard_time=flags.get("standard_time", False),
            corrections=flags.get("corrections", False),
            **{name: flags.get(name) for name in plain},
        )
        return cls(settings, options, "interval_minutes" in values)

    def loaded(self, flags: dict[str, Any], progress: "ReportProgress") -> "Pipeline":
        """A pipeline that has been sent the files that the flags name."""
        from flexwatch.jobs.loading import loaded

        readings, activations, weather, members = (flags.get(name, ()) for name in INPUT_FLAGS)
        inferred = not self.interval_stated
        pipeline, warnings = loaded(
            readings, activations, weather, members, self.settings, inferred, self.options, progress
        )
        for text in warnings:
            warn(text)
        return pipeline


def _words(pairs: Sequence[str]) -> dict[str, Any]:
    words = {
        word.strip(): meaning.strip().lower()
        for word, _, meaning in (one.rpartition("=") for one in pairs)
    }
    if wrong := [
        meaning for word, meaning in words.items() if not word or meaning not in _MEANINGS
    ]:
        fix = f"give WORD=MEANING, with one of {', '.join(_MEANINGS)}"
        raise click.BadParameter(f"{wrong[0]!r}: {fix}", param_hint="--word")
    return words


def _columns(pairs: Sequence[str]) -> dict[str, str]:
    """`HEADER=FIELD` is understood too, where only that order makes sense."""
    from flexwatch.files.headers import FIELDS

    columns = {}
    for left, _, right in (pair.partition("=") for pair in pairs):
        field, header = (left, right) if left.rpartition(".")[2] in FIELDS else (right, left)
        if field.rpartition(".")[2] not in FIELDS:
            raise click.BadParameter(f"there is no field {left!r}", param_hint="--column")
        columns[field] = header
    return columns
