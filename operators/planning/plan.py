"""How many homes of a thermal pool to ask, and how to release them."""

from dataclasses import dataclass
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
from msgspec import Struct

from operators.core.arrays import Floats
from operators.core.rounding import rounded
from operators.planning.release import ReboundShape
from operators.planning.response import PastResponse, ResponseModel, to_ask
from schemas.outputs import SubsetSpread
from schemas.settings import UnusableError


class Plan(Struct, frozen=True):
    """`release` is the share of homes to let go in each interval from the end of the activation.

    The two rebound series give the kW against the request in those intervals.
    """

    pool: str
    kw: float
    confidence: float
    activations: int
    households: int
    needed: int
    ask: int
    expected_kw: float
    by_size: list[SubsetSpread]
    interval_minutes: int
    cap_kw: float | None
    release: list[float]
    rebound_at_once_kw: list[float]
    rebound_kw: list[float]


@dataclass(frozen=True)
class PlanRequest:
    kw: float
    start: datetime
    temperature_c: float | None
    confidence: float
    reach: float
    cap_kw: float | None
    longest_minutes: int


def plan(pool: str, past: list[PastResponse], request: PlanRequest, timezone: str) -> Plan:
    model = ResponseModel.fit(past)
    shape = ReboundShape.fit(past)
    local = request.start.astimezone(ZoneInfo(timezone))
    households = max(o.households for o in past)
    when = (local.hour + local.minute / 60, request.temperature_c)
    reachable = int(households * request.reach)
    if (needed := model.needed(request.kw, *when, request.confidence, reachable)) is None:
        most = (
            max(model.quantile(*when, reachable, 1 - request.confidence), 0.0) if reachable else 0.0
        )
        raise UnusableError(
            f"{request.kw:g} kW is beyond pool {pool!r}: its {households} homes give {most:.0f} kW "
            f"with a confidence of {request.confidence:g}"
        )
    if shape is None and request.cap_kw is not None:
        raise UnusableError(f"no activation of pool {pool!r} shows a rebound to plan from")
    expected = model.quantile(*when, needed, 0.5)
    release = np.ones(1)
    if shape is not None and request.cap_kw is not None:
        release = shape.plan(request.cap_kw / expected, request.longest_minutes)

    def rebound(shares: Floats) -> list[float]:
        return list(map(rounded, -expected * shape.shaped(shares))) if shape else []

    sizes = sorted({max(households // part, 1) for part in (16, 8, 4, 2, 1)} | {needed})
    return Plan(
        pool=pool,
        kw=request.kw,
        confidence=request.confidence,
        activations=len(past),
        households=households,
        needed=needed,
        ask=to_ask(needed, request.reach),
        expected_kw=rounded(expected),
        by_size=[SubsetSpread(n, *map(rounded, model.predict(*when, n))) for n in sizes],
        interval_minutes=past[-1].minutes,
        cap_kw=request.cap_kw,
        release=release.tolist(),
        rebound_at_once_kw=rebound(np.ones(1)),
        rebound_kw=rebound(release),
    )
