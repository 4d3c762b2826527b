"""Test Kafka against what a worker needs, without changing anything that one uses."""

import asyncio
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

from schemas.settings import KafkaSettings, Settings
from schemas.topics import Topics
from streams.kafka.broker import async_options, client
from streams.kafka.requirements import Right, TopicNeed, all_topics, worker_rights


@dataclass(frozen=True)
class KafkaProblem:
    """A `passing` one can go away by itself. `advice` keeps no worker from running."""

    kind: Literal["lasting", "passing", "advice"]
    text: str


def settled_problems(settings: Settings) -> list[KafkaProblem]:
    """Passing ones get `connect_seconds` to pass: a new topic or cluster takes a moment."""
    deadline = time.monotonic() + settings.kafka.connect_seconds
    while True:
        found = problems(settings)
        if all(problem.kind != "passing" for problem in found) or time.monotonic() > deadline:
            return found
        time.sleep(0.3)


def problems(settings: Settings) -> list[KafkaProblem]:
    from kafka import KafkaAdminClient
    from kafka.admin import ConfigResource

    needs = all_topics(settings)
    rights = {right.name: right for right in worker_rights(settings) if right.resource == "topic"}
    found: list[KafkaProblem] = []
    with client(KafkaAdminClient, settings.kafka) as admin:
        described = {one["name"]: one for one in admin.describe_topics([*rights])}
        resources = [ConfigResource("TOPIC", name) for name in rights]
        configs = admin.describe_configs(resources, config_filter="all").get("topic", {})
        topics = Topics(settings.kafka.topic_prefix)
        for group in (topics.intake_group, topics.stages_group):
            found += _of_group(admin, group)
    for need in needs:
        config = {key: one["value"] for key, one in configs.get(need.name, {}).items()}
        found += _of_topic(need, rights[need.name], described[need.name], config)
    return found + asyncio.run(_of_transactions(settings.kafka))


def _of_topic(
    need: TopicNeed, right: Right, topic: dict[str, Any], config: dict[str, str]
) -> Iterator[KafkaProblem]:
    from kafka.errors import TopicAuthorizationFailedError

    name, partitions = need.name, topic["partitions"]
    allowed = {one.replace("_", "") for one in topic.get("authorized_operations") or ()}
    # A broker that does not tell what is allowed leaves it to be found out by use.
    told = allowed or topic["error_code"] == TopicAuthorizationFailedError.errno
    if told and (lacking := [one for one in right.operations if one.upper() not in allowed]):
        yield KafkaProblem("lasting", f"the topic {name} needs an ACL for {', '.join(lacking)}")
        return
    if not partitions or not config:
        remedy = "" if "CREATE" in allowed else ", and there is no ACL to create it"
        yield KafkaProblem("passing", f"the topic {name} does not exist{remedy}")
        return
    if need.exact_partitions and len(partitions) != need.partitions:
        count = f"{len(partitions)} partitions, and must have {need.partitions}"
        yield KafkaProblem("lasting", f"the topic {name} has {count}")
    for setting in need.settings:
        if setting.name in config and not setting.met_by(actual := config[setting.name]):
            verb = "must" if setting.required else "should"
            wanted = f"at least {setting.value}" if setting.is_least else setting.value
            yield KafkaProblem(
                "lasting" if setting.required else "advice",
                f"the topic {name} has {setting.name}={actual}, which {verb} be "
                f"{wanted}, or {setting.otherwise}",
            )
    # Kafka asks for no more replicas than a partition has.
    least = min(int(config.get("min.insync.replicas", 1)), len(partitions[0]["replica_nodes"]))
    in_sync = min(len(one["isr_nodes"]) if one["leader_id"] >= 0 else 0 for one in partitions)
    if in_sync < least:
        yield KafkaProblem(
            "passing",
            f"the topic {name} has a partition with {in_sync} in-sync replicas, and "
            f"min.insync.replicas={least}: bring its brokers back",
        )


async def _of_transactions(kafka: KafkaSettings) -> list[KafkaProblem]:
    """Tried with an id that no partition has, so that no worker is fenced."""
    from aiokafka import AIOKafkaProducer, errors

    topics = Topics(kafka.topic_prefix)
    name = topics.transactional_id("check", 0)
    producer = AIOKafkaProducer(transactional_id=name, **async_options(kafka))
    try:
        async with asyncio.timeout(kafka.connect_seconds):
            await producer.start()
    except errors.TransactionalIdAuthorizationFailed:
        ids = f"the transactional ids that begin with {topics.transactional_prefix}"
        return [KafkaProblem("lasting", f"{ids} need an ACL for Write")]
    except (errors.KafkaError, TimeoutError):
        cause = (
            "Kafka does not serve transactions: it needs as many live brokers as its settings "
            "transaction.state.log.replication.factor and transaction.state.log.min.isr ask for"
        )
        return [KafkaProblem("passing", cause)]
    finally:
        await producer.stop()
    return []


def _of_group(admin: Any, group: str) -> list[KafkaProblem]:
    """Kafka tells what is allowed only of a group that exists, and of any other only `Describe`."""
    from kafka import errors

    try:
        allowed = admin.describe_groups([group])[group]["authorized_operations"]
    except errors.GroupAuthorizationFailedError:
        allowed = []
    except errors.KafkaError as error:
        return [KafkaProblem("passing", f"Kafka does not serve the group {group}: {error}")]
    if allowed is not None and "READ" not in allowed:
        return [KafkaProblem("lasting", f"the group {group} needs an ACL for Read")]
    return []
