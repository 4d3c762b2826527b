"""Create the topics that are missing, and refuse to run on those that would lose something."""

import logging

from schemas.settings import KafkaSettings, Settings, UnusableError
from schemas.units import DAY_SECONDS, HOUR_SECONDS
from streams.kafka.broker import RESTORE_HELP, client
from streams.kafka.checks import settled_problems
from streams.kafka.folder import check_installation
from streams.kafka.layout import Layout, agreed_layout, stored_layout
from streams.kafka.requirements import (
    PUBLIC_SIZE,
    TopicNeed,
    all_topics,
    internal_topics,
    public_topics,
    stage_topics,
)

log = logging.getLogger(__name__)

# Only a segment that is closed can be compacted.
_COMPACTED_SEGMENT_MS = 6 * HOUR_SECONDS * 1000
# Kafka would leave old values, an erased household's among them, until half a log has changed.
_COMPACTION_LAG_MS = 7 * DAY_SECONDS * 1000
_FORMAT_WITH_DEVICES = 3


def create_public(settings: Settings) -> None:
    if refused := _create(settings.kafka, public_topics(settings)):
        raise UnusableError(
            f"there is no ACL to use or create {', '.join(refused)}: `flexwatch topics` lists them"
        )


def prepare(settings: Settings) -> Layout:
    """All that a worker does before it joins the others. A new layout is written last."""
    kafka = settings.kafka
    stored = stored_layout(kafka)
    check_installation(settings, stored.identity if stored else None)
    if stored is not None:
        stored.check(settings)
    # An internal topic that is gone took the state with it, and must not be made anew in silence.
    creatable = all_topics(settings) if stored is None else public_topics(settings)
    if stored is not None and stored.format < _FORMAT_WITH_DEVICES:
        creatable += stage_topics("devices", settings)
    _create(kafka, creatable)
    found = settled_problems(settings)
    if grave := "; ".join(problem.text for problem in found if problem.kind != "advice"):
        lost = stored is not None and _missing(kafka, internal_topics(settings))
        raise UnusableError(f"{grave}. {RESTORE_HELP}" if lost else grave)
    for problem in found:
        log.warning("%s", problem.text)
    return agreed_layout(settings)


def _missing(kafka: KafkaSettings, needs: list[TopicNeed]) -> list[TopicNeed]:
    from kafka import KafkaAdminClient

    with client(KafkaAdminClient, kafka) as admin:
        existing = set(admin.list_topics())
    return [need for need in needs if need.name not in existing]


def _create(kafka: KafkaSettings, needs: list[TopicNeed]) -> list[str]:
    """Returns the topics that it was not allowed to create."""
    from kafka import KafkaAdminClient, errors

    for _ in needs:
        if not (missing := _missing(kafka, needs)):
            break
        wanted = {
            need.name: {
                "num_partitions": need.partitions,
                "replication_factor": kafka.replication or -1,
                "configs": _configs(need),
            }
            for need in missing
        }
        with client(KafkaAdminClient, kafka) as admin:
            try:
                admin.create_topics(wanted, wait_for_metadata=True)
            except errors.TopicAlreadyExistsError:
                continue  # Another process is creating them too.
            except errors.TopicAuthorizationFailedError:
                return list(wanted)
        break
    return []


def _configs(need: TopicNeed) -> dict[str, str]:
    # The broker's own limit may be higher, and users' producers may count on it.
    configs = {one.name: str(one.value) for one in need.settings if one != PUBLIC_SIZE}
    if configs["cleanup.policy"] == "compact":
        configs["segment.ms"] = str(_COMPACTED_SEGMENT_MS)
        configs["max.compaction.lag.ms"] = str(_COMPACTION_LAG_MS)
    return configs
