"""The topics, and the layout that the stored state was written with."""

import secrets
from typing import get_args

import msgspec

from operators.core.routing import StageName
from schemas.codec import VERSION
from schemas.inputs import INPUTS
from schemas.outputs import OUTPUTS
from schemas.settings import KafkaSettings, Settings, UnusableError
from schemas.topics import Topics
from schemas.units import DAY_SECONDS
from streams.kafka.broker import MAX_RECORD_BYTES, client
from streams.kafka.client import read, write

_DAY_MS = 1000 * DAY_SECONDS
# These keep one partition, so that "the later one stands" holds whatever a producer's key.
_ORDERED = ("activations", "weather", "requests", "prices")


class Layout(msgspec.Struct, frozen=True):
    """What the stored state depends on. `identity` tells it from that of any other installation."""

    format: int
    interval_minutes: int
    grid_offset_minutes: int
    shards: int
    identity: str


def create_public(settings: Settings) -> None:
    topics = Topics(settings.kafka.topic_prefix)
    wanted: dict[str, tuple[int, dict[str, str]]] = {
        topics.public(name): (1 if name in _ORDERED else settings.shards, {})
        for name in (*INPUTS, *OUTPUTS)
    }
    for name in ("verifications", "settlements", "shares"):
        wanted[topics.public(name)][1]["retention.ms"] = "-1"
    wanted[topics.public("rejected")][1]["max.message.bytes"] = str(MAX_RECORD_BYTES)
    _create(settings.kafka, wanted)


def prepare(settings: Settings) -> Layout:
    """Create the topics that are missing, unless the settings contradict the stored state."""
    layout = _agree_layout(settings)
    topics = Topics(settings.kafka.topic_prefix)
    roomy = {"max.message.bytes": str(MAX_RECORD_BYTES)}
    queue = roomy | {"retention.ms": str(7 * _DAY_MS)}
    # A worker that returns with old files must still find the deletions made since.
    table = roomy | {
        "cleanup.policy": "compact",
        "delete.retention.ms": str(90 * _DAY_MS),
        "segment.ms": str(_DAY_MS // 4),
    }
    wanted = {topics.stage(stage): (settings.shards, queue) for stage in get_args(StageName)}
    wanted |= {topics.changelog(stage): (settings.shards, table) for stage in get_args(StageName)}
    create_public(settings)
    _create(settings.kafka, wanted)
    return layout


def stored_layout(kafka: KafkaSettings) -> Layout | None:
    """The first record of the layout topic stands, so workers that start together agree."""
    topic = Topics(kafka.topic_prefix).layout
    _create(kafka, {topic: (1, {"retention.ms": "-1"})})
    stored = list(read(kafka, topic, idle_seconds=0))
    try:
        return msgspec.json.decode(stored[0], type=Layout) if stored else None
    except ValueError as error:
        raise UnusableError(f"the topic {topic} does not hold a layout: {error}") from None


def _agree_layout(settings: Settings) -> Layout:
    fields = ("interval_minutes", "grid_offset_minutes", "shards")
    while (layout := stored_layout(settings.kafka)) is None:
        own = {name: getattr(settings, name) for name in fields}
        proposal = Layout(format=VERSION, identity=secrets.token_hex(6), **own)
        topic = Topics(settings.kafka.topic_prefix).layout
        write(settings.kafka, [[(topic, None, msgspec.json.encode(proposal))]])
    if layout.format > VERSION:
        raise UnusableError(f"the stored state has format {layout.format}: upgrade flexwatch")
    for name in fields:
        if getattr(layout, name) != getattr(settings, name):
            raise UnusableError(
                f"{name} is {getattr(settings, name)}, but the stored state was written with "
                f"{getattr(layout, name)}: use that, or start afresh with another topic_prefix"
            )
    return layout


def _create(kafka: KafkaSettings, wanted: dict[str, tuple[int, dict[str, str]]]) -> None:
    from kafka import KafkaAdminClient
    from kafka.errors import TopicAlreadyExistsError

    with client(KafkaAdminClient, kafka) as admin:
        for _ in wanted:
            existing = set(admin.list_topics())
            missing = {
                name: {
                    "num_partitions": partitions,
                    "replication_factor": kafka.replication or -1,
                    "configs": configs,
                }
                for name, (partitions, configs) in wanted.items()
                if name not in existing
            }
            try:
                if missing:
                    admin.create_topics(missing, wait_for_metadata=True)
            except TopicAlreadyExistsError:
                continue  # Another process is creating them too.
            return
