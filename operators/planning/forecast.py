"""One home's load and PV for the coming day, and how wrong such forecasts have been."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from operators.core.arrays import Floats, known_mean, ratio, take

LoadMethod = Literal["same-as-yesterday", "similar-day"]
_LAGS = {"same-as-yesterday": [1], "similar-day": [7, 14, 21, 28]}
_PV_DAYS = 14


@dataclass(frozen=True)
class HomeForecast:
    """An entry for each interval of the day after the history, in kW.

    `errors` has a row for each earlier day: how much more room the home had than was forecast.
    """

    load_kw: Floats
    pv_kw: Floats
    errors: Floats

    @property
    def error_std_kw(self) -> Floats:
        return np.sqrt(known_mean(self.errors**2, axis=0))

    def chance_below(self, interval: int, error_kw: float) -> float:
        """The distribution of the error at one time of day, by a kernel density."""
        from scipy.stats import gaussian_kde

        errors = self.errors[:, interval][~np.isnan(self.errors[:, interval])]
        if np.ptp(errors) == 0:
            return float(errors[0] <= error_kw)
        return float(gaussian_kde(errors).integrate_box_1d(-np.inf, error_kw))


def forecast(
    load_kw: Floats, pv_kw: Floats, per_day: int, method: LoadMethod, sun_wm2: Floats | None = None
) -> HomeForecast:
    """`sun_wm2` runs a day further than the others. Without it, PV is taken to be as yesterday."""
    positions = np.arange(len(load_kw) + per_day)

    def earlier(series: Floats, days: list[int]) -> Floats:
        return np.array([take(series, positions - lag * per_day) for lag in days])

    def persisting(series: Floats, days: list[int]) -> Floats:
        """Where those days are missing, the mean of the last week serves."""
        own, week = (known_mean(earlier(series, lags), 0) for lags in (days, [*range(1, 8)]))
        return np.where(np.isnan(own), week, own)

    load = persisting(load_kw, _LAGS[method])
    pv = persisting(pv_kw, [1])
    if sun_wm2 is not None:
        # A slope for each time of day takes in the roof's tilt, direction and shade.
        days = [*range(1, _PV_DAYS + 1)]
        made = earlier(pv_kw, days)
        sun = earlier(sun_wm2, days)
        slope = ratio(known_mean(made * sun, 0), known_mean(sun * sun + 0 * made, 0), 0.0)
        pv = np.where(np.isnan(slope * sun_wm2), pv, slope * sun_wm2)
    errors = (load - pv)[:-per_day] - (load_kw - pv_kw)
    return HomeForecast(
        load[-per_day:], pv[-per_day:], errors[len(errors) % per_day :].reshape(-1, per_day)
    )
