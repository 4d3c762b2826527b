"""The always-on expected load of a pool, and drift away from it."""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass
from math import isnan

from operators.core.load import Z95

LEARNING_DAYS = 14
# Before that, too little is known of each time of day to expect anything.
_WARM_UP_DAYS = 2
_LEVEL_HOURS = 6
# After a drift, no other is told while the level, which has as long a memory, catches up.
_QUIET_HOURS = 6
# The median of a normal error's size, in standard deviations.
_MEDIAN_DEVIATIONS = 0.6745
# Misses count up to so many standard deviations: in what is learnt, and towards a drift.
_MOST_LEARNT, _MOST_COUNTED = 2.0, 8.0
# A drift is what misses exceed the first by, summed until it reaches the second. Finer intervals
# are noisier and more alike, so each further one in an hour adds the third.
_DRIFT_SLACK, _DRIFT_SUM, _DRIFT_SUM_FINER = 2.0, 3.0, 5.0


@dataclass(frozen=True, slots=True)
class Moment:
    time: int  # intervals since local midnight
    working: bool
    temperature_c: float  # NaN if unknown


class ExpectedLoad:
    """A profile for each type of day, corrected by the last hours' level and the temperature.

    It works in kW for each household, so that it carries over a change of membership. Call `get`
    for every interval, and then `update` for those that were quiet.
    """

    def __init__(self, per_day: int) -> None:
        from river import drift, linear_model, optim, stats

        def fading(factor: float) -> defaultdict[object, stats.EWMean]:
            return defaultdict(lambda: stats.EWMean(factor))

        self._per_day = per_day
        per_hour = per_day / 24
        self._profile = fading(0.2)
        self._temperature = fading(0.2)
        self._level = stats.EWMean(1 / (_LEVEL_HOURS * per_hour))
        self._size = stats.EWMean(1 / (3 * per_day))
        self._correction = linear_model.LinearRegression(optim.SGD(0.1 / per_hour), intercept_lr=0)
        self._error = stats.RollingQuantile(0.95, 7 * per_day)
        self._median_error = stats.RollingQuantile(0.5, 7 * per_day)
        threshold = _DRIFT_SUM + _DRIFT_SUM_FINER * (per_hour - 1)
        self._drift = drift.PageHinkley(1, delta=_DRIFT_SLACK, threshold=threshold, alpha=1.0)
        self._learnt = self._silenced = 0
        self._last: tuple[Moment, float, dict[Hashable, float], float, float] | None = None

    def get(self, moment: Moment) -> tuple[float, float] | None:
        """The expected load and the half-width of its band. None while too little is learnt."""
        keys = ((moment.working, moment.time), (not moment.working, moment.time))
        known = [key for key in keys if key in self._profile]
        if not known:
            self._last = None
            return None
        usual = self._profile[known[0]].get()
        size = max(self._size.get(), 1e-9)
        warmth = moment.temperature_c
        if known[0] in self._temperature and not isnan(warmth):
            anomaly = (warmth - self._temperature[known[0]].get()) / 10
        else:
            anomaly = 0.0
        features: dict[Hashable, float] = {
            "level": self._level.get(),
            "warmth": _clipped(anomaly, 2.0),
        }
        kw = usual + size * (features["level"] + self._correction.predict_one(features))
        scale = (size * (abs(usual) + size / 4)) ** 0.5
        self._last = (moment, usual, features, kw, scale)
        if self._learnt < _WARM_UP_DAYS * self._per_day:
            return None
        return kw, scale * max(self._error.get() or 0.0, 1e-3)

    def update(self, moment: Moment, kw: float) -> bool:
        """Learn a quiet interval. Returns whether it completes a drift from what was expected.

        An event that nobody announced is among these. So misses are judged by their median, and
        are learnt only in part, or the model would come to expect the next such event.
        """
        drifted = False
        if self._last is not None and self._last[0] is moment:
            _, usual, features, expected, scale = self._last
            deviation = scale * max(self._median_error.get() or 0.0, 1e-3) / _MEDIAN_DEVIATIONS
            score = (kw - expected) / deviation
            self._error.update(abs(kw - expected) / scale)
            self._median_error.update(abs(kw - expected) / scale)
            if self._learnt > _WARM_UP_DAYS * self._per_day:
                kw = expected + deviation * _clipped(score, _MOST_LEARNT)
            self._learnt += 1
            self._silenced -= 1
            if self._learnt > 2 * _WARM_UP_DAYS * self._per_day:
                self._drift.update(_clipped(score, _MOST_COUNTED))
                drifted = self._drift.drift_detected and self._silenced < 0 and abs(score) > Z95
            miss = _clipped((kw - usual) / max(self._size.get(), 1e-9), 3.0)
            self._correction.learn_one(features, miss - features["level"])
            self._level.update(miss)
        self._size.update(abs(kw))
        self._profile[moment.working, moment.time].update(kw)
        if not isnan(moment.temperature_c):
            self._temperature[moment.working, moment.time].update(moment.temperature_c)
        if drifted:
            self.silence(_QUIET_HOURS)
        return drifted

    def silence(self, hours: int) -> None:
        """Report no drift for a while."""
        self._silenced = max(self._silenced, hours * self._per_day // 24)


def _clipped(value: float, most: float) -> float:
    return max(-most, min(value, most))
