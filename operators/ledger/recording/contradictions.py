"""Readings that cannot be the energy of the interval which they claim to be.

A day is judged on itself and the day before. Arrays are by slot of those two days, and by row.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from operators.core.arrays import Bools, Ints
from operators.core.registers import LEAST_LEVEL_KWH, LEVEL_IN_STEPS, LONG_CLIMB
from operators.intake.frames import revision_of
from operators.ledger.storage.blocks import Cells
from operators.ledger.storage.cells import CellLog
from operators.ledger.storage.readings import SAMPLED, SET_ASIDE, DailyReadings, Mark

REASONS = {
    Mark.TOO_OFTEN: "it reports more often than the length of its readings allows: send them "
    "again with their `minutes`",
    Mark.TOO_SELDOM: "it reports less often than every interval: send its readings again with "
    "their `minutes`",
    Mark.CUMULATIVE: "its readings climb like a cumulative register: send those to `samples`",
}
NEVER_WHOLE = "its readings never fill an interval: check their `minutes`"
# Readings that go missing at random seldom keep one pace so many times in a row.
_PACED_GAPS = 8
# In two days a counter that restarts at midnight falls twice, and among many rises.
_MOST_FALLS = 2
_RISES_A_FALL = 10
# A register that is too low to tell by its level climbs for longer than a load, and further.
_LEAST_DAYS = 0.75
_LEAST_GROWTH = 1.1
# Nearly every real load has fallen too often for a register within so many readings.
_SLOTS_AT_ONCE = 10


class Contradictions:
    """`strays` has the rank of any reading that began within a slot, and 1 if it gave `minutes`."""

    def __init__(self, days: DailyReadings, strays: CellLog) -> None:
        self._days = days
        self._strays = strays

    def suspects(self, number: int, changed: Cells) -> Ints:
        """The few rows among a day's changed cells for which it or the next day needs judging."""
        rows = changed[1]
        wh, rank = self._before(number, changed)
        now = self._days.get(number).values[changed]
        moving = self._high_or_long(number, self._distinct(rows[(now != wh) & (now != 0)]))
        if number - 1 in self._days and number + 1 not in self._days:
            moving = self._seldom_falling(number - 1, moving)
        found = [rows[rank == 0], self._seldom_falling(number, moving)]
        for near in range(number - 1, number + 2):
            if near in self._strays:
                found.append(rows[self._strays.get(near).rank.max(axis=0)[rows] > 0])
            if near in self._days and (day := self._days.get(near)).flags is not None:
                marks = np.bitwise_or.reduce(day.flags[day.seen], axis=0)
                found.append(rows[marks[rows] & SET_ASIDE != 0])
        return self._distinct(np.concatenate(found))

    def judge(self, number: int, rows: Ints) -> NDArray[np.uint8]:
        """For each of the day's cells of these rows, why it is to be set aside; else zero."""
        per_day = self._days.per_day
        wh, rank, marks = _two_days(self._days, number, rows)
        stated, stray_rank, _ = _two_days(self._strays, number, rows)
        given = (rank > 0) & (marks & SAMPLED == 0)
        counts = given & (wh != 0) & (marks & Mark.CONTINUES == 0)
        reasons = np.select(
            [
                _too_often(rank, marks, stray_rank, stated),
                _too_seldom(given, per_day // 24),
                _cumulative(wh, counts, per_day),
            ],
            list(REASONS),
            0,
        )
        return np.asarray(reasons * given, np.uint8)[per_day:]

    def _distinct(self, rows: Ints) -> Ints:
        return np.flatnonzero(np.bincount(rows, minlength=self._days.rows))

    def _before(self, number: int, cells: Cells) -> tuple[NDArray[Any], NDArray[Any]]:
        """The Wh and the rank of the reading before each of these. A sample's is none."""
        slots, rows = cells
        day, before = self._days.get(number), (np.maximum(slots - 1, 0), rows)
        wh = day.values[before].astype(np.int32)
        rank = day.rank[before].astype(np.int64) * (day.flags_of(*before) & SAMPLED == 0)
        if (first := slots == 0).any():
            last = np.array([self._days.per_day - 1])
            [wh[first]], [rank[first]] = self._days.usable(number - 1, last, rows[first])
        return wh, rank

    def _high_or_long(self, number: int, rows: Ints) -> Ints:
        """While there are too few slots for a long climb, only a high level shows a register."""
        days = [self._days.get(n) for n in range(number - 1, number + 2) if n in self._days]
        if not len(rows) or sum(int(day.seen.sum()) for day in days) > LONG_CLIMB:
            return rows
        highest = np.max(
            [day.values[day.seen].max(axis=0, initial=0)[rows] for day in days], axis=0
        )
        return np.asarray(rows[highest > 1000 * LEAST_LEVEL_KWH])

    def _seldom_falling(self, number: int, rows: Ints) -> Ints:
        """Those that may be registers, by the slots next to each other that show a fall."""
        day = self._days.get(number)
        falls = np.zeros(len(rows), np.int64)
        seen = np.flatnonzero(day.seen)
        for at in range(0, len(seen), _SLOTS_AT_ONCE):
            if not len(rows):
                break
            slots = seen[at : at + _SLOTS_AT_ONCE + 1]
            wh = day.values[slots].take(rows, axis=1)
            counts = wh != 0
            if (marks := self._days.marks(number, slots, rows)) is not None:
                counts &= marks & (SAMPLED | Mark.CONTINUES) == 0
            falls += ((wh[1:] < wh[:-1]) & counts[1:] & counts[:-1]).sum(axis=0)
            rows, falls = rows[falls <= _MOST_FALLS], falls[falls <= _MOST_FALLS]
        return rows


def _two_days(log: CellLog, number: int, rows: Ints) -> tuple[NDArray[Any], ...]:
    values, rank = np.zeros((2, 2, log.length, len(rows)), np.int64)
    marks = np.zeros(rank.shape, np.uint8)
    for at, own in enumerate((number - 1, number)):
        if own in log:
            block = log.get(own)
            seen = np.flatnonzero(block.seen)
            values[at, seen] = block.values[seen].take(rows, axis=1)
            rank[at, seen] = block.rank[seen].take(rows, axis=1)
            marks[at, seen] = block.flags_of(seen[:, None], rows)
    return tuple(one.reshape(-1, len(rows)) for one in (values, rank, marks))


def _too_often(rank: Ints, marks: NDArray[np.uint8], stray_rank: Ints, stated: Ints) -> Bools:
    """Two of the slots around it have a stray of its revision. One alone may be a mistake.

    Readings that were summed are those very strays, sent again with their `minutes`.
    """
    if not stray_rank.any():
        return np.zeros(rank.shape, bool)
    found = np.zeros(rank.shape, np.int8)
    padded = np.pad([stray_rank, stated], [(0, 0), (2, 1), (0, 0)])
    for at in range(4):
        near_rank, near_stated = padded[:, at : at + len(rank)]
        current = (near_rank > 0) & (revision_of(near_rank) >= revision_of(rank))
        found += current & ((near_stated > 0) | (marks & Mark.SUMMED == 0))
    return found >= 2


def _too_seldom(present: Bools, per_hour: int) -> Bools:
    """It is one of a run of readings that are all the same few slots apart, up to an hour."""
    found = np.zeros(present.shape, np.bool_)
    for pace in range(2, max(per_hour, 2) + 1):
        length = _PACED_GAPS * pace + 1
        starts = len(present) - length + 1
        # A run begins at a reading, so there are seldom many places to look.
        slots, rows = np.nonzero(present[:starts] & ~present[1 : starts + 1])
        for ahead in range(2, length):
            fits = present[slots + ahead, rows] == (ahead % pace == 0)
            if not len(slots := slots[fits]):
                break
            rows = rows[fits]
        for ahead in range(0, length if len(slots) else 0, pace):
            found[slots + ahead, rows] = True
    return found


def _cumulative(wh: Ints, counts: Bools, per_day: int) -> Bools:
    """Both days climb; or the first does, and the second goes on from it until it is put right."""
    before = wh[:per_day] * counts[:per_day]
    goes_on = _climbs(wh[:per_day], counts[:per_day], per_day) & (wh >= before.max(axis=0))
    return np.asarray(_climbs(wh, counts, per_day) | goes_on)


def _climbs(wh: Ints, counts: Bools, per_day: int) -> Bools:
    """For each row."""
    rows, slots = np.nonzero(counts.T)
    values = wh[slots, rows]
    steps = np.diff(values, prepend=0) * (np.diff(rows, prepend=-1) == 0)

    def total(amounts: NDArray[Any]) -> NDArray[Any]:
        return np.bincount(rows, amounts, minlength=wh.shape[1])

    rises, falls, risen = total(steps > 0), total(steps < 0), total(np.maximum(steps, 0))
    level = total(values) / np.maximum(counts.sum(axis=0), 1)
    high = (level > 1000 * LEAST_LEVEL_KWH) & (level * rises > LEVEL_IN_STEPS * risen) & (rises > 1)
    span = np.ptp(np.where(counts, np.arange(len(wh))[:, None], counts.argmax(axis=0)), axis=0)
    long = (
        (rises >= LONG_CLIMB)
        & (span >= _LEAST_DAYS * per_day)
        & (risen > (_LEAST_GROWTH - 1) * level)
    )
    return np.asarray((falls <= _MOST_FALLS) & (_RISES_A_FALL * falls <= rises) & (high | long))
