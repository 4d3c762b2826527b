"""Have the workers erase a household, and find out what Kafka still keeps of it."""

import time
from contextlib import suppress
from dataclasses import dataclass
from typing import get_args

import msgspec

from operators.core.routing import StageName
from schemas.inputs import Erasure, alias_of
from schemas.outputs import Erased
from schemas.settings import KafkaSettings, UnusableError
from schemas.topics import Topics
from streams.kafka.broker import client
from streams.kafka.client import end_offsets, read, write
from streams.kafka.groups import has_members, passes

# The public topics whose records can hold a household's id, and the internal queues.
_HOLDERS = (
    *("readings", "samples", "memberships", "activations", "bounds", "charges", "device-readings"),
    *("plug-ins", "erasures", "shares", "dispatches", "flex-offers", "schedules", "rejected"),
    "pool-status",
)
# Kafka's own default for `max.compaction.lag.ms` is the greatest long.
_NO_LIMIT_MS = 2**62
# A rebalance can leave the group empty for a moment.
_ABSENT_SECONDS = 10


@dataclass(frozen=True)
class Remains:
    """A topic, and how many seconds its old records can last; None if there is no limit."""

    topic: str
    seconds: float | None


def erase(kafka: KafkaSettings, household: str) -> Erased:
    """Returns once every table has been cleared."""
    from kafka import KafkaAdminClient

    topics = Topics(kafka.topic_prefix)
    firsts = end_offsets(kafka, topics.public("erased"))
    write(kafka, [[(topics.public("erasures"), None, msgspec.json.encode(Erasure(household)))]])
    unfinished = UnusableError(
        "the erasure is published, but no worker is carrying it out: the next one to run will"
    )
    with client(KafkaAdminClient, kafka) as admin:
        running_at = time.monotonic()
        while (erased := _answer(kafka, firsts, alias_of(household))) is None:
            if has_members(admin, topics.stages_group):
                running_at = time.monotonic()
            elif time.monotonic() - running_at > _ABSENT_SECONDS:
                raise unfinished
        # The other shards and stages clear the id from activations, bounds and offers.
        for stage in get_args(StageName):
            ends = end_offsets(kafka, topics.stage(stage))
            if not passes(admin, topics.stages_group, ends, lambda _: None):
                raise unfinished
    return erased


def remains(kafka: KafkaSettings) -> list[Remains]:
    """By each topic's own settings. A record goes only with its segment, once that is closed."""
    from kafka import KafkaAdminClient
    from kafka.admin import ConfigResource

    topics = Topics(kafka.topic_prefix)
    internal = [
        name(stage) for stage in get_args(StageName) for name in (topics.stage, topics.changelog)
    ]
    names = [*map(topics.public, _HOLDERS), *internal]
    with client(KafkaAdminClient, kafka) as admin:
        resources = [ConfigResource("TOPIC", name) for name in names]
        described = admin.describe_configs(resources, config_filter="all").get("topic", {})
    found = []
    for name in names:
        config = {key: one["value"] for key, one in described.get(name, {}).items()}
        if not config:
            raise UnusableError(f"the topic {name} needs an ACL for DescribeConfigs")
        compacted = config["cleanup.policy"] == "compact"
        kept_ms = int(config["max.compaction.lag.ms" if compacted else "retention.ms"])
        limited = 0 <= kept_ms < _NO_LIMIT_MS
        found.append(
            Remains(name, (kept_ms + int(config["segment.ms"])) / 1000 if limited else None)
        )
    return found


def _answer(kafka: KafkaSettings, firsts: dict[object, int], alias: str) -> Erased | None:
    for value in read(kafka, Topics(kafka.topic_prefix).public("erased"), 1, firsts):
        with suppress(ValueError, RecursionError):
            if (erased := msgspec.json.decode(value, type=Erased)).alias == alias:
                return erased
    return None
