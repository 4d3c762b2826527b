"""Note where a stage's input ends, and give its watermark once intake has read that far."""

import asyncio
import time
from collections.abc import Iterable
from contextlib import suppress

from aiokafka import AIOKafkaConsumer, TopicPartition, errors

from operators.core.routing import StageName
from schemas.internal import Watermark

Offsets = dict[TopicPartition, int]

# The seconds between two notes, while input comes and while none does. Each watermark costs its
# stage a round, and only verdicts are in a hurry.
_PAUSES: dict[StageName, tuple[float, float]] = {"ledger": (0.03, 0.25), "devices": (0.1, 1.0)}


class InputEnd:
    """For the `topics` that one stage waits for. `backlog` counts what is still to read of them."""

    def __init__(self, stage: StageName, topics: Iterable[str], consumer: AIOKafkaConsumer) -> None:
        self._busy_seconds, self._idle_seconds = _PAUSES[stage]
        self._topics = set(topics)
        self._consumer = consumer
        self._next_note = 0.0
        self._stamp = 0.0
        self.ends: Offsets = {}
        self.backlog: Offsets = {}

    def forget(self) -> None:
        self.ends = {}
        self.backlog = {}

    def hasten(self, read: Iterable[TopicPartition]) -> None:
        if any(where.topic in self._topics for where in read):
            self._next_note = min(self._next_note, time.monotonic() + self._busy_seconds)

    async def note(self, positions: Offsets) -> None:
        if self.ends or time.monotonic() < self._next_note:
            return
        self._next_note = time.monotonic() + self._idle_seconds
        self._stamp = time.time()
        if own := [where for where in positions if where.topic in self._topics]:
            # While the broker is away there are no watermarks, which is what holds verdicts back.
            with suppress(errors.KafkaError, TimeoutError):
                async with asyncio.timeout(5):
                    self.ends = await self._consumer.end_offsets(own)

    def passed(self, positions: Offsets) -> Watermark | None:
        """Call while `ends` are noted."""
        self.backlog = {
            where: max(self._consumer.highwater(where) or 0, end, positions[where])
            - positions[where]
            for where, end in self.ends.items()
        }
        if any(positions[where] < end for where, end in self.ends.items()):
            return None
        sources = [f"{where.topic}/{where.partition}" for where in self.ends]
        self.ends = {}
        total = sum(len(self._consumer.partitions_for_topic(one) or [0]) for one in self._topics)
        return Watermark(self._stamp, sources, total)
