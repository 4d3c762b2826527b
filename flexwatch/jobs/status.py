"""The present state of every pool and activation, from their topics."""

from collections.abc import Collection

from msgspec import Struct
from msgspec.structs import replace

from flexwatch.jobs.results import from_kafka
from schemas.settings import Settings
from schemas.status import ActivationState, PoolStatus, waits_for

NO_WORKER = "No worker is running, so nothing here moves on."


class Overview(Struct, frozen=True):
    pools: list[PoolStatus]
    activations: list[ActivationState]
    warnings: list[str]


def read_status(settings: Settings, chosen: Collection[str]) -> Overview:
    """Of the `chosen` pools, or else of all."""
    from kafka import KafkaAdminClient

    from streams.kafka.broker import client
    from streams.kafka.groups import workers_run

    with client(KafkaAdminClient, settings.kafka) as admin:
        warnings = [NO_WORKER] if workers_run(admin, settings.kafka) is False else []
    read = from_kafka(settings.kafka)
    pools = {one.pool: one for one in read("pool-status", warnings)}
    held = {name for name, one in pools.items() if one.held}
    states = {
        one.activation: replace(one, intervals=(), waiting_for=waits_for(one, held))
        for one in read("activation-states", warnings)
    }
    warnings += (
        f"The settings have [pools.{name}], but no such pool has members."
        for name in sorted(settings.pools.keys() - pools.keys())
    )
    warnings += (f"No pool {name!r} has members." for name in sorted({*chosen} - pools.keys()))
    in_order = sorted(states.values(), key=lambda one: (one.start, one.activation))
    return Overview(
        [pools[name] for name in sorted(pools) if not chosen or name in chosen],
        [one for one in in_order if not chosen or one.pool in chosen],
        warnings,
    )
