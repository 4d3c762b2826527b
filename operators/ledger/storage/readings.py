"""A shard's standing reading of each household and interval, in Wh, a day to a block."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from operators.core.arrays import Bools, Ints
from operators.core.routing import State
from operators.ledger.storage.blocks import Block, Cells
from operators.ledger.storage.cells import CellLog


class Mark(IntEnum):
    """The flags of a cell. They are stored. One with none came as a reading of its interval."""

    SUMMED = 1  # from finer readings
    REGISTER = 2  # from samples of a register
    POWER = 4  # from samples of power
    CONTINUES = 8  # one measurement covers it and the interval before
    SMEARED = 16  # one measurement covers part of it and part of the interval before
    TOO_OFTEN = 32  # set aside: the meter reports within the intervals that it claims
    TOO_SELDOM = 64  # set aside: it reports for every second interval, or fewer
    CUMULATIVE = 128  # set aside: its readings climb like a register


SAMPLED = Mark.REGISTER | Mark.POWER
SET_ASIDE = Mark.TOO_OFTEN | Mark.TOO_SELDOM | Mark.CUMULATIVE
PROVENANCE = Mark.SUMMED | SAMPLED | Mark.CONTINUES | Mark.SMEARED

# Consecutive rows are read faster as a range.
ChosenRows = Ints | range


@dataclass(frozen=True)
class IntervalReadings:
    """An entry for each. Where one is worked out from other input, a rank of zero is none."""

    slots: Ints
    rows: Ints
    wh: Ints
    ranks: Ints
    marks: Ints

    def __getitem__(self, chosen: Ints | Bools) -> "IntervalReadings":
        if chosen.dtype != np.bool_ and np.array_equal(chosen, np.arange(len(self.rows))):
            return self
        return IntervalReadings(*(column[chosen] for column in vars(self).values()))


class DailyReadings(CellLog):
    def __init__(self, state: State, per_day: int, cache_bytes: int) -> None:
        super().__init__(state, "readings", per_day, cache_bytes, lasting=True)
        self.per_day = per_day

    def usable(
        self, number: int, slots: Ints, rows: ChosenRows
    ) -> tuple[NDArray[Any], NDArray[Any]]:
        """Wh and rank, by slot of the day and row. A reading that is set aside is none.

        The slots ascend. What is returned may be part of the day itself, and is not to be changed.
        """
        if number not in self:
            shape = len(slots), len(rows)
            return np.zeros(shape, np.int16), np.zeros(shape, np.uint8)
        day = self.get(number)
        wh, rank = _part(day.values, slots, rows), _part(day.rank, slots, rows)
        if (marks := self.marks(number, slots, rows)) is not None:
            counts = marks & SET_ASIDE == 0
            return wh * counts, rank * counts
        return wh, rank

    def marks(self, number: int, slots: Ints, rows: ChosenRows) -> NDArray[np.uint8] | None:
        """None if the day has none."""
        flags = self.get(number).flags if number in self else None
        return None if flags is None else _part(flags, slots, rows)

    def news_given(self, number: int, slots: Ints, new: IntervalReadings) -> Ints:
        """The indices of the readings that would change these slots of a day.

        A reading stands over an earlier one of its rank, and over samples.
        """
        best = self.best((slots, new.rows), new.ranks)
        day, cells = self.get(number), (slots[best], new.rows[best])
        return best[(new.ranks[best] >= day.rank[cells]) & _differs(day, cells, new[best])]

    def news_derived(self, number: int, slots: Ints, new: IntervalReadings, source: Mark) -> Bools:
        """The same of those worked out from a `source`, which always replace its earlier ones."""
        day, cells = self.get(number), (slots, new.rows)
        rank, marks = day.rank[cells], day.flags_of(*cells)
        wins_tie = source == Mark.SUMMED or marks & Mark.POWER != 0
        stands = (marks & source != 0) | (new.ranks > rank) | ((new.ranks == rank) & wins_tie)
        return np.asarray(stands & _differs(day, cells, new))

    def store(self, number: int, cells: Cells, new: IntervalReadings) -> None:
        """A reading that is set aside stays so until it is judged again. Samples never are."""
        aside = self.get(number).flags_of(*cells) & SET_ASIDE * (new.marks & SAMPLED == 0)
        self.put(number, cells, new.wh, new.ranks, new.marks | aside)


class SomeRows(DailyReadings):
    """The `chosen` rows of the saved days, numbered from zero. It is only for reading.

    It holds `days` of them, and takes no room in the cache of the `whole`.
    """

    def __init__(self, whole: DailyReadings, chosen: Ints, days: int) -> None:
        super().__init__({}, whole.per_day, 0)
        self.least_loaded = days
        self._whole = whole
        self.chosen = chosen
        self.rows = len(chosen)

    def __contains__(self, number: int) -> bool:
        return number in self._whole

    def forget(self, changed: int) -> None:
        self._unload(changed)

    def _load(self, number: int) -> Block:
        return self._whole.of_rows(number, self.chosen)


def _part(matrix: NDArray[Any], slots: Ints, rows: ChosenRows) -> NDArray[Any]:
    consecutive = len(slots) and slots[-1] - slots[0] == len(slots) - 1
    own = matrix[slots[0] : slots[-1] + 1] if consecutive else matrix[slots]
    return own[:, rows.start : rows.stop] if isinstance(rows, range) else own.take(rows, axis=1)


def _differs(day: Block, cells: Cells, new: IntervalReadings) -> Bools:
    marks = day.flags_of(*cells) & PROVENANCE
    same = (new.ranks == day.rank[cells]) & (new.wh == day.values[cells]) & (new.marks == marks)
    return np.asarray(~same)
