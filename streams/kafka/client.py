"""Plain writing to and reading from topics, for commands that are not the worker."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import groupby
from operator import itemgetter
from typing import Any

from schemas.settings import KafkaSettings, UnusableError
from streams.kafka.broker import async_options, client

TopicKeyValue = tuple[str, bytes | None, bytes]  # topic, key, value
_PATIENCE_SECONDS = 120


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
                for topic, records in groupby(batch, key=itemgetter(0)):
                    async with asyncio.timeout(_PATIENCE_SECONDS):
                        await _send(producer, topic, list(records))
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


async def _send(producer: Any, topic: str, records: list[TopicKeyValue]) -> None:
    count = len(await producer.partitions_for(topic))
    by_partition: defaultdict[int, list[TopicKeyValue]] = defaultdict(list)
    for record in records:
        by_partition[_hash(record[1] or b"") % count].append(record)
    receipts = []
    for partition, own in by_partition.items():
        builder = producer.create_batch()
        for _, key, value in own:
            if builder.append(key=key, value=value, timestamp=None) is None:
                receipts.append(await producer.send_batch(builder, topic, partition=partition))
                builder = producer.create_batch()
                builder.append(key=key, value=value, timestamp=None)
        receipts.append(await producer.send_batch(builder, topic, partition=partition))
    await asyncio.gather(*receipts)


@lru_cache(maxsize=2**20)
def _hash(key: bytes) -> int:
    """As in Kafka's own producer, so that a key keeps its partition whoever sends it."""
    from aiokafka.partitioner import murmur2

    return int(murmur2(key)) & 0x7FFFFFFF


def read(kafka: KafkaSettings, topic: str, idle_seconds: float | None) -> Iterator[bytes]:
    """A topic from its start: all it holds now, and more until it has been idle for so long."""
    from kafka import KafkaConsumer, TopicPartition

    options = {"enable_auto_commit": False, "allow_auto_create_topics": False}
    with client(KafkaConsumer, kafka, fetch_max_wait_ms=100, **options) as consumer:
        deadline = time.monotonic() + kafka.connect_seconds
        while not (numbers := consumer.partitions_for_topic(topic)):
            if time.monotonic() > deadline:
                raise UnusableError(f"there is no topic {topic!r}: start a worker to create it")
            time.sleep(0.2)
        partitions = [TopicPartition(topic, number) for number in sorted(numbers)]
        consumer.assign(partitions)
        consumer.seek_to_beginning()
        ends = consumer.end_offsets(partitions)
        last = time.monotonic()
        while True:
            for records in consumer.poll(timeout_ms=100).values():
                yield from (record.value for record in records if record.value is not None)
                last = time.monotonic()
            idle = idle_seconds is not None and time.monotonic() - last >= idle_seconds
            if idle and all(consumer.position(one) >= end for one, end in ends.items()):
                return
