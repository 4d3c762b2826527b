"""Hand records to aiokafka a batch at a time, which spares it a future for each."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

from msgspec import Struct


class KafkaRecord(Struct, frozen=True, gc=False):
    topic: str
    value: bytes | None
    key: bytes | None = None
    partition: int | None = None


def hash_of(key: bytes) -> int:
    """As in Kafka's own producer, so that a key keeps its partition whoever sends it."""
    from aiokafka.partitioner import murmur2

    return int(murmur2(key)) & 0x7FFFFFFF


async def send_batches(
    producer: Any, records: Iterable[KafkaRecord], hashed: Callable[[bytes], int] = hash_of
) -> int:
    """Returns the offset of the last, once the broker has stored them all; -1 if there are none."""
    counts: dict[str, int] = {}
    by_partition: defaultdict[tuple[str, int], list[KafkaRecord]] = defaultdict(list)
    where = None
    for record in records:
        if (partition := record.partition) is None:
            if record.topic not in counts:
                counts[record.topic] = len(await producer.partitions_for(record.topic))
            # Those with no key share a partition, and so keep their order.
            partition = hashed(record.key or b"") % counts[record.topic]
        where = record.topic, partition
        by_partition[where].append(record)
    lasts = await asyncio.gather(*(_send(producer, *at, own) for at, own in by_partition.items()))
    return -1 if where is None else dict(zip(by_partition, lasts, strict=True))[where]


async def _send(producer: Any, topic: str, partition: int, records: list[KafkaRecord]) -> int:
    receipts = []
    batch = producer.create_batch()
    for record in records:
        if batch.append(key=record.key, value=record.value, timestamp=None) is None:
            receipts.append(await producer.send_batch(batch, topic, partition=partition))
            batch = producer.create_batch()
            batch.append(key=record.key, value=record.value, timestamp=None)
    receipts.append(await producer.send_batch(batch, topic, partition=partition))
    *_, last = await asyncio.gather(*receipts)
    return int(last.offset + batch.record_count() - 1)
