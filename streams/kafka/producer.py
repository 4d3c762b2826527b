"""Everything that a worker writes to Kafka goes through here."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import msgspec
from aiokafka import AIOKafkaProducer

from operators.core.routing import Outgoing, Routed, StageName
from schemas.codec import pack
from schemas.inputs import Activation
from schemas.outputs import Output
from schemas.settings import KafkaSettings
from schemas.topics import KEYS, TOPIC_OF, Topics
from streams.kafka.broker import MAX_RECORD_BYTES, async_options

_BUNDLE_BYTES = 900_000


@dataclass(frozen=True, slots=True)
class KafkaRecord:
    topic: str
    value: bytes | None
    key: bytes | None = None
    partition: int | None = None


class Producer:
    def __init__(self, kafka: KafkaSettings, observe: Callable[[Output], None]) -> None:
        self.topics = Topics(kafka.topic_prefix)
        self._observe = observe
        # An idempotent producer keeps order, and retries for as long as the broker is away.
        self.client = AIOKafkaProducer(
            enable_idempotence=True,
            max_request_size=MAX_RECORD_BYTES,
            max_batch_size=2**19,
            **async_options(kafka),
        )

    def encode(self, outgoing: Iterable[Outgoing]) -> list[KafkaRecord]:
        """Messages for one partition of a stage travel together, as Faust is slow per record."""
        records = []
        bundles: defaultdict[tuple[StageName, int], list[bytes]] = defaultdict(list)
        for item in outgoing:
            if isinstance(item, Routed):
                bundles[item.stage, item.partition].append(msgspec.msgpack.encode(item.message))
                continue
            if not isinstance(item, Activation):
                self._observe(item)
            name = TOPIC_OF[type(item)]
            key = getattr(item, KEYS[name]).encode() if name in KEYS else None
            records.append(KafkaRecord(self.topics.public(name), msgspec.json.encode(item), key))
        for (stage, partition), messages in bundles.items():
            topic = self.topics.stage(stage)
            records += (KafkaRecord(topic, value, None, partition) for value in _bundled(messages))
        return records

    async def start_sending(self, records: Iterable[KafkaRecord]) -> asyncio.Future[list[object]]:
        """Queue the records in order. The result completes when the broker has stored them all."""
        send = self.client.send
        receipts = [await send(one.topic, one.value, one.key, one.partition) for one in records]
        return asyncio.gather(*receipts)

    async def deliver(self, records: Iterable[KafkaRecord]) -> list[object]:
        return await (await self.start_sending(records))


def _bundled(messages: list[bytes]) -> Iterator[bytes]:
    bundle: list[msgspec.Raw] = []
    size = 0
    for message in messages:
        if bundle and size + len(message) > _BUNDLE_BYTES:
            yield pack(bundle)
            bundle = []
            size = 0
        bundle.append(msgspec.Raw(message))
        size += len(message)
    yield pack(bundle)
