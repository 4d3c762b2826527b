"""What flexwatch needs of Kafka: its topics with their settings, and the rights of each command."""

from dataclasses import dataclass
from typing import Literal, get_args

from operators.core.routing import StageName
from schemas.inputs import INPUTS
from schemas.outputs import OUTPUTS
from schemas.settings import Settings
from schemas.status import STATUSES
from schemas.topics import Topics
from schemas.units import DAY_SECONDS
from streams.kafka.broker import MAX_RECORD_BYTES

_DAY_MS = 1000 * DAY_SECONDS
_NO_LIMIT = -1
# These keep one partition, so that "the later one stands" holds whatever a producer's key.
_ORDERED = ("activations", "weather", "requests", "prices", "erasures", "erased")
_RESULTS = ("verifications", "settlements", "shares")
_NEVER_COMPACTED = ("readings", "samples", "activations", "rejected", *_RESULTS)


@dataclass(frozen=True)
class TopicSetting:
    """A number is the least that will do. A worker refuses a topic only for a `required` one."""

    name: str
    value: str | int
    otherwise: str
    required: bool = True

    def met_by(self, actual: str) -> bool:
        if isinstance(self.value, str):
            return actual == self.value
        return int(actual) < 0 or 0 <= self.value <= int(actual)

    @property
    def is_least(self) -> bool:
        return isinstance(self.value, int) and self.value != _NO_LIMIT


@dataclass(frozen=True)
class TopicNeed:
    """With `exact_partitions` false, any number of them works."""

    name: str
    partitions: int
    exact_partitions: bool
    settings: tuple[TopicSetting, ...]


@dataclass(frozen=True)
class Right:
    """One ACL for each of the `operations`, on a name or on all names with that prefix."""

    commands: str
    resource: Literal["topic", "group", "transactional-id"]
    name: str
    operations: tuple[str, ...]
    prefixed: bool = False


PUBLIC_SIZE = TopicSetting("max.message.bytes", 1_000_000, "large records are refused")
_ROOMY = TopicSetting("max.message.bytes", MAX_RECORD_BYTES, "large pools' records are refused")
_QUEUE = (
    TopicSetting("cleanup.policy", "delete", "records without a key are refused"),
    _ROOMY,
    TopicSetting("retention.ms", 7 * _DAY_MS, "a short outage loses input", required=False),
    TopicSetting("retention.bytes", _NO_LIMIT, "a backlog loses input", required=False),
)
_CHANGELOG = (
    TopicSetting("cleanup.policy", "compact", "Kafka deletes the stored state"),
    _ROOMY,
    TopicSetting(
        "delete.retention.ms", 90 * _DAY_MS, "an old data folder misses deletions", required=False
    ),
)
_STATUS = (
    TopicSetting("cleanup.policy", "compact", "`status` misses what has expired", required=False),
    PUBLIC_SIZE,
)
_LAYOUT = (
    TopicSetting("cleanup.policy", "delete", "records without a key are refused"),
    TopicSetting("retention.ms", _NO_LIMIT, "Kafka deletes the installation's identity"),
)


def public_topics(settings: Settings) -> list[TopicNeed]:
    topics = Topics(settings.kafka.topic_prefix)
    needs = []
    for name in (*INPUTS, *OUTPUTS):
        wanted = [
            TopicSetting(
                "cleanup.policy",
                "delete",
                "Kafka drops all but the last record of a key",
                required=name in _NEVER_COMPACTED,
            ),
            PUBLIC_SIZE,
        ]
        if name in _RESULTS:
            cause = "a statement misses what has expired"
            wanted.append(TopicSetting("retention.ms", _NO_LIMIT, cause, required=False))
        elif name == "erased":
            cause = "a new database gets erased ids back"
            wanted.append(TopicSetting("retention.ms", _NO_LIMIT, cause, required=False))
        partitions = 1 if name in _ORDERED else settings.shards
        needs.append(TopicNeed(topics.public(name), partitions, False, tuple(wanted)))
    return needs + [TopicNeed(topics.public(n), settings.shards, False, _STATUS) for n in STATUSES]


def stage_topics(stage: StageName, settings: Settings) -> list[TopicNeed]:
    topics = Topics(settings.kafka.topic_prefix)
    return [
        TopicNeed(topics.stage(stage), settings.shards, True, _QUEUE),
        TopicNeed(topics.changelog(stage), settings.shards, True, _CHANGELOG),
    ]


def internal_topics(settings: Settings) -> list[TopicNeed]:
    needs = [need for stage in get_args(StageName) for need in stage_topics(stage, settings)]
    return [*needs, TopicNeed(Topics(settings.kafka.topic_prefix).layout, 1, True, _LAYOUT)]


def all_topics(settings: Settings) -> list[TopicNeed]:
    return public_topics(settings) + internal_topics(settings)


def worker_rights(settings: Settings) -> list[Right]:
    """`Read` and `Write` each allow `Describe`. Creating a missing topic takes `Create` too."""
    topics = Topics(settings.kafka.topic_prefix)
    rights = []
    for need in all_topics(settings):
        name = need.name.removeprefix(topics.prefix)
        operations = ["DescribeConfigs"]
        if name not in (*OUTPUTS, *STATUSES):
            operations.append("Read")
        # A request becomes an activation.
        if name not in INPUTS or name == "activations":
            operations.append("Write")
        # An upgrade replaces the layout's record.
        if need.name == topics.layout:
            operations.append("Delete")
        rights.append(Right("worker", "topic", need.name, tuple(operations)))
    return [
        *rights,
        Right("worker", "group", topics.intake_group, ("Read",)),
        Right("worker", "group", topics.stages_group, ("Read",)),
        Right("worker", "transactional-id", topics.transactional_prefix, ("Write",), prefixed=True),
    ]


def other_rights(settings: Settings) -> list[Right]:
    topics = Topics(settings.kafka.topic_prefix)
    senders = "publish, simulate, bridge"
    readers = "sink, statement, tail, status, serve, evidence"
    written = [name for name in (*INPUTS, "rejected") if name != "erasures"]
    groups = (topics.intake_group, topics.stages_group)
    return [
        Right(senders, "topic", topics.prefix, ("Describe",), prefixed=True),
        Right(senders, "topic", topics.layout, ("Read",)),
        *(Right(senders, "topic", topics.public(name), ("Write",)) for name in written),
        # `publish` tells which old readings a worker has rejected.
        Right(senders, "topic", topics.public("rejected"), ("Read",)),
        # `bridge openadr` reports them.
        Right(senders, "topic", topics.public("verifications"), ("Read",)),
        *(Right(senders, "group", name, ("Describe",)) for name in groups),
        Right(readers, "topic", topics.prefix, ("Read",), prefixed=True),
        # `status` and `serve` tell whether any worker runs.
        Right(readers, "group", topics.stages_group, ("Describe",)),
        Right("erase", "topic", topics.prefix, ("Read", "DescribeConfigs"), prefixed=True),
        Right("erase", "topic", topics.public("erasures"), ("Write",)),
        *(Right("erase", "group", name, ("Describe",)) for name in groups),
    ]
