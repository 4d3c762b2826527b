"""The data faults of one activation's window, each with what was seen."""

from collections.abc import Iterator

import numpy as np

from operators.core.arrays import Bools, Floats, known_mean, ratio
from operators.core.columns import TOP_PLACE, Column
from operators.verification.comparison import Comparison
from operators.verification.evidence import Evidence
from operators.verification.scale import UNISON, unison
from operators.verification.screening import odd_repeats, odd_zeros
from schemas.outputs import Fault, FaultKind
from schemas.units import sign_of

# A load within this factor of its baseline is on the right scale, as far as can be told.
_NOTABLE = 0.75
# A rebound is this share of the baseline or more, on average.
_LEAST_REBOUND = 0.05
# A wrong factor moves the average meter this far among its own readings at that time of day: by
# 0.2 to 0.3 when it is a half. Cars that stop charging leave most meters in place, and give 0.05.
_PLACE_SHIFT = 0.1
# The same within hours, where a weekend's late morning gives up to this much.
_PLACE_STEP = 0.15
# A factor that began earlier than this has moved the baseline with it, or counts as a jump.
_HOURS_BEFORE = 4
# Fewer meters outside the activation say nothing about the feed.
_LEAST_BYSTANDERS = 5


def faults(evidence: Evidence, settled: Comparison | None) -> tuple[Fault, ...]:
    """With `scale_fault_below` at zero, only a jump before the window and spikes are left."""
    found = [*_jump_before(evidence, settled)]
    for one in evidence.screening.findings:
        if one.first < evidence.span.stop and one.stop > evidence.span.start:
            found.append(_fault(evidence, one.kind, one.first, one.seen))
    if evidence.settings.scale_fault_below:
        found += _among_bystanders(evidence, settled)
        if settled is not None and not found:
            found += _outlasting_factor(settled)
    return tuple(found)


def _jump_before(evidence: Evidence, settled: Comparison | None) -> Iterator[Fault]:
    """A jump against the request that is over by the window's end is inflation, and no fault."""
    if (jump := evidence.scale_jump) is None:
        return
    seen = f"the whole feed jumped by a factor of {jump.factor:.2g} before the window"
    if evidence.jumped_as_asked or settled is None:
        yield _fault(evidence, "scale", jump.position, seen)
        return
    tail = _tail(settled)
    late = _share(settled, tail if tail.stop > tail.start else evidence.response)
    # Halfway, on a scale of factors, from the baseline to where the feed jumped.
    if not (late - jump.factor**0.5) * (jump.factor - 1) < 0:
        yield _fault(evidence, "scale", jump.position, f"{seen}, and stayed there")


def _outlasting_factor(settled: Comparison) -> Iterator[Fault]:
    """A response begins and ends when it is told to. Load that is put off leaves most homes be."""
    evidence, tail = settled.evidence, _tail(settled)
    during = _share(settled, evidence.response)
    late = _share(settled, tail)
    side = -1 if during < 1 else 1
    if not (during > 0 and late > 0) or _NOTABLE < during < 1 / _NOTABLE:
        return
    if (factor := late if side < 0 else 1 / late) >= _NOTABLE:
        return
    why = _moved_before(evidence, side)
    if why is None and _stays_off(settled, side, factor, late / during):
        why = _on_all_meters(evidence, tail, side, factor)
    if why is not None:
        seen = f"the load was still {late:.2g} times its baseline at the end of the rebound, {why}"
        yield _fault(evidence, "scale", evidence.span.start + evidence.response.start, seen)


def _stays_off(settled: Comparison, side: int, factor: float, late_over_during: float) -> bool:
    evidence, tail = settled.evidence, _tail(settled)
    gap = side * (evidence.load.kw - settled.baseline)
    if not known_mean(gap[tail] - settled.band[tail]) > 0:
        return False
    if _NOTABLE < late_over_during < 1 / _NOTABLE:
        return True
    # A real response on top of a wrong factor leaves the end of the window off by that factor.
    rebound = np.nan_to_num(known_mean(-gap[evidence.response.stop :]))
    return bool(factor < _NOTABLE**2 and rebound <= _LEAST_REBOUND * np.mean(settled.baseline))


