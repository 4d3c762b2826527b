"""How many homes of a thermal pool to ask, and how to release them."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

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


def per_home(past: list[PastResponse], homes: int) -> list[PastResponse]:
    """For so many homes behind fewer meters. How much the homes differ is then unknown."""
    return [
        replace(
            one,
            households=homes,
            kw=one.kw * one.households / homes,
            error_kw=one.error_kw * one.households / homes,
            spread_kw=None,
        )
        for one in past
    ]


def plan(pool: str, past: list[PastResponse], request: PlanRequest, timezone: str) -> Plan:
    model = ResponseModel.fit(past)
    shape = ReboundShape.fit(past)
    local = request.start.astimezone(ZoneInfo(timezone))
    households = max(o.households for o in past)
    when = (local.hour + local.minute / 60, request.temperature_c)
    # A single meter's response already lacks the homes that were not reached.
    reachable = max(int(households * request.reach), 1)
    if (needed := model.needed(request.kw, *when, request.confidence, reachable)) is None:
        cause = _why_beyond(past, request, lambda level: model.quantile(*when, reachable, level))
        raise UnusableError(f"{request.kw:g} kW is beyond pool {pool!r}: {cause}")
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
        ask=min(to_ask(needed, request.reach), households),
        expected_kw=rounded(expected),
        by_size=[SubsetSpread(n, *map(rounded, model.predict(*when, n))) for n in sizes],
        interval_minutes=past[-1].minutes,
        cap_kw=request.cap_kw,
        release=release.tolist(),
        rebound_at_once_kw=rebound(np.ones(1)),
        rebound_kw=rebound(release),
    )


def _why_beyond(
    past: list[PastResponse], request: PlanRequest, quantile_kw: Callable[[float], float]
) -> str:
    expected, sure = (max(quantile_kw(level), 0.0) for level in (0.5, 1 - request.confidence))
    totals = [one.kw * one.households for one in past]
    if len(past) == 1:
        learnt = f"It has only one activation to learn from, which gave {totals[0]:.0f} kW"
    else:
        learnt = f"Its {len(past)} activations gave from {min(totals):.0f} to {max(totals):.0f} kW"
    levels = [
        level / 100 for level in range(50, 100, 5) if quantile_kw(1 - level / 100) >= request.kw
    ]
    remedy = f". A confidence of {levels[-1]:g} would do" if levels else ""
    return (
        f"asked as a whole, it is expected to give {expected:.0f} kW, and at least {sure:.0f} kW "
        f"with a confidence of {request.confidence:g}. {learnt}{remedy}"
    )
