"""Plain writing to and reading from topics, for commands that are not the worker."""

import asyncio
import time
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import groupby
from operator import itemgetter
from typing import Any

from schemas.settings import KafkaSettings, UnusableError
from streams.kafka.batches import KafkaRecord, hash_of, send_batches
from streams.kafka.broker import READER_OPTIONS, async_options, client

TopicKeyValue = tuple[str, bytes | None, bytes]  # topic, key, value
_PATIENCE_SECONDS = 120
# A feed has the same keys in every interval.
_cached_hash = lru_cache(maxsize=2**20)(hash_of)


def write(kafka: KafkaSettings, batches: Iterable[Sequence[TopicKeyValue]]) -> int:
    """Each batch is stored before the next is taken, and each topic's run before the next one's.

    Returns the number of records. aiokafka can be handed whole batches, which kafka-python cannot.
    """
    from aiokafka import AIOKafkaProducer
    from aiokafka.errors import KafkaError

    async def send_all() -> int:
        count = 0
        producer = AIOKafkaProducer(
            enable_idempotence=True, max_batch_size=2**19, **async_options(kafka)
        )
        try:
            await producer.start()
            for batch in batches:
                for topic, own in groupby(batch, key=itemgetter(0)):
                    records = (KafkaRecord(topic, value, key) for _, key, value in own)
                    async with asyncio.timeout(_PATIENCE_SECONDS):
                        await send_batches(producer, records, _cached_hash)
                count += len(batch)
        finally:
            # With the broker gone, stopping would wait for ever to flush.
            await asyncio.wait([asyncio.create_task(producer.stop())], timeout=5)
        return count

    try:
        return asyncio.run(send_all())
    except (KafkaError, TimeoutError) as error:
        raise UnusableError(
            f"Kafka at {kafka.broker} did not take the messages: {error!r}"
        ) from None


def read(
    kafka: KafkaSettings,
    topic: str,
    idle_seconds: float | None,
    firsts: dict[Any, int] | None = None,
) -> Iterator[bytes]:
    """A topic from its start or from `firsts`, until it has been idle for so long."""
    for record in read_keyed(kafka, topic, idle_seconds, firsts):
        if record.value is not None:
            yield record.value


def read_keyed(
    kafka: KafkaSettings,
    topic: str,
    idle_seconds: float | None,
    firsts: dict[Any, int] | None = None,
) -> Iterator[Any]:
    from kafka import KafkaConsumer, TopicPartition

    options = READER_OPTIONS | {"auto_offset_reset": "earliest", "fetch_max_wait_ms": 100}
    with client(KafkaConsumer, kafka, **options) as consumer:
        ends = consumer.end_offsets(_partitions(consumer, kafka, topic))
        consumer.assign(list(ends))
        for where, offset in (firsts or {}).items():
            consumer.seek(where, offset)
        last = time.monotonic()
        while True:
            numbers = consumer.partitions_for_topic(topic) or ()
            if len(numbers) > len(consumer.assignment()):
                consumer.assign([TopicPartition(topic, number) for number in numbers])
            for records in consumer.poll(timeout_ms=100).values():
                yield from records
                last = time.monotonic()
            idle = idle_seconds is not None and time.monotonic() - last >= idle_seconds
            if idle and all(consumer.position(one) >= end for one, end in ends.items()):
                return


def end_offsets(kafka: KafkaSettings, topic: str) -> dict[Any, int]:
    """By partition. They count all that was ever written, even if it has expired."""
    from kafka import KafkaConsumer

    with client(KafkaConsumer, kafka, allow_auto_create_topics=False) as consumer:
        return dict(consumer.end_offsets(_partitions(consumer, kafka, topic)))


def _partitions(consumer: Any, kafka: KafkaSettings, topic: str) -> list[Any]:
    from kafka import TopicPartition

    deadline = time.monotonic() + kafka.connect_seconds
    while not (numbers := consumer.partitions_for_topic(topic)):
        if time.monotonic() > deadline:
            raise UnusableError(
                f"there is no topic {topic!r}, or no ACL to read it: a worker creates the topics"
            )
        time.sleep(0.2)
    return [TopicPartition(topic, number) for number in sorted(numbers)]
