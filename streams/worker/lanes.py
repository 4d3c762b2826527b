"""Input partitions are shared out, and fenced, in lanes: as many as there are shards.

A producer for each partition of every topic would be too many.
"""

from collections.abc import Mapping
from typing import Any

from aiokafka import TopicPartition
from aiokafka.coordinator.assignors.roundrobin import RoundRobinPartitionAssignor
from aiokafka.coordinator.protocol import ConsumerProtocolMemberAssignment


def lane_of(where: TopicPartition, lanes: int) -> int:
    return int(where.partition % lanes)


def assignor(lanes: int) -> type:
    """It never splits a lane between workers."""

    class LaneAssignor(RoundRobinPartitionAssignor):  # type: ignore[misc]
        name = "lanes"

        @classmethod
        def assign(cls, cluster: Any, members: Mapping[str, Any]) -> dict[str, Any]:
            workers = sorted(members)
            topics = sorted({topic for member in members.values() for topic in member.subscription})
            shares: dict[str, dict[str, list[int]]] = {worker: {} for worker in workers}
            for topic in topics:
                for number in sorted(cluster.partitions_for_topic(topic) or ()):
                    lane = lane_of(TopicPartition(topic, number), lanes)
                    shares[workers[lane % len(workers)]].setdefault(topic, []).append(number)
            return {
                worker: ConsumerProtocolMemberAssignment(cls.version, list(share.items()), b"")
                for worker, share in shares.items()
            }

    return LaneAssignor
