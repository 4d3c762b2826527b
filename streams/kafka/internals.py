"""All use of the private parts of Faust and aiokafka, which is why both are held to one series.

tests/streams/kafka/test_internals.py names any part that a new version has moved.
"""

import asyncio
from typing import Any

import faust
from aiokafka import TopicPartition
from aiokafka.consumer.fetcher import PartitionRecords
from aiokafka.errors import IllegalStateError, KafkaError
from faust.types import TP, AppT

# Faust keeps its own keys in a table's RocksDB under this prefix.
RESERVED_PREFIX = b"__faust\0"
# Short enough that a fetch for idle partitions does not hold up the busy ones.
_FETCH_WAIT_MS = 20

_uncopied_topics: set[str] = set()


def rocksdb_of(table: faust.Table[Any, Any], partition: int) -> tuple[Any, bytes]:
    """The database behind a table's partition, and its key for the changelog offset it holds."""
    store: Any = table.data
    return store._db_for_partition(partition), store.offset_key


async def commit(app: AppT, where: TP, offset: int) -> bool:
    """Commit an offset. Kafka refuses that from a worker that has lost the partition.

    Faust's own commit stops the worker on any refusal, and waits behind its fetches.
    """
    thread = _consumer_thread(app)
    request = thread._ensure_consumer().commit({TopicPartition(*where): offset})
    try:
        await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(request, thread.thread_loop))
    except (KafkaError, IllegalStateError):
        return False
    return True


def shorten_fetches(app: AppT) -> None:
    """Faust lets a fetch wait 1.5 s, and has no setting for it."""
    _consumer_thread(app)._ensure_consumer()._fetcher._fetch_max_wait_ms = _FETCH_WAIT_MS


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
