"""Take a backlog of the devices' input in small parts, so that meters' input never waits long."""

import time
from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np
from aiokafka import AIOKafkaConsumer, TopicPartition

from operators.core.arrays import Ints
from streams.worker.internals import WholeBatch
from streams.worker.priority import MOST_WAIT_SECONDS, Foreground
from streams.worker.watermarks import Offsets

# About 20 ms of work.
_PART = 2000

Batches = dict[TopicPartition, list[WholeBatch]]
Messages = tuple[TopicPartition, list[bytes], Ints]


class DeferredInput:
    """A partition of `topics` that has given much at once is paused, until that is worked off.

    `positions` has the offset that each has reached.
    """

    def __init__(
        self, topics: Iterable[str], consumer: AIOKafkaConsumer, foreground: Foreground
    ) -> None:
        self._topics = set(topics)
        self._consumer = consumer
        self._foreground = foreground
        self._parts: deque[Iterator[Messages]] = deque()
        self._taken_at = 0.0
        self.positions: Offsets = {}

    def forget(self) -> None:
        """A new assignment pauses nothing."""
        self._parts.clear()
        self.positions = {}

    def without_backlog(self, batches: Batches, positions: Offsets) -> Batches:
        """It keeps the rest. `positions` are those before the batches."""
        for where, own in batches.items():
            if where.topic in self._topics and own[-1].offset - positions[where] > _PART:
                self._consumer.pause(where)
                self.positions[where] = positions[where]
                self._parts.append(self._parts_of(where, own))
        return {where: own for where, own in batches.items() if where not in self.positions}

    def next_part(self) -> list[Messages]:
        """None while more urgent work is under way."""
        if self._foreground.idle or time.monotonic() > self._taken_at + MOST_WAIT_SECONDS:
            while self._parts:
                self._taken_at = time.monotonic()
                if part := next(self._parts[0], None):
                    return [part]
                self._parts.popleft()
        return []

    def _parts_of(self, where: TopicPartition, batches: list[WholeBatch]) -> Iterator[Messages]:
        for _, values, offsets in in_parts(where, batches, _PART):
            for at in range(0, len(values), _PART):
                own = offsets[at : at + _PART]
                self.positions[where] = int(own[-1]) + 1
                yield where, values[at : at + _PART], own
        del self.positions[where]
        self._consumer.resume(where)


def in_parts(where: TopicPartition, batches: list[WholeBatch], size: int) -> Iterator[Messages]:
    """Whole batches of at least `size` together, since a compressed fetch can hold very many."""
    values: list[bytes] = []
    offsets: list[Ints] = []
    for batch in batches:
        own_values, own_offsets = batch.unpacked()
        values += own_values
        offsets.append(own_offsets)
        if values and (len(values) >= size or batch is batches[-1]):
            yield where, values, np.concatenate(offsets)
            values, offsets = [], []
