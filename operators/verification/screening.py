"""Faults that single intervals show: odd zeros, flat lines and impossible levels.

A size alone is no evidence, since batteries hold a home at exactly zero or at an export cap. What
marks a fault is that it begins when it likes, outlasts the command, or catches up at once.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import ceil

import numpy as np

from operators.core.arrays import Bools, Floats, Ints, ratio, runs
from operators.core.columns import Column
from schemas.outputs import FaultKind

# The shares of the meters that must be odd at once. Fewer only widen the interval.
_ZEROS_SHARE = 0.1
_REPEATS_SHARE = 0.25  # for two intervals or more
_FROZEN_SHARE = 0.5  # for one
_SPIKES_SHARE = 0.1
# One or two meters are odd by chance, unless they are half of the pool.
_SEVERAL = 3
# A mean level says nothing of fewer meters: one home's car is 40 times its mean.
_MANY = 5
# Small readings repeat by chance a few times; readings of this many Wh do not.
_CHANCE_REPEATS = 5
_LARGE_WH = 2000
# No pool uses less than the first share of its mean load unasked, or ever more than the second.
_LEAST_LEVEL, _MOST_LEVEL = 0.005, 33.0
# A command has reached every home after this long, or by the second interval.
_RAMP_MINUTES = 15
# A battery or a heater takes hours to make up what it held back. A meter hub does so at once.
_CATCH_UP_SHARE = 0.5
# However deep the others' response, catching up on less of the usual load is lost in the noise.
_LEAST_KEPT = 0.25


@dataclass(frozen=True)
class Command:
    """An activation's response, as positions in a series. `sign` is that of `sign_of`."""

    first: int
    stop: int
    sign: int
    has_limit: bool


@dataclass(frozen=True)
class Finding:
    """A fault from `first` up to `stop`. It could be told by the interval `evident`."""

    kind: FaultKind
    first: int
    stop: int
    evident: int
    seen: str


@dataclass(frozen=True)
class Screening:
    """`held` marks the intervals whose zeros or flat lines are an answer to a command."""

    findings: list[Finding]
    held: Bools

    def faulty(self) -> Bools:
        """The intervals that were known to be faulty when they closed."""
        mask = np.zeros(len(self.held), np.bool_)
        for one in self.findings:
            mask[one.evident : one.stop] = True
        return mask


def suspect(sums: Ints) -> Bools:
    """The intervals that are faulty unless a command explains them."""
    return screen(sums, (), 60).faulty()


def screen(
    sums: Ints, commands: Sequence[Command], minutes: int, trusting: bool = False
) -> Screening:
    """If `trusting`, zeros and flat lines are taken as they come."""
    ramp = max(ceil(_RAMP_MINUTES / minutes), 1)
    findings = list(_impossible(sums))
    if trusting:
        return Screening(findings, np.ones(sums.shape[1], np.bool_))
    held = np.zeros(sums.shape[1], np.bool_)
    for judge, odd in (
        (_zeros, odd_zeros),
        (_flat_line, odd_repeats),
        (_vanished, _next_to_nothing),
    ):
        for first, stop in runs(odd(sums)):
            if (finding := judge(sums, first, stop, commands, ramp)) is None:
                held[first:stop] = True
            else:
                findings.append(finding)
    return Screening(sorted(findings, key=lambda one: one.first), held)


def unusual(sums: Ints) -> Bools:
    """Where this is false, `screen` finds no cause of a fault. It takes sums of any shape."""
    repeats = _frozen(sums) | _enough(sums, Column.REPEATS, _REPEATS_SHARE)
    return odd_zeros(sums) | repeats | _next_to_nothing(sums) | _spiking(sums) | _too_high(sums)


def odd_zeros(sums: Ints) -> Bools:
    return _enough(sums, Column.ZEROS, _ZEROS_SHARE)


def odd_repeats(sums: Ints) -> Bools:
    repeats = sums[Column.REPEATS]
    flat = _frozen(sums)
    large = sums[Column.GROSS] >= _LARGE_WH * sums[Column.REPORTING]
    for first, stop in runs(_enough(sums, Column.REPEATS, _REPEATS_SHARE)):
        beyond_chance = repeats[first:stop].sum() > _CHANCE_REPEATS or large[first]
        flat[first:stop] |= stop - first > 1 and beyond_chance
    return np.asarray(flat)


def _frozen(sums: Ints) -> Bools:
    return np.asarray(
        sums[Column.REPEATS] >= np.maximum(_FROZEN_SHARE * sums[Column.MEMBERS], _MANY)
    )


def _level(sums: Ints) -> Floats:
    return ratio(sums[Column.GROSS], sums[Column.LEVEL_REPORTING], 1.0)


def _next_to_nothing(sums: Ints) -> Bools:
    level = _level(sums)
    return np.asarray((sums[Column.REPORTING] >= _MANY) & (level > 0) & (level < _LEAST_LEVEL))


def _too_high(sums: Ints) -> Bools:
    return np.asarray((sums[Column.REPORTING] >= _MANY) & (_level(sums) > _MOST_LEVEL))


def _spiking(sums: Ints) -> Bools:
    return _enough(sums, Column.SPIKES, _SPIKES_SHARE, alone=False)


