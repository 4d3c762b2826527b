"""The data folder: a worker's own part of it, and what it tells of a Kafka that was lost."""

import fcntl
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from schemas.settings import Settings, UnusableError
from streams.kafka.broker import RESTORE_HELP

log = logging.getLogger(__name__)

_MOST_WORKERS_A_FOLDER = 64
# Beside an installation's tables: its topic prefix and its brokers, a line each.
_ORIGIN = "origin"


def check_installation(settings: Settings, identity: str | None) -> None:
    """`identity` is that of the installation that Kafka holds, if it holds one."""
    kafka = settings.kafka
    folders = {lock.parents[1] for lock in Path(settings.data_dir).glob("*/0/lock")}
    if any(folder.name == identity for folder in folders):
        return
    for folder in sorted(folders):
        # Format 1 noted no origin.
        origin = folder / _ORIGIN
        prefix, broker = origin.read_text().split("\n") if origin.exists() else (None, None)
        unknown = f"{folder} has the tables of an installation that Kafka does not have"
        if (prefix, broker) == (kafka.topic_prefix, kafka.broker):
            raise UnusableError(
                f"{unknown}, so Kafka has lost its topics. To start empty, remove that folder. "
                f"{RESTORE_HELP}"
            )
        if prefix in (kafka.topic_prefix, None):
            log.error(
                "%s. If Kafka has lost its topics, stop this worker. %s", unknown, RESTORE_HELP
            )


@contextmanager
def own_folder(settings: Settings, identity: str) -> Iterator[Path]:
    """The first numbered folder that no other worker holds, so that several can share one."""
    parent = Path(settings.data_dir, identity)
    for number in range(_MOST_WORKERS_A_FOLDER):
        folder = parent / str(number)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            lock = (folder / "lock").open("w")
        except OSError as error:
            raise UnusableError(f"cannot use the data folder {parent.parent}: {error}") from None
        with lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                continue
            (folder / _ORIGIN).write_text(f"{settings.kafka.topic_prefix}\n{settings.kafka.broker}")
            (folder / _ORIGIN).replace(parent / _ORIGIN)
            yield folder
            return
    raise UnusableError(f"{parent.parent} is in use by {_MOST_WORKERS_A_FOLDER} workers already")
