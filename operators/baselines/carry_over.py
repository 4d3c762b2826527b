"""Keep an hour that is activated day after day up to date, from the hours on either side."""

import numpy as np

from operators.baselines.case import Case
from operators.core.arrays import Floats, Ints, known_mean, ratio, runs, take

# The usual load is a mean of earlier days, whose weights fall by a factor e in this many.
USUAL_DAYS = 8
# A working day says this much of a free one, and the other way round.
OTHER_TYPE_WEIGHT = 0.4
# Controls are other homes, and the hours around are other hours. Their mean errs less than either.
CONTROLS_SHARE = 0.5
# Shorter spans follow dusk better, but go wrong where a grid operator switches heating.
_SIDE_HOURS = 3
# With a quiet day among the last two, the hour is fresh enough as it is.
_STALE_DAYS = 2
_LAGS = np.arange(1, 29)
_LEVEL_FLOOR = 0.25


def size_for_change(kw: Floats) -> Floats:
    """A load near zero still changes by kW, so change is relative to it plus some of its mean."""
    return np.asarray(kw + _LEVEL_FLOOR * known_mean(kw))


def carried_over(case: Case) -> Floats:
    """The quiet load, with estimates in earlier windows at hours that are seldom quiet."""
    kw = case.kw.copy()
    hidden = (case.activated & np.isnan(kw))[: case.origin]
    side = _SIDE_HOURS * case.per_hour
    controls = case.control_load()
    activated = case.activated.astype(np.float64)
    for first, stop in runs(hidden):
        if side <= first and stop + side <= case.origin and stop - first <= case.per_day // 2:
            around = np.arange(first - side, stop + side)
            earlier = case.calendar.same_time(around, _LAGS)
            stale = take(activated, earlier[:_STALE_DAYS, side:-side])
            if np.nan_to_num(stale).mean() > 0.5:
                kw[first:stop] = _estimate(case, kw, controls, around, earlier, side)
    return kw


def _estimate(
    case: Case, kw: Floats, controls: Floats | None, around: Ints, earlier: Ints, side: int
) -> Floats | float:
    """The usual load, changed as much as that of the hours around it, and of the controls."""
    working = case.calendar.working[case.calendar.day]
    alike = np.where(working[earlier[:, side]] == working[around[side]], 1.0, OTHER_TYPE_WEIGHT)
    weights = np.where(
        np.isnan(take(kw, earlier)).any(axis=1), 0.0, alike * np.exp(-_LAGS / USUAL_DAYS)
    )
    if not weights.any():
        return np.nan

    def usual_of(series: Floats) -> tuple[Floats, Floats]:
        """With the size that a change from it is relative to."""
        past = take(series, earlier)
        usual = ratio(weights @ np.nan_to_num(past), weights @ ~np.isnan(past))
        return usual, size_for_change(np.abs(usual)) + 1e-9

    usual, size = usual_of(kw)
    sides = [slice(side), slice(-side, None)]
    changes = [known_mean((kw[around] - usual)[one]) / size[one].mean() for one in sides]
    change = np.interp(around, [around[one].mean() for one in sides], changes)
    if controls is not None:
        theirs, their_size = usual_of(controls)
        their_change = (controls[around] - theirs) / their_size
        change += CONTROLS_SHARE * np.nan_to_num(their_change - change)
    return np.asarray(usual + size * change)[side:-side]
