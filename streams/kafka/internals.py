"""All use of the private parts of Faust and aiokafka, which is why both are held to one series.

tests/streams/kafka/test_internals.py names any part that a new version has moved.
"""

import asyncio
import logging
from collections.abc import Callable, Container, Coroutine
from dataclasses import dataclass
from typing import Any, TypeVar

import faust
from aiokafka import AIOKafkaConsumer
from aiokafka.consumer.fetcher import PartitionRecords
from faust.stores.rocksdb import Store
from faust.transport.drivers.aiokafka import AIOKafkaConsumerThread, Consumer
from faust.types import TP, AppT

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

_uncopied_topics: set[str] = set()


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


def skip_copies(topics: list[str]) -> None:
    """Let every aiokafka consumer in this process hand over these topics' records as parsed.

    It would copy each into an object of eleven fields, which costs more than all that intake does
    with it. The parsed record has `value` and `offset` already.
    """
    if not _uncopied_topics:
        copy = PartitionRecords._consumer_record

        def copy_unless_skipped(self: Any, tp: Any, record: Any) -> Any:
            return record if tp.topic in _uncopied_topics else copy(self, tp, record)

        PartitionRecords._consumer_record = copy_unless_skipped
    _uncopied_topics.update(topics)


def _consumer_thread(app: AppT) -> Any:
    consumer: Any = app.consumer
    return consumer._thread
