"""Forecasts of a roof's PV. Each interval's uses its day's weather, and the days before it."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from operators.core.arrays import Floats, decayed_sum, known_mean, ratio, take

PvMethod = Literal["slope", "lstm"]
_RECENT_DAYS = range(1, 15)
# Cloud can add to a clear sky, and a ratio of two small figures to anything.
_MOST_RATIO = 2.0
# A dull day that is colder than this may have left snow.
_SNOW_C = 4.0
# The roof's state shows in about so many of its last hours in the sun.
_STATE_HOURS = 3


def earlier(series: Floats, length: int, per_day: int, days: Iterable[int]) -> Floats:
    """For each of `length` intervals, the series so many days before; a row for each lag."""
    return np.array([take(series, np.arange(length) - lag * per_day) for lag in days])


def persisting(series: Floats, length: int, per_day: int, days: Iterable[int]) -> Floats:
    """Their mean. Where those days are missing, that of the last week serves."""
    own, week = (
        known_mean(earlier(series, length, per_day, one), 0) for one in (days, range(1, 8))
    )
    return np.where(np.isnan(own), week, own)


@dataclass(frozen=True)
class Roof:
    """The weather covers whole days, and may run further than `kw`. NaN is unknown."""

    kw: Floats
    sun_wm2: Floats
    warmth_c: Floats
    per_day: int

    @cached_property
    def yesterday(self) -> Floats:
        return persisting(self.kw, len(self.sun_wm2), self.per_day, [1])

    @cached_property
    def slope(self) -> Floats:
        """On irradiance, by time of day, which takes in the roof's tilt, direction and shade."""
        made, sun = self._recent(self.kw), self._recent(self.sun_wm2)
        slope = ratio(known_mean(made * sun, 0), known_mean(sun * sun + 0 * made, 0), 0.0)
        return np.where(np.isnan(slope * self.sun_wm2), self.yesterday, slope * self.sun_wm2)

    def lstm(self, training_days: int, seed: int = 0) -> Floats:
        """The slope's forecast, corrected by a network that is trained on the first days."""
        from operators.planning.lstm import Lstm

        blind = np.isnan(self.sun_wm2)
        misses = self._by_day(np.where(blind, np.nan, self._metered - self.slope))
        days = np.flatnonzero(~np.isnan(misses[:training_days]).all(axis=1))
        sunny = self._by_day(self.sun_wm2) > 0
        size_kw = float(np.nan_to_num(self._by_day(self._metered)[days]).max(initial=0.0))
        if not (size_kw and (lit := sunny[days].any(axis=0)).any()):
            return self.slope
        inputs = self._inputs()[:, lit]
        # To about the range in which a cell responds.
        inputs = ratio(inputs - inputs[days].mean((0, 1)), 1.5 * inputs[days].std((0, 1)), 0.0)
        network = Lstm.fit(inputs[days], misses[days][:, lit] / size_kw, seed)
        corrections = np.zeros(sunny.shape)
        corrections[:, lit] = size_kw * network(inputs)
        return np.maximum(self.slope + (corrections * sunny).ravel(), 0.0)

    @property
    def _metered(self) -> Floats:
        return take(self.kw, np.arange(len(self.sun_wm2)))

    def _recent(self, series: Floats) -> Floats:
        return earlier(series, len(self.sun_wm2), self.per_day, _RECENT_DAYS)

    def _by_day(self, series: Floats) -> Floats:
        return series.reshape(-1, self.per_day)

    def _inputs(self) -> Floats:
        """By day, interval and feature. The best of the last days stands in for a clear sky."""
        sun = np.nan_to_num(self.sun_wm2)
        clear_sun, clear_kw = (np.nan_to_num(self._recent(one)).max(0) for one in (sun, self.kw))
        clearness = np.minimum(ratio(sun, clear_sun, 0.0), _MOST_RATIO)
        angle = 2 * np.pi * np.arange(len(sun)) / self.per_day
        of_interval = [
            *(sun, np.append(sun[1:], 0.0), self.warmth_c, np.cos(angle), np.sin(angle)),
            *(self.slope, clear_sun, clearness, *(clear_kw * clearness**n for n in range(3))),
        ]
        day_clearness = ratio(self._by_day(sun).sum(1), self._by_day(clear_sun).sum(1), 1.0)
        day_warmth = known_mean(self._by_day(self.warmth_c))
        snowed = np.maximum(1 - day_clearness, 0.0) * (day_warmth < _SNOW_C)
        of_day = [
            *(np.minimum(day_clearness, _MOST_RATIO), day_warmth),
            *(np.append(0.0, snowed[:-1]), np.append(1.0, self._state()[:-1])),
        ]
        table = np.column_stack([*of_interval, *(one.repeat(self.per_day) for one in of_day)])
        return np.asarray(np.nan_to_num(table).reshape(len(snowed), self.per_day, -1))

    def _state(self) -> Floats:
        """At the end of each day, what it last made as a share of the slope's forecast."""
        pair = np.array([self._metered, self.slope])
        steps = _STATE_HOURS * self.per_day / 24
        made, expected = (decayed_sum(one + 0 * pair.sum(axis=0), steps) for one in pair)
        return np.minimum(self._by_day(ratio(made, expected, 1.0))[:, -1], _MOST_RATIO)
