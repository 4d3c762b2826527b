"""From samples at any instant to the energy of intervals. Times are milliseconds on the grid.

Every figure is an integer that depends on a few neighbouring samples alone, so that it comes out
the same whichever other samples are at hand.
"""

from dataclasses import dataclass

import numpy as np

from operators.core import registers
from operators.core.arrays import Bools, Floats, Ints
from operators.intake.frames import MILLI, rank_of
from operators.ledger.storage.readings import IntervalReadings, Mark
from schemas.limits import MAX_KWH
from schemas.units import DAY_SECONDS, HOUR_SECONDS

MINUTE_MS = 60 * MILLI
_HOUR_MS = HOUR_SECONDS * MILLI
# A register is trusted across so long a silence. Power says nothing of more than a few gaps' time.
LONGEST_REGISTER_GAP_MS = 2 * DAY_SECONDS * MILLI
LONGEST_POWER_GAPS = 3
# So many misreads in a row are bridged, and so a step depends on this many samples on either side.
_MOST_MISREADS = 3
REGISTER_REACH = 2 * (_MOST_MISREADS + 1)
# Up to this, a register that keeps its pace is a coarse meter, and has no gap.
_SLOWEST_PACE_MS = 65 * MINUTE_MS
_PACE_VARIES = 1.5
# A register that counts in whole steps can show a quarter of an hour's worth within seconds.
_LEAST_HOURS = 0.25
# The part of an interval that is too small to make it an estimate, or to smear it.
_SLIGHT = 1 / 8
_MWH_A_KWH = MILLI * MILLI
# Sets one row's times apart from the next one's: until the year 2109, for two million rows.
_ROW_MS = 2**42


@dataclass(frozen=True)
class Points:
    """Samples in order of row and time. `values` has a line of mW, or of import and export mWh."""

    rows: Ints
    times: Ints
    values: Ints

    @property
    def keys(self) -> Ints:
        return key_of(self.rows, self.times)


@dataclass(frozen=True)
class Stretches:
    """Spans of known energy, in order, by the keys of their rows and times."""

    starts: Ints
    lengths: Ints
    mwh: Ints
    gaps: Bools


def key_of(rows: Ints, times: Ints) -> Ints:
    return rows * _ROW_MS + times


def gap_ms(slot_ms: int) -> int:
    """Samples that are further apart have a gap between them."""
    return max(20 * MINUTE_MS, slot_ms * 5 // 4)


def of_registers(points: Points, slot_ms: int) -> tuple[Stretches, dict[str, Ints]]:
    """With the keys of the samples that cannot be right, by the reason."""
    keys, kwh = points.keys, points.values / _MWH_A_KWH
    apart = np.diff(keys, prepend=-_ROW_MS)
    begins = apart > LONGEST_REGISTER_GAP_MS
    misread = np.any([registers.misreads(one, begins, _MOST_MISREADS) for one in kwh], axis=0)
    kept = np.flatnonzero(~misread)
    opening, closing = kept[:-1], kept[1:]
    lengths = keys[closing] - keys[opening]
    joined = (lengths <= LONGEST_REGISTER_GAP_MS) & (closing - opening <= _MOST_MISREADS + 1)
    opening, closing, lengths = opening[joined], closing[joined], lengths[joined]

    def beside(before_each: Floats | Ints) -> Floats:
        """The greater of what the steps before and after each stretch have."""
        own = np.append(np.where(begins, 0, before_each), 0)
        return np.asarray(np.maximum(own[opening], own[closing + 1]), np.float64)

    net = np.zeros(len(lengths))
    swapped = np.zeros(len(lengths), np.bool_)
    hours = np.maximum(lengths / _HOUR_MS, _LEAST_HOURS)
    for sign, one in zip((1, -1), kwh, strict=True):
        typical = beside(np.diff(one, prepend=0) / apart) * lengths
        step, jumped = registers.steps(one[opening], one[closing], hours, typical)
        net += sign * step
        swapped |= jumped | (step > MAX_KWH)
    paced = (lengths <= _SLOWEST_PACE_MS) & (lengths <= _PACE_VARIES * beside(apart))
    gaps = (lengths > gap_ms(slot_ms)) & ~paced
    mwh = np.rint(net[~swapped] * _MWH_A_KWH).astype(np.int64)
    wrong = {registers.MISREAD: keys[misread], registers.SWAPPED: keys[closing[swapped]]}
    return Stretches(keys[opening[~swapped]], lengths[~swapped], mwh, gaps[~swapped]), wrong


def of_power(points: Points, slot_ms: int) -> Stretches:
    """A sample holds until the next, but an interval begins with its own first sample."""
    keys, [milliwatts] = points.keys, points.values
    lengths = np.diff(keys)
    first = np.flatnonzero(lengths <= LONGEST_POWER_GAPS * gap_ms(slot_ms))
    lengths, gaps = lengths[first], lengths[first] > gap_ms(slot_ms)
    early, late = milliwatts[first], milliwatts[first + 1]
    into_slot = points.times[first + 1] % slot_ms
    of_late = np.where(into_slot < lengths, into_slot, 0)
    halves = np.array([lengths - of_late, of_late]).T
    power = np.where(gaps[:, None], (early + late)[:, None] / 2, np.array([early, late]).T)
    starts = np.array([keys[first], keys[first + 1] - of_late]).T
    some = halves > 0
    mwh = np.rint(power * (halves / _HOUR_MS)).astype(np.int64)
    return Stretches(starts[some], halves[some], mwh[some], np.array([gaps, gaps]).T[some])


def readings_of(
    known: Stretches, rows: Ints, slots: Ints, slot_ms: int, source: Mark
) -> IntervalReadings:
    """A slot has one only if stretches cover all of it. Energy is even within a stretch."""
    starts = np.append(-_ROW_MS, known.starts)
    lengths = np.append(1, known.lengths)
    edges = key_of(rows, np.array([slots, slots + 1]) * slot_ms)
    at = np.searchsorted(starts, edges, side="right") - 1
    into = np.minimum(edges - starts[at], lengths[at])

    def within(amounts: Ints) -> Ints:
        each = np.append(0, amounts)
        until = (np.cumsum(each) - each)[at] + np.rint(each[at] * (into / lengths[at])).astype(int)
        return np.asarray(until[1] - until[0])

    whole = within(known.lengths) == slot_ms
    measured = within(known.lengths * known.gaps) <= _SLIGHT * slot_ms
    across = np.minimum(into[0], lengths[at[0]] - into[0]) / slot_ms
    marks = np.select([across > 1 - _SLIGHT, across >= _SLIGHT], [Mark.CONTINUES, Mark.SMEARED], 0)
    return IntervalReadings(
        slots=slots,
        rows=rows,
        wh=np.rint(within(known.mwh) / MILLI).astype(np.int64) * whole,
        ranks=rank_of(np.zeros(len(rows), np.int64), measured) * whole,
        marks=(marks | source) * whole,
    )
