"""M1 to M5 of Ziras et al. (2019), which read the load on both sides of the window."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from operators.baselines import ridge
from operators.baselines.case import Case
from operators.baselines.regression import features
from operators.core.arrays import Floats, Ints, bridge, known_mean, ratio

# The lags reach the same time on both days before.
_ORDER_DAYS = 2
_AR_PRIOR_ROWS = 30
# Bounds the work at fine intervals, where a fit has hundreds of lags.
_MOST_AR_ROWS = 9000
# Quiet windows are hidden from STL in batches, each this many days apart, to bound its runs.
_BATCH_GAP_DAYS = 2.2
_MOST_BATCHES = 12


def m1(case: Case, origins: Ints) -> Floats:
    """A straight line between the intervals on either side."""
    return _line(case.kw, origins, case.length)


def m2(case: Case, origins: Ints) -> Floats:
    """An autoregression forwards and one backwards, each weighted by its nearness."""
    return Autoregression(case).both_ways(case.kw, origins)


def m3(case: Case, origins: Ints) -> Floats:
    """STL's trend and season."""
    return decomposed(case, origins)[0]


def m4(case: Case, origins: Ints) -> Floats:
    """STL, with M2 on its remainder."""
    return decomposed(case, origins)[1]


def m5(case: Case, origins: Ints) -> Floats:
    """STL, with a regression of its remainder on weather and calendar."""
    return decomposed(case, origins)[2]


def decomposed(case: Case, origins: Ints) -> list[Floats]:
    """M3, M4 and M5 together. Only some of the quiet windows get an estimate."""
    estimates = np.full((3, len(origins), case.length), np.nan)
    bounded = np.flatnonzero(~np.isnan(case.load(origins + case.length)))
    if not len(bounded) or bounded[-1] != len(origins) - 1:
        return list(estimates)
    x = features(case, harmonics=3)
    x -= x.mean(axis=0)
    model: Autoregression | None = None
    for batch in [bounded[-1:], *_batches(case, origins, bounded[:-1])]:
        windows = case.windows(origins[batch])
        kw = case.kw.copy()
        kw[windows] = np.nan
        smooth = _trend_and_season(case, kw)
        remainder = kw - smooth
        model = model or Autoregression(replace(case, kw=remainder))
        known = ~np.isnan(remainder)
        weights = np.ones(known.sum())
        folds = np.zeros(known.sum(), np.int64)
        slopes = ridge.cross_fit(x[known], remainder[known], weights, folds, case.per_day)[-1]
        extras = 0.0, model.both_ways(remainder, origins[batch]), x[windows] @ slopes
        for number, extra in enumerate(extras):
            estimates[number, batch] = smooth[windows] + extra
    return list(estimates)


@dataclass(frozen=True)
class Autoregression:
    """A stationary series has the same autoregression in both directions, so one model serves.

    That spares waiting for weeks of load after the window to train the backward one.
    """

    case: Case

    @property
    def _order(self) -> int:
        return _ORDER_DAYS * self.case.per_day

    @cached_property
    def _coefficients(self) -> Floats:
        case, order = self.case, self._order
        series = _filled(case, case.kw) - known_mean(case.kw)
        targets = order + np.flatnonzero(~np.isnan(case.kw[order:]))
        targets = targets[:: len(targets) // _MOST_AR_ROWS + 1]
        lags = series[targets[:, None] + np.arange(-order, 0)]
        folds = ridge.fold_of(case.calendar.day[targets])
        return ridge.cross_fit(lags, series[targets], np.ones(len(lags)), folds, _AR_PRIOR_ROWS)

    def both_ways(self, kw: Floats, origins: Ints) -> Floats:
        case = self.case
        order = self._order
        length = self.case.length
        level = float(known_mean(case.kw))
        series = np.pad(_filled(case, kw) - level, order)
        folds = ridge.fold_of(case.calendar.day[origins])
        rows = self._coefficients[np.where(origins == case.origin, ridge.ALL_FOLDS, folds)]
        forward = _forecast(series[origins[:, None] + np.arange(order)], rows, length)
        after = series[(origins + length + order)[:, None] + np.arange(order)]
        backward = _forecast(after[:, ::-1], rows, length)[:, ::-1]
        nearness = np.arange(1, length + 1) / (length + 1)
        bounded = ~np.isnan(case.load(origins + length))[:, None]
        return np.where(bounded, level + forward + nearness * (backward - forward), np.nan)


def _forecast(past: Floats, coefficients: Floats, length: int) -> Floats:
    order = past.shape[1]
    series = np.hstack([past, np.empty((len(past), length))])
    for step in range(length):
        series[:, order + step] = np.einsum(
            "ij,ij->i", series[:, step : order + step], coefficients
        )
    return series[:, order:]


def _line(kw: Floats, origins: Ints, length: int) -> Floats:
    before = bridge(kw)[origins - 1, None]
    after = kw[origins + length, None]
    return np.asarray(before + (after - before) * np.arange(1, length + 1) / (length + 1))


def _filled(case: Case, kw: Floats) -> Floats:
    """Gaps follow the mean day, along a line between their edges."""
    time, known = case.calendar.time, ~np.isnan(kw)
    sums, counts = (np.bincount(time[known], w, case.per_day) for w in (kw[known], None))
    usual = bridge(ratio(sums, counts))[time]
    return usual + bridge(kw - usual)


def _trend_and_season(case: Case, kw: Floats) -> Floats:
    """A weekly season once there are three weeks to take it from, and until then a daily one."""
    from statsmodels.tsa.seasonal import STL

    period = case.per_day * (7 if len(kw) >= 21 * case.per_day else 1)
    jump = period // 10
    stl = STL(_filled(case, kw), period, seasonal_deg=0, trend_jump=jump, low_pass_jump=jump)
    parts = stl.fit(inner_iter=2)
    return np.asarray(parts.trend + parts.seasonal)


def _batches(case: Case, origins: Ints, rows: Ints) -> list[Ints]:
    gap = int(_BATCH_GAP_DAYS * case.per_day) + case.length
    phase = (case.origin - origins[rows]) % (gap - gap % case.per_hour)
    phases = np.unique(phase)
    return [rows[phase == one] for one in phases[:: len(phases) // _MOST_BATCHES + 1]]
