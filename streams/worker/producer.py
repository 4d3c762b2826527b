"""From what the stages return to Kafka's records, and the producer that needs no fencing."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import msgspec
from aiokafka import AIOKafkaProducer

from operators.core.routing import Outgoing, Routed, StageName
from operators.intake.rejections import rejection
from schemas.inputs import Activation
from schemas.limits import MAX_OUTPUT_BYTES
from schemas.outputs import Output, Source
from schemas.settings import KafkaSettings
from schemas.status import StatusRecord
from schemas.topics import KEYS, TOPIC_OF, Topics
from streams.bundles import bundled
from streams.kafka.batches import KafkaRecord
from streams.kafka.broker import MAX_RECORD_BYTES, async_options


def new_client(kafka: KafkaSettings, **options: Any) -> AIOKafkaProducer:
    """An idempotent producer keeps order, and retries for as long as the broker is away."""
    return AIOKafkaProducer(
        enable_idempotence=True,
        max_request_size=MAX_RECORD_BYTES,
        max_batch_size=2**19,
        **async_options(kafka),
        **options,
    )


async def deliver(client: AIOKafkaProducer, records: Iterable[KafkaRecord]) -> list[int]:
    """For a few, on a producer that many share. Returns their offsets, once all are stored."""
    sent = [await client.send(one.topic, one.value, one.key, one.partition) for one in records]
    return [receipt.offset for receipt in await asyncio.gather(*sent)]


class Producer:
    """Its `client` is for watermarks, which are true whoever sends them and however late."""

    def __init__(
        self, kafka: KafkaSettings, observe: Callable[[Output | StatusRecord], None]
    ) -> None:
        self.topics = Topics(kafka.topic_prefix)
        self.client = new_client(kafka)
        self._observe = observe

    def encode(self, outgoing: Iterable[Outgoing]) -> list[KafkaRecord]:
        records = []
        bundles: defaultdict[tuple[StageName, int], list[Any]] = defaultdict(list)
        for item in outgoing:
            if isinstance(item, Routed):
                bundles[item.stage, item.partition].append(item.message)
            else:
                records.append(self._public(item))
        for (stage, partition), messages in bundles.items():
            topic = self.topics.stage(stage)
            records += (KafkaRecord(topic, value, None, partition) for value in bundled(messages))
        return records

    def _public(self, item: Output | StatusRecord | Activation) -> KafkaRecord:
        name = TOPIC_OF[type(item)]
        topic = self.topics.public(name)
        if len(value := msgspec.json.encode(item)) > MAX_OUTPUT_BYTES:
            reason = f"this record of {len(value)} bytes is too large to publish"
            return self._public(rejection("too_large", reason, Source(topic), value))
        if not isinstance(item, Activation):
            self._observe(item)
        return KafkaRecord(
            topic, value, getattr(item, KEYS[name]).encode() if name in KEYS else None
        )
