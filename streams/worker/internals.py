"""All use of the private parts of Faust and aiokafka, which is why both are held to one series.

tests/streams/worker/test_internals.py names any part that a new version has moved.
"""

import asyncio
import logging
from bisect import bisect_left
from collections.abc import Callable, Container, Coroutine, Iterator
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, TypeVar

import faust
import numpy as np
from aiokafka import AIOKafkaConsumer
from aiokafka.consumer import fetcher
from faust.stores.rocksdb import Store
from faust.transport.drivers.aiokafka import AIOKafkaConsumerThread, Consumer
from faust.types import TP, AppT

from operators.core.arrays import Ints

T = TypeVar("T")

# Faust keeps its own keys in a table's RocksDB under this prefix.
RESERVED_PREFIX = b"__faust\0"
# That of the last record of the changelog that the table holds.
OFFSET_KEY: bytes = Store.offset_key
# A subclass would log under its own module, and so pass for flexwatch.
FAUST_LOG = logging.getLogger("faust.extended")
# Short enough that a fetch for idle partitions does not hold up the busy ones.
_FETCH_WAIT_MS = 20
# A poll goes on for the partitions that it began with, so a rebalance waits this long for it.
_POLL_SECONDS = 0.2

_batched_topics: set[str] = set()


@dataclass(frozen=True)
class _Only:
    """aiokafka takes an empty set for all partitions, and Faust would drop what it then gets."""

    partitions: Container[TP]

    def __contains__(self, partition: TP) -> bool:
        return partition in self.partitions


class _CommittedThread(AIOKafkaConsumerThread):
    logger = FAUST_LOG

    def _create_worker_consumer(self, transport: Any) -> AIOKafkaConsumer:
        consumer = super()._create_worker_consumer(transport)
        consumer._isolation_level = "read_committed"
        consumer._fetch_max_wait_ms = _FETCH_WAIT_MS
        return consumer

    async def getmany(self, active_partitions: Any, timeout: float) -> Any:
        only: Any = _Only(active_partitions)
        return await super().getmany(only, min(timeout, _POLL_SECONDS))


class _CommittedConsumer(Consumer):
    """Faust would let a recovery go on into the next rebalance, while its table is checked."""

    logger = FAUST_LOG
    between_assignments = False

    async def on_partitions_revoked(self, revoked: set[TP]) -> None:
        self.between_assignments = True
        self.stop_flow()
        await super().on_partitions_revoked(revoked)

    async def on_partitions_assigned(self, assigned: set[TP], generation_id: int = 0) -> None:
        await super().on_partitions_assigned(assigned, generation_id)
        self.between_assignments = False

    def resume_flow(self) -> None:
        if not self.between_assignments:
            super().resume_flow()

    def _new_consumer_thread(self) -> AIOKafkaConsumerThread:
        return _CommittedThread(self, loop=self.loop, beacon=self.beacon)


def read_committed(app: AppT) -> None:
    """Faust does so only in its exactly-once mode, and cannot be told how long a fetch waits."""
    transport: Any = app.transport
    transport.Consumer = _CommittedConsumer


async def with_consumer(app: AppT, use: Callable[[AIOKafkaConsumer], Coroutine[Any, Any, T]]) -> T:
    """Use the aiokafka consumer behind Faust's, in the thread that it belongs to."""
    thread = _consumer_thread(app)
    running = asyncio.run_coroutine_threadsafe(use(thread._ensure_consumer()), thread.thread_loop)
    return await asyncio.wrap_future(running)


def rejoin(app: AppT) -> None:
    """Have the group rebalance, after which every table is recovered again."""
    thread = _consumer_thread(app)
    thread.thread_loop.call_soon_threadsafe(thread._ensure_consumer()._coordinator.request_rejoin)


def rocksdb_of(table: faust.Table[Any, Any], partition: int) -> Any:
    store: Any = table.data
    return store._db_for_partition(partition)


class WholeBatch:
    """Passes for a batch of one record, which is itself. Its own records are unpacked later."""

    def __init__(self, batch: Any, wanted_from: int) -> None:
        self.batch = batch
        self.wanted_from = wanted_from
        self.offset: int = batch.next_offset - 1

    def __getattr__(self, name: str) -> Any:
        return getattr(self.batch, name)

    def __iter__(self) -> Iterator["WholeBatch"]:
        return iter([self])

    def unpacked(self) -> tuple[list[bytes], Ints]:
        """Values and offsets. A fetch can begin within a batch, and compaction leaves gaps."""
        records = list(self.batch)
        del records[: bisect_left(records, self.wanted_from, key=attrgetter("offset"))]
        values = [record.value or b"" for record in records]
        if records and records[0].offset + len(records) == self.offset + 1:
            return values, np.arange(records[0].offset, self.offset + 1)
        return values, np.array([record.offset for record in records], np.int64)


class _Batches:
    def __init__(self, records: Any, wanted_from: int) -> None:
        self.records = records
        self.has_next = records.has_next
        self.wanted_from = wanted_from

    def next_batch(self) -> Any:
        batch = self.records.next_batch()
        return batch if batch.is_control_batch else WholeBatch(batch, self.wanted_from)


class _PartitionRecords(fetcher.PartitionRecords):  # type: ignore[misc]
    def __init__(self, tp: Any, records: Any, aborted: Any, offset: int, *others: Any) -> None:
        if tp.topic in _batched_topics:
            records = _Batches(records, offset)
        super().__init__(tp, records, aborted, offset, *others)

    def _consumer_record(self, tp: Any, record: Any) -> Any:
        return record if isinstance(record, WholeBatch) else super()._consumer_record(tp, record)


def hand_over_batches(topics: list[str]) -> None:
    """Let every aiokafka consumer in this process give a `WholeBatch` for these topics' records.

    What it does for each record would cost as much as all that intake does with it. It still checks
    each batch, and leaves out those of aborted transactions.
    """
    fetcher.PartitionRecords = _PartitionRecords
    _batched_topics.update(topics)


def _consumer_thread(app: AppT) -> Any:
    consumer: Any = app.consumer
    return consumer._thread
