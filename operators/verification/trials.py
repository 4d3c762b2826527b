"""A method tried on one window's evidence, and what coarser metering would hide of it."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from operators.baselines import fit_now
from operators.baselines.backtest import FLOOR, Coarse, Trial
from operators.core.arrays import Floats, known_mean
from operators.core.load import Load
from operators.core.rounding import rounded
from operators.verification.comparison import Comparison, compare, eta
from operators.verification.evidence import Evidence

_FLOOR_POINTS = 5


def trial(evidence: Evidence, method: str) -> Trial | None:
    load = evidence.load.kw
    if method == FLOOR:
        # It knows the load itself, so it shows about how much of the error is mere noise.
        side = _FLOOR_POINTS // 2
        around = slice(evidence.span.start - side, evidence.span.stop + side)
        series = Load.of(evidence.sums[:, around], evidence.grid).kw
        return Trial(known_mean(sliding_window_view(series, _FLOOR_POINTS)) - load, load)
    comparison = compare(evidence, method, fit_now)
    if comparison is None or (energy := comparison.energy(evidence.response)) is None:
        return None
    hours = len(load[evidence.response]) * evidence.grid.hours
    covered = energy.low <= 0 <= energy.high
    return Trial(comparison.baseline - load, load, covered, (energy.high - energy.value) / hours)


def coarsened(comparison: Comparison, minutes: int) -> Coarse:
    """`dip_kw` is the largest change in the response, and `peak_kw` in the rebound."""
    evidence = comparison.evidence
    activation = evidence.activation
    own = evidence.window
    size = minutes // evidence.grid.minutes
    if own.exact_end - own.exact_start < size:
        return Coarse(activation.id, minutes)
    block = np.arange(own.first, own.stop) // size - own.first // size

    def blocks(values: Floats) -> Floats:
        """Outside the window the load is taken to be at its baseline."""
        return np.asarray(np.bincount(block, np.nan_to_num(values)) / size)

    change = blocks(comparison.change)
    parts = blocks(own.requested())
    during = np.flatnonzero(parts)
    performance = comparison.performance() if size == 1 else None
    if size > 1 and activation.kw and activation.limit_kw is None:
        unseen = len(comparison.fit.kw) - len(block)
        bands = [comparison.fit.margin(np.pad(block == one, (unseen, 0)) / size) for one in during]
        excess = (activation.kw * parts - change)[during] - bands
        performance = eta(excess, evidence.settings.tolerance * activation.kw, parts[during])
    peak = rounded((-change[during[-1] + 1 :]).max(initial=0.0))
    return Coarse(activation.id, minutes, performance, rounded(change[during].max()), peak)
