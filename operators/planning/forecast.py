"""One home's load and PV for the coming day, and how wrong such forecasts have been."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from operators.core.arrays import Floats, known_mean
from operators.planning.pv import PvMethod, Roof, persisting
from schemas.inputs import ERROR_LEVELS

LoadMethod = Literal["same-as-yesterday", "similar-day"]
_LAGS = {"same-as-yesterday": [1], "similar-day": [7, 14, 21, 28]}
# The network is not trained on so many last days, which then show its error.
_HELD_OUT_DAYS = 28
LEAST_LSTM_DAYS = 2 * _HELD_OUT_DAYS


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

    def error_quantiles_kw(self, interval: int) -> list[float]:
        """Those of a kernel density of the error at one time of day, at `ERROR_LEVELS`."""
        from scipy.optimize import brentq
        from scipy.stats import gaussian_kde

        errors = self.errors[:, interval][~np.isnan(self.errors[:, interval])]
        if (spread := np.ptp(errors)) < 1e-9:
            return [float(errors[0])] * len(ERROR_LEVELS)
        density = gaussian_kde(errors)

        def beyond(kw: float, level: float) -> float:
            return float(density.integrate_box_1d(-np.inf, kw)) - level

        span = errors.min() - 3 * spread, errors.max() + 3 * spread
        return [brentq(beyond, *span, args=(level,)) for level in ERROR_LEVELS]


def forecast(
    load_kw: Floats,
    pv_kw: Floats,
    per_day: int,
    method: LoadMethod,
    sun_wm2: Floats | None = None,
    warmth_c: Floats | None = None,
    pv_method: PvMethod = "slope",
) -> HomeForecast:
    """The history is of whole days, and the weather runs a day further.

    Without `sun_wm2`, PV is taken to be as yesterday.
    """
    length = len(load_kw) + per_day
    load = persisting(load_kw, length, per_day, _LAGS[method])
    sun, warmth = (np.full(length, np.nan) if one is None else one for one in (sun_wm2, warmth_c))
    roof = Roof(pv_kw, sun, warmth, per_day)
    trained = len(load_kw) // per_day - _HELD_OUT_DAYS if pv_method == "lstm" else 0
    pv = roof.lstm(trained) if trained > 0 else roof.slope
    errors = ((load - pv)[:-per_day] - (load_kw - pv_kw)).reshape(-1, per_day)
    return HomeForecast(load[-per_day:], pv[-per_day:], errors[max(trained, 0) :])
