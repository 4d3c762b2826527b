"""What the workers publish of their present state. The latest record of a key stands."""

from collections.abc import Container
from typing import Literal, Protocol

from msgspec import Struct

from schemas.limits import Time
from schemas.outputs import RejectionCode, VerifiedInterval
from schemas.units import Direction

Progress = Literal["scheduled", "running", "rebound", "ended", "provisional", "final", "cancelled"]
WaitingFor = Literal["unknown_pool", "start", "readings", "verdict", "corrections", "held_pool"]
# Enough to start looking into a fault, and few enough for a line.
MOST_NAMED = 10


class ActivationState(Struct, frozen=True, kw_only=True):
    """How far an activation has come by its pool's clock, and what it waits for.

    Its next result is `due` then, if readings come at once. `revision` is that of its latest
    verification, or 0. Until there is one for its window, `intervals` has the live ones. In the one
    that ends at `seen_until`, the change was `delivered_kw`, beside `promised_kw`. With a
    `live_share`, they are of that share of its households.
    """

    schema: int = 1
    activation: str
    pool: str
    state: Progress
    waiting_for: WaitingFor | None
    due: Time | None
    revision: int
    start: Time
    end: Time
    timezone: str
    direction: Direction
    requested_kw: float | None
    limit_kw: float | None
    households: int
    interval_minutes: int
    seen_until: Time | None = None
    delivered_kw: float | None = None
    promised_kw: float | None = None
    live_share: float | None = None
    intervals: tuple[VerifiedInterval, ...] = ()


class RejectedMeter(Struct, frozen=True):
    """A member, and the code of its latest rejection."""

    household: str
    code: RejectionCode


class PoolStatus(Struct, frozen=True, kw_only=True):
    """A pool whose intervals are closed up to `clock`. The figures are of the last closed one.

    `rejected_meters` counts the members with a reading or sample rejected in the last day. `silent`
    and `rejected` name the first ten. `held` is the error that holds the pool back.
    """

    schema: int = 1
    pool: str
    timezone: str = "UTC"
    clock: Time | None = None
    households: int = 0
    coverage: float | None = None
    silent_meters: int = 0
    silent: tuple[str, ...] = ()
    rejected_meters: int = 0
    rejected: tuple[RejectedMeter, ...] = ()
    held: str | None = None


StatusRecord = ActivationState | PoolStatus

STATUSES: dict[str, type[StatusRecord]] = {
    "activation-states": ActivationState,
    "pool-status": PoolStatus,
}


class _Waiting(Protocol):
    @property
    def pool(self) -> str: ...

    @property
    def waiting_for(self) -> WaitingFor | None: ...


def waits_for(activation: _Waiting, held_pools: Container[str]) -> WaitingFor | None:
    """A pool that is held back cannot say so of its activations, so a reader has to."""
    held = activation.waiting_for and activation.pool in held_pools
    return "held_pool" if held else activation.waiting_for
