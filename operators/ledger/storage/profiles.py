"""What each meter normally does, from the days before. It judges and replaces readings."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from operators.core.arrays import Bools, Floats, Ints, ratio
from operators.ledger.storage.readings import DailyReadings, Mark

WEEK = 7
# How long a silent meter is still estimated from its own readings.
LOOKBACK_DAYS = 28
# A spike is this many times the meter's own peak, and more above it than a home can switch on.
_SPIKE_FACTOR = 10
_SPIKE_KW = 30
_SELDOM = 0.1

# Rows of a day's summary. NaN for a household with no reading that day.
_MEAN, _LEVEL, _PEAK, _ZERO_RATE, _REPEAT_RATE = range(5)
_Summary = NDArray[np.float32]


@dataclass(frozen=True)
class MeterProfiles:
    """An entry for each row of the ledger, in Wh. `mean` is NaN for a meter with no history."""

    mean: Floats
    level: Floats
    ceiling: Floats
    seldom_zero: Bools
    seldom_repeats: Bools

    def __getitem__(self, rows: Ints) -> "MeterProfiles":
        return MeterProfiles(*(figure[rows] for figure in vars(self).values()))


class ProfileCache:
    def __init__(self, days: DailyReadings) -> None:
        self._days = days
        self._summaries: dict[int, _Summary] = {}
        self._latest: dict[int, MeterProfiles] = {}

    def forget(self, changed: int) -> None:
        """Call when a day's readings change."""
        self._summaries.pop(changed, None)
        self._latest = {day: kept for day, kept in self._latest.items() if day <= changed}

    def level(self, number: int) -> Floats:
        """Each meter's mean absolute reading on a day; NaN if it has none."""
        if number not in self._days:
            return np.full(self._days.rows, np.nan)
        return np.asarray(self._summary(number)[_LEVEL], np.float64)

    def before(self, number: int, first_slots: Ints) -> MeterProfiles:
        """The profiles as they stood when a day began."""
        held = self._latest.get(number)
        if held is None or len(held.mean) != self._days.rows:
            held = self._build(number, first_slots < number * self._days.per_day)
            self._latest = dict(list(self._latest.items())[-2:]) | {number: held}
            for old in [day for day in self._summaries if day < number - LOOKBACK_DAYS - WEEK]:
                del self._summaries[old]
        return held

    def _build(self, number: int, has_history: Bools) -> MeterProfiles:
        earlier = [day for day in range(number - WEEK, number) if day in self._days]
        blank = np.full((5, self._days.rows), np.nan, np.float32)
        week = _sorted([*map(self._summary, earlier)] or [blank])
        count = (~np.isnan(week[:, _MEAN])).sum(axis=0)
        rows = np.arange(self._days.rows)
        median = week[np.maximum(count - 1, 0) // 2, :, rows].T.astype(np.float64)
        # A middling daily peak, so that a few spikes do not excuse the next.
        peak = median[_PEAK].copy()
        for day in range(number - WEEK - 1, number - LOOKBACK_DAYS - 1, -1):
            lapsed = has_history & np.isnan(median[_MEAN])
            if not lapsed.any():
                break
            if day in self._days:
                median[:_PEAK, lapsed] = self._summary(day)[:_PEAK, lapsed]
        headroom = _SPIKE_KW * 1000 * 24 / self._days.per_day
        ceiling = np.maximum(_SPIKE_FACTOR * peak, peak + headroom)
        return MeterProfiles(
            mean=median[_MEAN],
            level=np.nan_to_num(median[_LEVEL]),
            ceiling=np.where(count >= 2, ceiling, np.inf),
            seldom_zero=(count >= 2) & (median[_ZERO_RATE] < _SELDOM / 4),
            seldom_repeats=(count >= 2) & (median[_REPEAT_RATE] < _SELDOM),
        )

    def _summary(self, number: int) -> _Summary:
        if number not in self._summaries:
            seen = np.flatnonzero(self._days.get(number).seen)
            wh, rank = self._days.usable(number, seen, range(self._days.rows))
            known = rank > 0
            size = np.abs(wh)
            count = known.sum(axis=0, dtype=np.int16).astype(np.int64)
            repeats = (wh[1:] == wh[:-1]) & (wh[1:] != 0)
            if (marks := self._days.marks(number, seen[1:], range(self._days.rows))) is not None:
                repeats &= marks & Mark.CONTINUES == 0
            totals = [
                wh.sum(axis=0, dtype=np.int64),
                size.sum(axis=0, dtype=np.int64),
                size.max(axis=0, initial=0) * count,
                count - (wh != 0).sum(axis=0, dtype=np.int16),
                repeats.sum(axis=0, dtype=np.int16),
            ]
            self._summaries[number] = ratio(np.array(totals), count).astype(np.float32)
        summary = self._summaries[number]
        rows = self._days.rows
        if summary.shape[1] >= rows:
            return summary[:, :rows]
        return np.pad(summary, [(0, 0), (0, rows - summary.shape[1])], constant_values=np.nan)


def _sorted(days: list[_Summary]) -> _Summary:
    """Along the days, with NaN last. For so few, this is several times as fast as `np.sort`."""
    for stop in range(1, len(days)):
        for at in range(stop, 0, -1):
            pair = days[at - 1], days[at]
            days[at - 1], days[at] = np.fmin(*pair), np.maximum(*pair)
    return np.array(days)
