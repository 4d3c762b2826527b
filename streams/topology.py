"""The Faust app: for each stage, a topic, an agent that reads it, and a table.

                rejected         ┌──── horizons, contribution queries ──────┐
                   ▲             ▼                                          │
input topics ─► intake ─► internal.ledger ─► ledger ─► internal.pools ─► pools ─► output topics
                   │                                                        │
                   └────► internal.devices ◄──── erasures ──────────────────┘
                                 └─► devices ─► flex-offers, schedules

Intake is a plain consumer beside the app. What an agent does with a record is in `kafka.runner`,
and how a partition is fenced in `kafka.ownership`.
"""

from collections.abc import Awaitable, Callable
from typing import Any

import faust

from operators.core.routing import Stage, StageName, State
from operators.devices.partition import Devices
from operators.ledger.shard import Ledger
from operators.pools.partition import Pools
from operators.pools.verdicts.fits import Submit
from schemas.settings import Settings
from schemas.topics import Topics

Receive = Callable[[StageName, faust.types.Message], Awaitable[None]]

_RAW: dict[str, Any] = {"key_serializer": "raw", "value_serializer": "raw", "acks": False}
# A worker opens one RocksDB for each partition, so each gets small buffers. The stages hold what
# they read often themselves.
_ROCKSDB = {"write_buffer_size": 2**22, "block_cache_size": 2**20, "max_open_files": 256}


STAGES: dict[StageName, Callable[[int, Settings, State, Submit], Stage]] = {
    "ledger": lambda shard, settings, state, _: Ledger(shard, settings, state),
    "pools": Pools,
    "devices": lambda _, settings, state, __: Devices(settings, state),
}


def declare(app: faust.App, name: StageName, settings: Settings, receive: Receive) -> Any:
    """Add a stage's agent and table to the app. Returns the table."""
    topics = Topics(settings.kafka.topic_prefix)

    async def agent(stream: faust.StreamT[bytes]) -> None:
        async for event in stream.events():
            await receive(name, event.message)

    app.agent(app.topic(topics.stage(name), **_RAW), name=name)(agent)
    return app.Table(
        name,
        partitions=settings.shards,
        changelog_topic=app.topic(topics.changelog(name), partitions=settings.shards, **_RAW),
        recovery_buffer_size=100,
        options=_ROCKSDB,
    )
