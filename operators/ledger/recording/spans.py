"""Readings that are finer or coarser than the interval. Times are minutes on the grid."""

from dataclasses import dataclass

import numpy as np

from operators.core.arrays import Bools, Ints, counting
from operators.intake.frames import is_measured, rank_of, revision_of
from operators.ledger.storage.cells import CellLog
from operators.ledger.storage.readings import IntervalReadings, Mark

# An interval that lacks some of its finer readings is ordinary; so many in a row are not.
_INCOMPLETE_RUN = 8


@dataclass(frozen=True)
class Parts:
    """Readings cut into equal parts. `of` is the reading's index, and `at` counts its parts."""

    of: Ints
    at: Ints
    wh: Ints

    @classmethod
    def cut(cls, wh: Ints, counts: Ints) -> "Parts":
        """The parts add up to the reading exactly. Its last ones take what does not divide."""
        of, at = counting(counts)
        each, rest = np.divmod(wh, counts)
        return cls(of, at, each[of] + (at >= (counts - rest)[of]))


def summed(minutes: CellLog, slot: int, rows: Ints) -> IntervalReadings:
    """A slot's readings from its minutes, for those of the rows that have them all."""
    block = minutes.get(slot)
    rows = rows[(block.rank[:, rows] > 0).all(axis=0)]
    ranks = block.rank[:, rows].astype(np.int64)
    return IntervalReadings(
        slots=np.full(len(rows), slot),
        rows=rows,
        wh=block.values[:, rows].sum(axis=0, dtype=np.int64),
        ranks=rank_of(revision_of(ranks).max(axis=0), is_measured(ranks).all(axis=0)),
        marks=(Mark.SUMMED | block.flags_of(0, rows)).astype(np.int64),
    )


def never_whole(minutes: CellLog, slot: int, rows: Ints) -> Ints:
    """The rows that have just left a whole run of slots, up to the one before this, incomplete."""

    def incomplete(number: int, some: Ints) -> Bools:
        if number not in minutes:
            return np.zeros(len(some), np.bool_)
        present = minutes.get(number).rank[:, some] > 0
        return np.asarray(present.any(axis=0) & ~present.all(axis=0))

    for back in range(1, _INCOMPLETE_RUN + 1):
        if not len(rows := rows[incomplete(slot - back, rows)]):
            return rows
    return rows[~incomplete(slot - _INCOMPLETE_RUN - 1, rows)]
