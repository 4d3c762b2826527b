"""Local time of day, dates and working days for a run of intervals."""

from dataclasses import dataclass
from datetime import date, timedelta
from functools import cache
from zoneinfo import ZoneInfo

import numpy as np

from operators.core.arrays import Bools, Floats, Ints
from operators.core.daylight import darkness, place_of
from operators.core.grid import Grid
from schemas.units import DAY_MINUTES


@dataclass(frozen=True)
class Calendar:
    """`day` and `time` have an entry for each interval; `weekday` and `holiday` for each day."""

    per_day: int
    day: Ints  # local date, counted from that of the first interval
    time: Ints  # intervals since local midnight, by the wall clock
    weekday: Ints  # Monday is 0
    holiday: Bools
    darkness: Floats  # for each interval: 0 by day, 1 by night

    @property
    def working(self) -> Bools:
        return (self.weekday < 5) & ~self.holiday

    @property
    def clock_change(self) -> Bools:
        """Days on which the clock jumps."""
        jumps = np.flatnonzero(np.diff(self.day * self.per_day + self.time) != 1)
        return np.isin(np.arange(len(self.weekday)), self.day[jumps + 1])

    def by_day(self, series: Floats) -> Floats:
        """A day a row. A skipped hour is NaN, and a repeated one holds its second pass."""
        table = np.full((len(self.weekday), self.per_day), np.nan)
        table[self.day, self.time] = series
        return table

    @property
    def after_noon(self) -> Bools:
        return self.time >= self.per_day // 2

    def same_time(self, positions: Ints, lags: Ints) -> Ints:
        """By lag in local days: the positions of the same time of day then, or -1."""
        table = np.full((len(self.weekday), self.per_day), -1)
        table[self.day, self.time] = np.arange(len(self.day))
        days = self.day[positions] - lags.reshape(-1, *[1] * positions.ndim)
        return np.where(days >= 0, table[np.maximum(days, 0), self.time[positions]], -1)

    def by_interval(self, table: Floats) -> Floats:
        return table[self.day, self.time]


def calendar(grid: Grid, first: int, stop: int, timezone: str, region: str) -> Calendar:
    """The calendar of the slots from `first` up to `stop`. `region` is the `holidays` setting."""
    days = grid.days(first, stop)
    offsets = np.concatenate([_offsets(grid, day, timezone) for day in days])
    slots = np.arange(first, stop)
    local = slots * grid.minutes + grid.offset_minutes + offsets[slots - days[0] * grid.per_day]
    dates = np.arange(local.min() // DAY_MINUTES, local.max() // DAY_MINUTES + 1)
    epoch = date(1970, 1, 1)
    named = (epoch + timedelta(days=int(number)) for number in dates)
    return Calendar(
        per_day=grid.per_day,
        day=local // DAY_MINUTES - dates[0],
        time=local % DAY_MINUTES // grid.minutes,
        weekday=(dates + epoch.weekday()) % 7,
        holiday=np.array([day in _holidays(timezone, region, day.year) for day in named]),
        darkness=darkness(slots * grid.minutes + grid.offset_minutes + grid.minutes / 2, timezone),
    )


def _offsets(grid: Grid, day: int, timezone: str) -> Ints:
    """Minutes ahead of UTC, for each slot of a day."""
    zone = ZoneInfo(timezone)

    def offset(slot: int) -> int:
        ahead = grid.start(slot).astimezone(zone).utcoffset() or timedelta()
        return ahead // timedelta(minutes=1)

    slots = range(day * grid.per_day, (day + 1) * grid.per_day)
    if offset(slots[0]) == offset(slots[-1]):
        return np.full(grid.per_day, offset(slots[0]))
    return np.array([offset(slot) for slot in slots])


@cache
def _holidays(timezone: str, region: str, year: int) -> frozenset[date]:
    import holidays

    if region == "auto":
        region = _country(timezone)
    if region == "none":
        return frozenset()
    country, _, subdivision = region.partition("-")
    return frozenset(holidays.country_holidays(country, subdiv=subdivision or None, years=year))


@cache
def _country(timezone: str) -> str:
    import holidays

    country = place_of(timezone).country
    return country if country in holidays.list_supported_countries() else "none"
