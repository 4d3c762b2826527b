"""Fill the board from a folder of results, or keep it up to date from Kafka."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import islice
from pathlib import Path

from flexwatch.console.board import Board
from flexwatch.jobs.results import from_folder
from flexwatch.jobs.status import NO_WORKER
from schemas.settings import KafkaSettings
from schemas.status import PoolStatus
from streams.kafka.follower import Follower

_BATCH = 1000
# The first are read to their ends before any of the next is. No share may show before its erasure.
_TOPICS = (
    ("erased", "pool-status", "activation-states"),
    ("verifications", "settlements", "detections"),
    ("shares",),
)
# Longer than Kafka takes to replace a leader.
_SILENCE_SECONDS = 15


@dataclass(frozen=True)
class ResultSource:
    """`name` heads every page, and `warnings` say why what it shows may not be the present."""

    name: str
    warnings: Callable[[], list[str]] = list
    now: Callable[[], datetime] = lambda: datetime.now(UTC)
    live: bool = True


def load_folder(folder: Path, board: Board) -> ResultSource:
    read = from_folder(folder)
    pools: dict[str, int] = {}
    for topic in ("verifications", "settlements", "detections", "shares"):
        records = iter(read(topic, []))
        while batch := list(islice(records, _BATCH)):
            board.add(batch)
            pools |= {one.pool: one.households for one in batch if topic == "verifications"}
    board.add(PoolStatus(pool=pool, households=count) for pool, count in pools.items())
    return ResultSource(folder.resolve().name, live=False)


def follow_kafka(kafka: KafkaSettings, board: Board, stopping: threading.Event) -> ResultSource:
    """In a thread, until `stopping` is set. A broker that is not there at the start is an error."""
    follower = Follower(kafka, _TOPICS, _BATCH)
    threading.Thread(target=follower.run, args=(board.add, stopping), daemon=True).start()

    def warnings() -> list[str]:
        silent = time.monotonic() - follower.heard_at
        if follower.error or silent > _SILENCE_SECONDS:
            cause = follower.error or f"Kafka has not answered for {silent:.0f} s"
            return [f"This may be out of date: {cause}."]
        found = [NO_WORKER] if follower.workers_run is False else []
        if follower.unread:
            found.append(f"The topics are still being read: {', '.join(follower.unread)}.")
        if follower.unreadable:
            found.append(
                f"Records that could not be read, and are left out: {follower.unreadable}."
            )
        return found

    return ResultSource(f"{kafka.topic_prefix}* on {kafka.broker}", warnings)
