"""The layout that the stored state was written with. The first record of its topic stands."""

import secrets
import time
from typing import Any

import msgspec

from schemas.codec import VERSION
from schemas.settings import KafkaSettings, Settings, UnusableError
from schemas.topics import Topics
from streams.kafka.broker import client
from streams.kafka.client import read_keyed, write
from streams.kafka.groups import has_members

_FIELDS = ("interval_minutes", "grid_offset_minutes", "shards")
# How much longer than `session_seconds` Kafka may take to count a killed worker out.
_LEAVE_SECONDS = 5


class Layout(msgspec.Struct, frozen=True):
    """What the stored state depends on. `identity` tells it from that of any other installation."""

    format: int
    interval_minutes: int
    grid_offset_minutes: int
    shards: int
    identity: str

    def check(self, settings: Settings) -> None:
        if self.format > VERSION:
            raise UnusableError(f"the stored state has format {self.format}: upgrade flexwatch")
        for name in _FIELDS:
            if getattr(self, name) != getattr(settings, name):
                raise UnusableError(
                    f"{name} is {getattr(settings, name)}, but the stored state was written with "
                    f"{getattr(self, name)}: use that, or start afresh with another topic_prefix"
                )


def stored_layout(kafka: KafkaSettings) -> Layout | None:
    return next(iter(_layouts(kafka).values()), None)


def stored_settings(settings: Settings) -> Settings:
    """With the stored layout, for a command that reads the stored state."""
    if (layout := stored_layout(settings.kafka)) is None:
        raise UnusableError(
            f"no worker has run with the topic prefix {settings.kafka.topic_prefix!r}"
        )
    if layout.format < VERSION:
        raise UnusableError(f"the stored state has format {layout.format}: upgrade the workers")
    stored = msgspec.structs.replace(settings, **{name: getattr(layout, name) for name in _FIELDS})
    layout.check(stored)
    return stored


def agreed_layout(settings: Settings) -> Layout:
    """The stored one in the present format, or a new one. Workers that start together agree."""
    kafka = settings.kafka
    while (layout := stored_layout(kafka)) is None:
        own = {name: getattr(settings, name) for name in _FIELDS}
        _append(kafka, Layout(format=VERSION, identity=secrets.token_hex(6), **own))
    layout.check(settings)
    if layout.format < VERSION:
        _raise_format(kafka, layout)
    return layout


def _raise_format(kafka: KafkaSettings, old: Layout) -> None:
    """A worker of an earlier format cannot read what this one writes, and then refuses to start."""
    from kafka import KafkaAdminClient, TopicPartition

    deadline = time.monotonic() + kafka.session_seconds + _LEAVE_SECONDS
    with client(KafkaAdminClient, kafka) as admin:
        while _any_worker(admin, Topics(kafka.topic_prefix)):
            if stored_layout(kafka) != old:
                return  # Those are workers of this format.
            if time.monotonic() > deadline:
                raise UnusableError(f"workers of format {old.format} are running: stop them all")
            time.sleep(0.5)
        _append(kafka, new := msgspec.structs.replace(old, format=VERSION))
        offset = next(offset for offset, one in _layouts(kafka).items() if one == new)
        admin.delete_records({TopicPartition(Topics(kafka.topic_prefix).layout, 0): offset})


def _any_worker(admin: Any, topics: Topics) -> bool:
    return has_members(admin, topics.intake_group) or has_members(admin, topics.stages_group)


def _layouts(kafka: KafkaSettings) -> dict[int, Layout]:
    """By offset."""
    from kafka import KafkaAdminClient, errors

    topic = Topics(kafka.topic_prefix).layout
    with client(KafkaAdminClient, kafka) as admin:
        [described] = admin.describe_topics([topic])
    if described["error_code"] == errors.TopicAuthorizationFailedError.errno:
        raise UnusableError(f"the topic {topic} needs an ACL: `flexwatch topics` lists them all")
    if described["error_code"] == errors.UnknownTopicOrPartitionError.errno:
        return {}
    records = list(read_keyed(kafka, topic, idle_seconds=0))
    try:
        return {one.offset: msgspec.json.decode(one.value or b"", type=Layout) for one in records}
    except ValueError as error:
        raise UnusableError(f"the topic {topic} does not hold a layout: {error}") from None


def _append(kafka: KafkaSettings, layout: Layout) -> None:
    write(kafka, [[(Topics(kafka.topic_prefix).layout, None, msgspec.json.encode(layout))]])
