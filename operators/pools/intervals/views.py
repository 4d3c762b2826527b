"""What an interval's record says of the activation that it lies in."""

from collections.abc import Iterable, Sequence
from math import isnan

from msgspec import Struct

from operators.core.load import Load
from operators.core.rounding import rounded, rounded_or_none
from operators.core.windows import homes_of
from operators.pools.state.facts import PoolFacts
from operators.verification.evidence import share_of
from schemas.outputs import Phase, VerifiedInterval
from schemas.units import sign_of


class Baseline(Struct, frozen=True):
    """An activation's intervals under one method: those of its verification, or the live ones.

    Without a `method` there is no baseline yet, and the expected load stands in. With a
    `live_share`, they are of the households that report at once.
    """

    activation: str
    method: str | None
    intervals: Sequence[VerifiedInterval]
    live_share: float | None = None


class View(Struct, frozen=True):
    """These are fields of `PoolInterval`."""

    activation: str
    phase: Phase
    method: str | None
    baseline_kw: float | None
    low_kw: float | None
    high_kw: float | None
    delivered_kw: float | None
    promised_kw: float | None
    limit_kw: float | None
    rebound_limit_kw: float | None
    live_share: float | None


def views_of(
    facts: PoolFacts, baselines: Iterable[Baseline], slots: range, pool_kw: list[float]
) -> dict[int, View]:
    """An interval has one record, so a response comes first, then a whole pool, then the later."""
    found: dict[int, tuple[tuple[bool, bool], View]] = {}
    for baseline in baselines:
        asked = facts.activations[baseline.activation]
        live = baseline.live_share
        sums = facts.sums_of(asked.id, slots) if live is None else facts.live_sums(asked.id, slots)
        own_kw = Load.of(sums, facts.grid).kw.tolist()
        asked = asked if live is None else share_of(asked, live)
        parts = facts.windows[asked.id].requested(slots).tolist()
        for interval in baseline.intervals:
            if (slot := facts.grid.slot(interval.start)) not in slots:
                continue
            at = slot - slots.start
            # The record shows the whole pool, so homes outside the activation add to its baseline.
            others_kw = pool_kw[at] - own_kw[at]
            if isnan(others_kw) and homes_of(asked) is None:
                others_kw = 0.0
            during = interval.phase == "response"
            gap_kw = _plus(interval.baseline_kw, -own_kw[at])
            view = View(
                activation=asked.id,
                phase=interval.phase,
                method=baseline.method,
                baseline_kw=_plus(interval.baseline_kw, others_kw),
                low_kw=_plus(interval.low_kw, others_kw),
                high_kw=_plus(interval.high_kw, others_kw),
                delivered_kw=None if gap_kw is None else rounded(sign_of(asked.direction) * gap_kw),
                promised_kw=rounded(asked.kw * parts[at]) if during and asked.kw else None,
                limit_kw=asked.limit_kw if during else None,
                rebound_limit_kw=asked.rebound_kw if interval.phase == "rebound" else None,
                live_share=live,
            )
            rank = (during, homes_of(asked) is None)
            if slot not in found or rank >= found[slot][0]:
                found[slot] = rank, view
    return {slot: view for slot, (_, view) in found.items()}


def _plus(kw: float | None, more: float) -> float | None:
    return None if kw is None else rounded_or_none(kw + more)
