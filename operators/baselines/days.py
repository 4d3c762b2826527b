"""Baselines that average earlier days: what they share, and the simple ones."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from operators.baselines.case import Case
from operators.core.arrays import Bools, Floats, Ints, bridge, known_mean, take

# Of a day's intervals. With larger gaps, its mean would rank it wrongly among the days.
_LEAST_KNOWN = 0.9
_EMA_DAYS, _EMA_KEEP = 5, 0.9
_SIMILAR_WEEKS = 4


@dataclass(frozen=True)
class LocalDays:
    """The local days of a case. A day is `clean` if it was measured and had no activation."""

    kw: Floats  # a row a day, with small gaps bridged
    clean: Bools
    activated: Bools
    working: Bools

    @classmethod
    def of(cls, case: Case) -> "LocalDays":
        days = case.calendar
        table = days.by_day(case.kw)
        activated = np.bincount(days.day, case.activated, len(table)) > 0
        clean = ((~np.isnan(table)).mean(axis=1) >= _LEAST_KNOWN) & ~activated
        return cls(np.array([bridge(row) for row in table]), clean, activated, days.working)

    def like(self, day: int, before: int) -> Ints:
        """The clean days of the same type as `day`, up to the day `before`, earliest first."""
        return np.flatnonzero((self.clean & (self.working == self.working[day]))[:before])


# From the day of the response, the day of the origin, and the response's times of day.
Profiler = Callable[[int, int, tuple[int, ...]], Floats | None]


def by_profile(
    case: Case, origins: Ints, profiler: Profiler, positions: Ints, by_hours: bool = False
) -> Floats:
    """Each origin's profile of a day, read at that origin's row of `positions`."""
    days = case.calendar
    responses = case.windows(origins)[:, case.response]
    known = cache(profiler)
    estimates = np.full(positions.shape, np.nan)
    pairs = zip(days.day[responses[:, 0]].tolist(), days.day[origins].tolist(), strict=True)
    for row, (day, before) in enumerate(pairs):
        hours = tuple(days.time[responses[row]].tolist()) if by_hours else ()
        if (profile := known(day, before, hours)) is not None:
            estimates[row] = profile[days.time[positions[row]]]
    return estimates


def weighted_days(case: Case, origins: Ints, weights: Callable[[int], Floats]) -> Floats:
    days = LocalDays.of(case)

    def profiler(day: int, before: int, _: object) -> Floats | None:
        chosen = days.like(day, before)
        return weights(len(chosen)) @ days.kw[chosen] if len(chosen) else None

    return by_profile(case, origins, profiler, case.windows(origins))


def moving_average(case: Case, origins: Ints) -> Floats:
    """The mean of the first five like days, then a tenth of the way to each later one."""
    return weighted_days(case, origins, lambda count: smoothing(count, _EMA_DAYS, _EMA_KEEP))


def exponential_smoothing(case: Case, origins: Ints) -> Floats:
    """From the first like day on, with α = 2 / (N + 1) for N days."""
    return weighted_days(case, origins, lambda count: smoothing(count, 1, 1 - 2 / (count + 1)))


def smoothing(count: int, initial: int, keep: float) -> Floats:
    """The weight of each day in a smoothing that starts from the mean of the `initial` ones.

    >>> smoothing(4, 2, 0.5).tolist()
    [0.125, 0.125, 0.25, 0.5]
    """
    initial = min(initial, count)
    later = (1 - keep) * keep ** np.arange(count - initial - 1, -1, -1.0)
    return np.concatenate([np.full(initial, keep ** (count - initial) / initial), later])


def same_as_yesterday(case: Case, origins: Ints) -> Floats:
    """The latest quiet load at the same time of day."""
    earlier = _same_time(case, origins, range(1, 15))
    latest = np.isnan(earlier).argmin(axis=0)
    return np.take_along_axis(earlier, latest[None], axis=0).squeeze(0)


def similar_day(case: Case, origins: Ints) -> Floats:
    """The mean at the same time on the same weekday, over the last four weeks that were quiet."""
    earlier = _same_time(case, origins, range(7, 57, 7))
    earlier[np.cumsum(~np.isnan(earlier), axis=0) > _SIMILAR_WEEKS] = np.nan
    return known_mean(earlier, axis=0)


def _same_time(case: Case, origins: Ints, lags: range) -> Floats:
    """By lag in local days, origin and step: the load then, if that was before the origin."""
    then = case.calendar.same_time(case.windows(origins), np.array(lags))
    return take(case.kw, np.where(then < origins[:, None], then, -1))