def _zeros(
    sums: Ints, first: int, stop: int, commands: Sequence[Command], ramp: int
) -> Finding | None:
    """The interval after the zeros is faulty too, since that is where their energy turns up."""
    seen = f"{_count(sums, Column.ZEROS, first, stop)} read exactly zero, as they seldom do"
    reductions = [one for one in commands if one.sign > 0]
    if untimely := _untimely(first, stop, reductions, ramp):
        return Finding("zeros", first, stop + 1, untimely[0], f"{seen}, {untimely[1]}")
    if stop == sums.shape[1] or not sums[Column.REPORTING, stop]:
        return None
    missing, returned = _missing_and_returned(sums, first, stop)
    if returned >= _CATCH_UP_SHARE * missing:
        caught_up = f"and then made up {returned / 1000:.1f} of {missing / 1000:.1f} kWh at once"
        return Finding("zeros", first, stop + 1, stop, f"{seen}, {caught_up}")
    return None


def _missing_and_returned(sums: Ints, first: int, stop: int) -> tuple[float, float]:
    """The Wh that a run of zeros lacks, and those that its meters showed on coming back.

    Had they gone on reading, they would have responded and rebounded as the other meters did.
    """
    lacking = sums[Column.HELD_DOUBT, first:stop]
    missing = float(lacking.sum())
    returned = float(sums[Column.AFTER_ZEROS, first + 1 : stop + 1].sum())
    others = sums[Column.REPORTING, first:stop] - sums[Column.ZEROS, first:stop]
    usual = sums[Column.USUAL_REPORTING, first:stop].sum() - missing
    usual_after = sums[Column.USUAL_REPORTING, stop] - lacking[-1]
    if others.min() < _MANY or usual <= 0 or usual_after <= 0:
        return missing, returned
    kept = np.clip(sums[Column.WH, first:stop].sum() / usual, _LEAST_KEPT, 1)
    wh, expected, back = sums[[Column.WH, Column.USUAL_REPORTING, Column.AFTER_ZEROS], stop]
    rebound = max((wh - expected - back) / usual_after, 0)
    return missing * kept, returned - rebound * lacking[-1]


def _flat_line(
    sums: Ints, first: int, stop: int, commands: Sequence[Command], ramp: int
) -> Finding | None:
    """The value that is repeated is that of the interval before `first`."""
    seen = f"{_count(sums, Column.REPEATS, first, stop)} repeated their reading, as they seldom do"
    repeats, lows, peaks = (
        sums[column, first:stop].sum()
        for column in (Column.REPEATS, Column.REPEATED_LOWS, Column.REPEATED_PEAKS)
    )
    if untimely := _untimely(first - 1, stop, commands, ramp):
        return Finding("flat_line", first, stop, max(untimely[0], first), f"{seen}, {untimely[1]}")
    # Devices hold an export cap, a trickle, their full power, or a limit that they were given.
    fitting = [c for c in commands if c.has_limit or 2 * (lows if c.sign > 0 else peaks) > repeats]
    if _untimely(first - 1, stop, fitting, ramp):
        return Finding("flat_line", first, stop, first, f"{seen}, at a level that no device holds")
    return None


def _vanished(
    sums: Ints, first: int, stop: int, commands: Sequence[Command], ramp: int
) -> Finding | None:
    if untimely := _untimely(first, stop, [one for one in commands if one.sign > 0], ramp):
        seen = f"the meters read under {_LEAST_LEVEL:.1%} of their mean load, {untimely[1]}"
        return Finding("scale", first, stop, untimely[0], seen)
    return None


def _impossible(sums: Ints) -> Iterator[Finding]:
    for first, stop in runs(_spiking(sums)):
        seen = f"{_count(sums, Column.SPIKES, first, stop)} read far more than a home can draw"
        yield Finding("scale", first, stop, first, seen)
    for first, stop in runs(_too_high(sums)):
        seen = f"the meters read {_level(sums)[first:stop].max():.0f} times their mean load"
        yield Finding("scale", first, stop, first, seen)


def _untimely(
    first: int, stop: int, commands: Sequence[Command], ramp: int
) -> tuple[int, str] | None:
    """Where a run parts from the commands, and how. None if it begins and ends with them."""
    running = [one for one in commands if one.first <= first < one.stop]
    if not running:
        return first, "beginning when that was not asked"
    if all(first > one.first + ramp for one in running):
        return first, "beginning well after the start"
    end = max(one.stop for one in running)
    for one in sorted(commands, key=lambda one: one.first):
        if one.first <= end:
            end = max(end, one.stop)
    return (end, "and went on after the end") if stop > end else None


def _enough(sums: Ints, column: Column, share: float, alone: bool = True) -> Bools:
    """`alone` lets one or two meters be enough, where they are half of the pool."""
    members = sums[Column.MEMBERS]
    several = np.clip((members + 1) // 2, 1, _SEVERAL) if alone else _SEVERAL
    return np.asarray(sums[column] >= np.maximum(share * members, several))


def _count(sums: Ints, column: Column, first: int, stop: int) -> str:
    return f"{sums[column, first:stop].max()} of {sums[Column.MEMBERS, first]} meters"
