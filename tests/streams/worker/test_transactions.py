import asyncio

import pytest

from streams.kafka import topics
from streams.kafka.batches import KafkaRecord
from streams.worker.transactions import FencedProducer, OwnershipError


def test_a_producer_that_was_replaced_writes_nothing_however_far_it_gets(site):
    topics.create_public(site.settings)
    topic, kafka = site.topic("prices"), site.settings.kafka

    async def run():
        old, new = (FencedProducer(kafka, site.topic("id")) for _ in range(2))
        await old.start()
        await old.commit([KafkaRecord(topic, b"first")])
        await new.start()
        # So many that it is still sending when it learns of its end; and then once more.
        for records in ([KafkaRecord(topic, b"x" * 100_000)] * 30, [KafkaRecord(topic, b"late")]):
            with pytest.raises(OwnershipError):
                await old.commit(records)
        await new.commit([KafkaRecord(topic, b"second")])
        await asyncio.gather(old.stop(), new.stop())

    asyncio.run(run())
    assert site.raw("prices") == [b"first", b"second"]
