"""Weighted means over other days, for each time of day."""

import numpy as np

from operators.baselines.carry_over import OTHER_TYPE_WEIGHT, USUAL_DAYS, carried_over
from operators.baselines.case import Case
from operators.core.arrays import Floats, ratio
from operators.core.windows import AFTER_DAYS


class OtherDays:
    """Over the days at least `least_lag` away. `kw` is the quiet load, with stale hours filled."""

    def __init__(self, case: Case, least_lag: int, both_sides: bool) -> None:
        self._calendar = case.calendar
        self.kw = carried_over(case)
        self._filled = ~np.isnan(case.calendar.by_day(self.kw))
        self._quiet = ~np.isnan(case.calendar.by_day(case.kw))
        days = np.arange(len(case.calendar.weekday))
        lag = days[:, None] - days
        self.lag = np.abs(lag)
        self._allowed = (self.lag >= least_lag) & (lag >= (-AFTER_DAYS if both_sides else 0))
        self._nearest = least_lag
        working = case.calendar.working
        self.same_type = working[:, None] == working
        self.usual_affinity = np.where(self.same_type, 1.0, OTHER_TYPE_WEIGHT)

    def mean(
        self, series: Floats, days: float, affinity: Floats | float = 1.0, filled: bool = True
    ) -> Floats:
        """Weights fall by a factor e every `days`, and are multiplied by `affinity`."""
        table = self._calendar.by_day(series)
        known = (self._filled if filled else self._quiet) & ~np.isnan(table)
        weights = self._allowed * np.exp(-(self.lag - self._nearest) / days) * affinity
        sums = weights @ np.where(known, table, 0.0)
        return self._calendar.by_interval(ratio(sums, weights @ known))

    def usual(self, series: Floats, filled: bool = True) -> Floats:
        return self.mean(series, USUAL_DAYS, self.usual_affinity, filled)

    def anomaly(self, series: Floats, filled: bool = True) -> Floats:
        """How a series differs from what it was on the days behind the usual load."""
        return series - self.usual(series, filled)
