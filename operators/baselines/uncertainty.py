"""Error bars for any baseline method, measured on the pool's own quiet windows."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from operators.baselines.case import Case, Method
from operators.baselines.novelty import novelty
from operators.baselines.profile import by_time_of_day
from operators.core.arrays import Floats, Ints, known_mean, ratio

CONFIDENCE = 0.95
# Five of each weekday, and still of the same season.
_CALIBRATION_DAYS = 35
_WARM_UP_DAYS = 3
# Fewer errors say too little of their own spread.
_LEAST_WINDOWS = 12
# Errors of windows closer together than this are too alike to count as separate evidence.
_INDEPENDENT_HOURS = 3


@dataclass(frozen=True)
class Fit:
    """A baseline for a window, with the same method's errors on quiet windows to judge it by."""

    kw: Floats
    scale: Floats  # the size of error to expect at each step
    errors: Floats  # a row for each quiet window
    scales: Floats
    level: float  # the quantile that gives `CONFIDENCE` from this many windows
    # By cause, the further half-width at each step where the past says little.
    novelty: dict[str, Floats]

    def band(self) -> Floats:
        """The half-width of the band at each step, in kW."""
        scores = np.abs(self.errors / self.scales)
        ranked = np.sort(scores, axis=0)  # NaN sorts last
        counts = (~np.isnan(scores)).sum(axis=0)
        rank = np.ceil(self.level * (counts - 1)).astype(np.int64)
        quantiles = ranked[rank, np.arange(len(counts))]
        if (thin := counts < _LEAST_WINDOWS).any():
            quantiles[thin] = np.nanquantile(scores, self.level)
        return np.asarray(np.hypot(quantiles * self.scale, self._further))

    def margin(self, weights: Floats) -> float:
        """The half-width of the interval for the weighted sum of the baseline's steps.

        Errors within a window are correlated, so the sum is calibrated as a whole.
        """
        steps = np.flatnonzero(weights)
        if not len(steps):
            return 0.0
        errors = self.errors[:, steps]
        scales = self.scales[:, steps]
        known = ~np.isnan(errors)
        sums = np.nan_to_num(errors) @ weights[steps]
        scores = np.abs(ratio(sums, np.where(known, scales, 0.0) @ weights[steps]))
        scores = scores[known.mean(axis=1) >= 0.75]
        # With too few whole windows, fall back on single steps, which are never tighter.
        if len(scores) < _LEAST_WINDOWS:
            scores = np.abs(self.errors / self.scales)[~np.isnan(self.errors)]
        measured = float(np.quantile(scores, self.level)) * float(self.scale @ weights)
        return float(np.hypot(measured, self._further @ weights))

    @property
    def _further(self) -> Floats:
        return np.sqrt(sum((one**2 for one in self.novelty.values()), np.zeros(len(self.kw))))


def fit(method: Method, case: Case) -> Fit | None:
    """Run a method on the case's window and on earlier quiet ones. None if it cannot be done."""
    if method.causal:
        case = case.causal()
    origins = np.append(quiet_origins(case), case.origin)
    if len(origins) <= _LEAST_WINDOWS:
        return None
    estimates = method.estimate(case, origins)
    errors = estimates - case.load(case.windows(origins))
    judged = ~np.isnan(errors[:, case.response]).all(axis=1)
    if np.isnan(estimates[-1]).any() or judged.sum() < _LEAST_WINDOWS:
        return None
    scales = _error_scales(case, origins, estimates, errors)
    hours = (case.response.stop - case.response.start) / case.per_hour
    independent = judged.sum() / max(hours, _INDEPENDENT_HOURS)
    level = min(CONFIDENCE * (1 + 1 / independent), 1.0)
    asked = slice(case.length - case.padding)
    kw = estimates[-1, asked]
    # Controls live through the same hour, weather and holiday as the pool.
    further = {} if method.uses_controls else novelty(case, kw)
    return Fit(kw, scales[-1, asked], errors[judged, asked], scales[judged, asked], level, further)


def quiet_origins(case: Case) -> Ints:
    """An origin an hour before the case's own, where the response's span was mostly quiet."""
    first = max(_WARM_UP_DAYS * case.per_day, case.origin - _CALIBRATION_DAYS * case.per_day)
    origins = np.arange(case.origin - case.length, first - 1, -case.per_hour)[::-1]
    quiet = ~np.isnan(case.load(case.windows(origins)[:, case.response]))
    return np.asarray(origins[~np.isnan(case.kw[origins - 1]) & (quiet.mean(axis=1) >= 0.75)])


def _error_scales(case: Case, origins: Ints, estimates: Floats, errors: Floats) -> Floats:
    """The size of error to expect, from the level of load and the time of day."""
    known = ~np.isnan(errors)
    size = np.abs(estimates)
    typical = max(float(known_mean(size.ravel())), 1e-6)
    by_level = np.sqrt(size / typical + 0.25)
    times = case.calendar.time[case.windows(origins)]
    misses = np.abs(errors / by_level)[known]
    by_time = by_time_of_day(case, times[known], misses, 1.5, 2 * case.length / case.per_hour)
    return np.asarray(by_level * by_time[times])


# Fits a method, given by name, to a case. The caller may cache the work, or defer it.
Fitter = Callable[[str, Case], Fit | None]
