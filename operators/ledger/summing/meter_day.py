"""Judge a day's readings against their meters' profiles, and tell each one's part in the sums.

Arrays are by slot and meter. They stay as narrow as the readings are, since that sets the speed.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from operators.core.arrays import Bools, Ints
from operators.core.columns import TOP_PLACE, Column
from operators.ledger.storage.profiles import WEEK, MeterProfiles
from operators.ledger.storage.readings import SET_ASIDE, ChosenRows, DailyReadings, Mark

# A meter has stepped if its reading is this many times its previous one, or the inverse.
_STEP = 1.4
# A charger or a heater at full power draws at least this many times a meter's mean.
_PEAK_LEVELS = 3
# A battery that must not export aims a little above zero.
_TRICKLE_W = 100
_MOST_VARIANCE = 1e14  # keeps the sum over any pool within int64

Matrix = NDArray[Any]


class MeterDay:
    """`profiles` are those of the `rows`."""

    def __init__(
        self, days: DailyReadings, number: int, rows: Ints, profiles: MeterProfiles
    ) -> None:
        self._days = days
        self._number = number
        self._rows: ChosenRows = range(len(rows)) if (rows == np.arange(len(rows))).all() else rows
        self._profiles = profiles
        self._level = np.rint(profiles.level).astype(np.int32)
        self._lowest_ceiling = profiles.ceiling.min()

    def cells(self, slots: Ints, member: Bools) -> Iterator[tuple[Column, Matrix]]:
        """A column that is left out is zero. Most intervals have few of them."""
        profiles, level = self._profiles, self._level
        wh, rank = self._days.usable(self._number, slots, self._rows)
        marks = self._days.marks(self._number, slots, self._rows)
        previous, was_read = self._previous(slots)
        reporting = member & self._known(wh, rank)
        silent = member & ~reporting
        estimated = reporting & (rank & 1 == 1)
        zero = reporting & (wh == 0) & profiles.seldom_zero
        repeat = reporting & (wh == previous) & (wh != 0) & profiles.seldom_repeats
        if marks is not None:
            repeat &= marks & Mark.CONTINUES == 0
        could_step = reporting & (previous > 0)
        rose, fell = could_step & (wh > _STEP * previous), could_step & (_STEP * wh < previous)
        counted = wh * reporting
        week = _Week([self._earlier(lag, slots) for lag in range(WEEK, 0, -1)], profiles)
        stranger, usual = week.usual(counted)

        yield Column.MEMBERS, member
        yield Column.REPORTING, reporting
        yield Column.ESTIMATED, estimated
        yield Column.ZEROS, zero
        yield Column.REPEATS, repeat
        yield Column.WH, counted
        yield Column.GROSS, np.abs(counted)
        yield Column.USUAL_REPORTING, usual * reporting
        yield Column.LEVEL_REPORTING, level * reporting
        yield Column.STEPS, rose.view(np.int8) - fell.view(np.int8)
        yield Column.PLACE, week.place(wh) * reporting
        if silent.any():
            yield Column.SPIKES, silent & (np.abs(wh) > profiles.ceiling)
            yield Column.STRANGERS, silent & stranger
            yield Column.USUAL_SILENT, usual * silent
            yield Column.LEVEL_SILENT, level * silent
        if (unsure := silent | estimated).any():
            yield Column.VARIANCE, week.variance(unsure)
        if (odd := estimated | zero | repeat).any():
            yield Column.DOUBT, (usual - wh) * odd
        if (held := odd & ~estimated).any():
            trickle = _TRICKLE_W * 24 / self._days.per_day
            yield Column.HELD_DOUBT, (usual - wh) * held
            yield Column.REPEATED_LOWS, held & repeat & (wh <= int(trickle))
            yield Column.REPEATED_PEAKS, held & repeat & (wh > _PEAK_LEVELS * level)
        back = reporting & (previous == 0) & (wh != 0) & (was_read > 0) & profiles.seldom_zero
        if back.any():
            yield Column.AFTER_ZEROS, (wh - usual) * back
        if marks is not None:
            yield Column.SET_ASIDE, member & (marks & SET_ASIDE != 0)
            yield Column.LEVEL_CONTINUING, level * (reporting & (marks & Mark.CONTINUES != 0))
            yield Column.LEVEL_SMEARED, level * (reporting & (marks & Mark.SMEARED != 0))

    def _known(self, wh: Matrix, rank: Matrix) -> Bools:
        """Where there is a reading, and it is no spike."""
        if max(wh.max(), -wh.min()) <= self._lowest_ceiling:
            return np.asarray(rank > 0)
        return np.asarray((rank > 0) & (np.abs(wh) <= self._profiles.ceiling))

    def _previous(self, slots: Ints) -> tuple[Matrix, Matrix]:
        days, number = self._days, self._number
        wh, rank = days.usable(number, slots[slots > 0] - 1, self._rows)
        if slots[0] > 0:
            return wh, rank
        last_wh, last_rank = days.usable(number - 1, slots[:1] + days.per_day - 1, self._rows)
        return np.concatenate([last_wh, wh]), np.concatenate([last_rank, rank])

    def _earlier(self, lag: int, slots: Ints) -> tuple[Matrix, Bools]:
        wh, rank = self._days.usable(self._number - lag, slots, self._rows)
        known = self._known(wh, rank)
        return wh * known, known


class _Week:
    """Each meter at the same times in the week before: the readings, and where it has one."""

    def __init__(self, days: list[tuple[Matrix, Bools]], profiles: MeterProfiles) -> None:
        self._days = days
        self._profiles = profiles
        self._count = np.zeros(days[0][0].shape, np.int8)
        self._total = np.zeros(days[0][0].shape, np.int32)
        for wh, known in days:
            self._count += known.view(np.int8)
            self._total += wh

    @cached_property
    def _some(self) -> Matrix:
        return np.maximum(self._count, 1)

    def usual(self, now: Matrix) -> tuple[Bools, Matrix]:
        """The meters with no history, and the mean of each. A stranger's is its reading `now`."""
        # The mean of 16-bit readings rounds the same in 32 bits as in 64.
        precision = np.result_type(np.float32, *(wh for wh, _ in self._days))
        mean = self._total.astype(precision) / self._some
        stranger = self._count == 0
        if stranger.any():
            mean = np.where(stranger, self._profiles.mean, mean)
            stranger = np.isnan(mean)
            mean = np.where(stranger, now, mean)
        return stranger, np.rint(mean).astype(np.int32)

    def place(self, now: Matrix) -> Matrix:
        """That of the reading `now` among them, as `Column.PLACE` counts it."""
        # A reading that is missing stands as a zero, which must count on neither side.
        order = np.sign(now).astype(np.int8) * (self._count - np.int8(len(self._days)))
        for wh, _ in self._days:
            order += (now > wh).view(np.int8)
            order -= (now < wh).view(np.int8)
        return np.asarray(order * (np.float32(TOP_PLACE) / self._some), np.int8)

    def variance(self, wanted: Bools) -> Ints:
        """The predictive one, and zero where it is not wanted."""
        cells = np.flatnonzero(wanted)
        count, some = self._count.take(cells), self._some.take(cells)
        total = self._total.take(cells).astype(np.float64)
        squares = sum(wh.take(cells).astype(np.float64) ** 2 for wh, _ in self._days)
        spread = np.maximum(squares - total * total / some, 0.0) / np.maximum(count - 1, 1)
        level = self._profiles.level[cells % wanted.shape[1]]
        variance = np.zeros(wanted.shape, np.int64)
        own = np.where(count > 2, spread * (1 + 1 / some), level * level)
        variance.put(cells, np.minimum(own, _MOST_VARIANCE).astype(np.int64))
        return variance
