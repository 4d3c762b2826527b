"""What the workers rejected of input that a command has just published."""

from collections.abc import Callable
from contextlib import suppress

import msgspec

from schemas.outputs import Rejection
from schemas.settings import KafkaSettings
from schemas.topics import Topics
from streams.kafka.broker import client
from streams.kafka.client import end_offsets, read_keyed
from streams.kafka.groups import has_members, passes


class Receipt:
    """Make it before publishing to `topic`."""

    def __init__(self, kafka: KafkaSettings, topic: str) -> None:
        self._kafka = kafka
        self._topics = Topics(kafka.topic_prefix)
        self._topic = self._topics.public(topic)
        self._firsts = end_offsets(kafka, self._topic)
        self._rejected_from = end_offsets(kafka, self._topics.public("rejected"))

    def rejections(self, waiting: Callable[[int], None]) -> list[Rejection] | None:
        """None unless workers take it all. `waiting` is told how many messages they have to go."""
        from kafka import KafkaAdminClient

        kafka, topics = self._kafka, self._topics
        ends = end_offsets(kafka, self._topic)
        with client(KafkaAdminClient, kafka) as admin:
            if not has_members(admin, topics.intake_group):
                return None
            if not passes(admin, topics.intake_group, ends, waiting):
                return None
            queued = end_offsets(kafka, topics.stage("ledger"))
            if not passes(admin, topics.stages_group, queued, lambda _: None):
                return None
        own = {where.partition: range(self._firsts.get(where, 0), ends[where]) for where in ends}
        found = []
        for record in read_keyed(kafka, topics.public("rejected"), 0, self._rejected_from):
            # Anyone who may publish can write there.
            with suppress(ValueError):
                one = msgspec.json.decode(record.value or b"", type=Rejection)
                source = one.source
                if source.topic == self._topic and source.offset in own.get(source.partition, ()):
                    found.append(one)
        return found
