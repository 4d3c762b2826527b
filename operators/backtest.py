"""How well baseline methods do on a pool's quiet windows, and what coarser metering would hide."""

from dataclasses import dataclass

import numpy as np
from msgspec import Struct
from numpy.lib.stride_tricks import sliding_window_view

from operators.arrays import Floats, known_mean, ratio
from operators.baselines import METHODS
from operators.comparison import Comparison, eta, rounded, rounded_or_none
from operators.evidence import Evidence
from operators.load import Z95, Load
from operators.uncertainty import fit

FLOOR = "moving-average floor"
_FLOOR_POINTS = 5
# A response this many margins large is proved four times in five.
_FOUR_IN_FIVE = (Z95 + 0.84) / Z95


@dataclass(frozen=True)
class Trial:
    """One method on one quiet window. Errors are the baseline less the load."""

    error_kw: Floats
    load_kw: Floats
    covered: bool | None = None
    margin_kw: float = np.nan


class Score(Struct, frozen=True):
    """`provable_kw` is the least mean response that is proved four times in five."""

    method: str
    windows: int
    rmse_kw: float
    mae_kw: float
    bias_kw: float
    mape: float | None
    error_p5_kw: float
    error_p50_kw: float
    error_p95_kw: float
    coverage: float | None
    provable_kw: float | None
    rmse_by_step_kw: list[float | None]


class Coarse(Struct, frozen=True):
    """An activation as meters of `minutes` would show it. Null where they are too coarse for it."""

    activation: str
    minutes: int
    performance: float | None = None
    dip_kw: float | None = None
    peak_kw: float | None = None


def compare(evidence: Evidence, method: str) -> Comparison | None:
    found = fit(METHODS[method], evidence.case(METHODS[method])) if evidence.has_history else None
    return None if found is None else Comparison(evidence, found)


def trial(evidence: Evidence, method: str) -> Trial | None:
    load = evidence.load.kw
    if method == FLOOR:
        # It knows the load itself, so it shows about how much of the error is mere noise.
        side = _FLOOR_POINTS // 2
        around = slice(evidence.span.start - side, evidence.span.stop + side)
        series = Load.of(evidence.sums[:, around], evidence.grid).kw
        return Trial(known_mean(sliding_window_view(series, _FLOOR_POINTS)) - load, load)
    comparison = compare(evidence, method)
    if comparison is None or (energy := comparison.energy(evidence.response)) is None:
        return None
    hours = len(load[evidence.response]) * evidence.grid.hours
    covered = energy.low <= 0 <= energy.high
    return Trial(comparison.baseline - load, load, covered, (energy.high - energy.value) / hours)


def score(method: str, trials: list[Trial]) -> Score:
    by_window = np.array([one.error_kw for one in trials])
    known = ~np.isnan(by_window)
    errors, loads = by_window[known], np.array([one.load_kw for one in trials])[known]
    judged = [one.covered for one in trials if one.covered is not None]
    low, middle, high = map(rounded, np.quantile(errors, [0.05, 0.5, 0.95]))
    return Score(
        method=method,
        windows=len(trials),
        rmse_kw=rounded(np.sqrt(np.mean(errors**2))),
        mae_kw=rounded(np.mean(np.abs(errors))),
        bias_kw=rounded(np.mean(errors)),
        mape=rounded_or_none(float(known_mean(np.abs(ratio(errors, loads))))),
        error_p5_kw=low,
        error_p50_kw=middle,
        error_p95_kw=high,
        coverage=rounded(np.mean(judged)) if judged else None,
        provable_kw=rounded_or_none(
            _FOUR_IN_FIVE * float(np.median([t.margin_kw for t in trials]))
        ),
        rmse_by_step_kw=list(map(rounded_or_none, np.sqrt(known_mean(by_window**2, 0)).tolist())),
    )


def coarsened(comparison: Comparison, minutes: int) -> Coarse:
    """`dip_kw` is the largest change in the response, and `peak_kw` in the rebound."""
    evidence = comparison.evidence
    activation, own, size = evidence.activation, evidence.window, minutes // evidence.grid.minutes
    if own.exact_end - own.exact_start < size:
        return Coarse(activation.id, minutes)
    block = np.arange(own.first, own.stop) // size - own.first // size

    def blocks(values: Floats) -> Floats:
        """Outside the window the load is taken to be at its baseline."""
        return np.asarray(np.bincount(block, np.nan_to_num(values)) / size)

    change, parts = blocks(comparison.change), blocks(own.requested())
    during = np.flatnonzero(parts)
    performance = comparison.performance() if size == 1 else None
    if size > 1 and activation.kw and activation.limit_kw is None:
        unseen = len(comparison.fit.kw) - len(block)
        bands = [comparison.fit.margin(np.pad(block == one, (unseen, 0)) / size) for one in during]
        excess = (activation.kw * parts - change)[during] - bands
        performance = eta(excess, evidence.settings.tolerance * activation.kw, parts[during])
    peak = rounded((-change[during[-1] + 1 :]).max(initial=0.0))
    return Coarse(activation.id, minutes, performance, rounded(change[during].max()), peak)
