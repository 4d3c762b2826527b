"""The figures of a pool's closed intervals that follow from its sums alone.

For one interval numpy's calls cost far more than their arithmetic. So pools are taken together.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from operators.core.arrays import Bools, Floats, Ints, known_mean, ratio
from operators.core.columns import Column
from operators.core.grid import Grid
from operators.core.load import Load
from operators.pools.state.clock import LEAST_LIVE_SHARE
from operators.verification.screening import unusual

# A lower coverage is steady if it is this near its highest in so long. A short outage never is.
_STEADY_SHARE, _STEADY_HOURS = 0.9, 3
# A fault can last one interval longer than its cause, and is new if the interval before had none.
_FAULT_REACH = 2


@dataclass(slots=True)
class ClosedFigures:
    """An entry for each interval, but `sums` begin a day earlier."""

    sums: Ints
    load: Load  # of the members that have ever reported
    coverage: list[float]  # of those
    steady: list[bool]  # whether for hours just the meters that report at once have reported
    shown: list[list[float]]  # kW, coverage and members, as a record has them
    rolling: list[list[float]]  # the mean and the peak kW over 1 h, and over 24 h
    unusual: bool  # whether any may be faulty


def series_of(each: Sequence[Ints], grid: Grid) -> list[ClosedFigures]:
    """`each` pool's sums are of the same slots, and of the day before them."""
    per_day = grid.per_day
    sums = np.stack(each, axis=1)
    whole = Load.of_started(sums, grid)
    coverage = whole.coverage
    load = whole[:, per_day:]
    members = sums[Column.MEMBERS, :, per_day:]
    shown = np.stack([load.kw, ratio(load.measuring, members, 0.0), members], axis=-1).round(3)
    figures = zip(
        coverage[:, per_day:].tolist(),
        _steady(coverage, grid).tolist(),
        shown.tolist(),
        _rolling(whole.kw, grid).tolist(),
        unusual(sums[..., per_day - _FAULT_REACH :]).max(axis=-1).tolist(),
        strict=True,
    )
    return [ClosedFigures(each[at], load[at], *own) for at, own in enumerate(figures)]


def _steady(coverage: Floats, grid: Grid) -> Bools:
    length = _STEADY_HOURS * grid.per_hour
    own = coverage[:, grid.per_day :]
    hours = sliding_window_view(coverage[:, grid.per_day - length :], length + 1, axis=-1)
    return np.asarray((own >= LEAST_LIVE_SHARE) & (own >= _STEADY_SHARE * hours.max(axis=-1)))


def _rolling(kw: Floats, grid: Grid) -> Floats:
    day = sliding_window_view(kw[:, 1:], grid.per_day, axis=-1)
    spans = day[..., -grid.per_hour :], day
    figures = [f for span in spans for f in (known_mean(span), np.fmax.reduce(span, axis=-1))]
    return np.stack(figures, axis=-1)