def _moved_before(evidence: Evidence, side: int) -> str | None:
    """Whether most meters moved together in the hours before the window, unasked."""
    start, per_hour = evidence.span.start, evidence.grid.per_hour
    places = np.where(evidence.activated, np.nan, _places(evidence))[:start]
    for at in range(start - per_hour, start - _HOURS_BEFORE * per_hour - 1, -1):
        step = side * (known_mean(places[at:]) - known_mean(places[at - 2 * per_hour : at]))
        if step > max(_PLACE_STEP, _by_chance(evidence)):
            return f"and before the window {_moved(side, float(step))}"
    return None


def _on_all_meters(evidence: Evidence, tail: slice, side: int, factor: float) -> str | None:
    places, start = _places(evidence), evidence.span.start
    # Weather moves all meters too, but it did so on the day before as well.
    before = np.nan_to_num(known_mean(places[start - evidence.grid.per_day : start]))
    shift = side * float(known_mean(places[evidence.span][tail]) - before)
    if shift > max(_PLACE_SHIFT, _by_chance(evidence)):
        return f"and {_moved(side, shift)}"
    reported = evidence.sums[Column.REPORTING] > 0
    steps = side * unison(evidence.sums, reported, evidence.grid.per_day)[evidence.span]
    if steps.max() > UNISON:
        return f"after {steps.max():.0%} of the meters had stepped at one instant"
    if factor < evidence.settings.scale_fault_below:
        return "which is beyond `scale_fault_below`"
    return None


def _places(evidence: Evidence) -> Floats:
    """The average meter's place among its readings of the week at that time, from -0.5 to 0.5."""
    return ratio(evidence.sums[Column.PLACE], 2 * TOP_PLACE * evidence.sums[Column.REPORTING])


def _by_chance(evidence: Evidence) -> float:
    """Three standard deviations of a mean place."""
    return float(max(evidence.counted, 1) ** -0.5)


def _moved(side: int, shift: float) -> str:
    way = "below" if side < 0 else "above"
    return f"the average meter had moved {way} a further {shift:.0%} of its week's readings"


def _among_bystanders(evidence: Evidence, settled: Comparison | None) -> Iterator[Fault]:
    """A command does not reach the homes that were not asked, and a fault does."""
    others = evidence.bystanders
    if others is None or others[Column.REPORTING].max() < _LEAST_BYSTANDERS:
        return
    start = evidence.span.start + evidence.response.start
    held = evidence.screening.held[evidence.span][evidence.response]
    tests: list[tuple[FaultKind, Bools, str]] = [
        ("zeros", odd_zeros(others) & held, "read exactly zero"),
        ("flat_line", odd_repeats(others) & held, "repeated their reading"),
    ]
    least = evidence.settings.scale_fault_below
    reduced = sign_of(evidence.activation.direction) > 0
    if reduced and settled is not None and 0 < _share(settled, evidence.response) < least:
        low = np.abs(others[Column.WH]) < least * others[Column.USUAL_REPORTING]
        tests.append(("scale", low, f"fell below {least:g} of their load"))
    for kind, where, what in tests:
        if where.any():
            seen = f"homes that were not asked {what} too"
            yield _fault(evidence, kind, start + int(where.argmax()), seen)


def _tail(settled: Comparison) -> slice:
    """The second half of the rebound."""
    stop = len(settled.baseline)
    return slice((settled.evidence.response.stop + stop) // 2, stop)


def _share(settled: Comparison, part: slice) -> float:
    """The load over the baseline; NaN where the baseline is too near zero for that to mean much."""
    measured = settled.evidence.load.kw[part]
    known = ~np.isnan(measured)
    expected = settled.baseline[part][known].sum()
    unsure = settled.band[part][known].sum()
    return float(measured[known].sum() / expected) if expected > 2 * unsure else np.nan


def _fault(evidence: Evidence, kind: FaultKind, position: int, seen: str) -> Fault:
    return Fault(kind, evidence.grid.start(evidence.first + position), seen)
