"""`online`, the default baseline, and its two-sided form.

A profile gives the load to expect from other days and the weather. A ridge regression for each
step of the window then corrects it by how the load has run against that profile lately, and
by how a control pool runs against its own, if one is set.
"""

from dataclasses import replace

import numpy as np

from operators.baselines import ridge
from operators.baselines.case import Case
from operators.baselines.profile import Profile, blur, profile
from operators.core.arrays import Floats, Ints, decayed_sum, ratio

# Of recent errors, from the last interval alone to over a day, so that a fit can weigh each.
_MEMORY_HOURS = (0.02, 0.5, 2, 8, 36)
_CONTROL_MEMORY_HOURS = (0.02, 1)
# Pulls the coefficients towards zero, in hours of imagined data.
_PRIOR_HOURS = 60
# Earlier windows that open within this of the case's time of day count as like it.
_ALIKE_HOURS = 3
_CLEARLY = 2.5  # standard errors
# Bounds the work for long windows and fine intervals, where neighbouring rows say much the same.
_TRAINING_CELLS = 100_000


def online(case: Case, origins: Ints) -> Floats:
    return _estimate(case, origins, both_sides=False)


def online_two_sided(case: Case, origins: Ints) -> Floats:
    return _estimate(case, origins, both_sides=True)


def _estimate(case: Case, origins: Ints, both_sides: bool) -> Floats:
    expected, drivers = _expectation(case, 1, both_sides)
    residual, fold = expected.residual, expected.fold
    trust = expected.noise**-0.5
    state = _state(case, residual * trust, both_sides)
    theirs = _control_residual(case)
    asked_state = state[origins]
    asked_state[-1] = _state(case, expected.fitted_residual * trust, both_sides)[case.origin]
    asked_fold = np.append(fold[origins[:-1]], ridge.ALL_FOLDS)

    starts = np.arange(1, len(residual) - case.length)
    starts = starts[~np.isnan(residual[starts - 1])]
    asked_state[-1] -= _anticipation(case, state, starts)
    if both_sides:
        starts = starts[~np.isnan(residual[starts + case.length])]
    stride = 1 + len(starts) // max(_TRAINING_CELLS // case.length, 1000)
    starts = starts[::stride]

    estimates = np.empty((len(origins), case.length))
    lag = 1
    for step in range(case.length):
        # A profile blurs over half a day, and must not reach back into the window itself.
        if step + case.per_day // 2 >= lag * case.per_day:
            lag += 1
            expected, drivers = _expectation(case, lag, both_sides)
        known = starts[~np.isnan(expected.residual[starts + step])]
        targets = known + step
        asked = origins + step
        coefficients = ridge.cross_fit(
            np.hstack([state[known], drivers[targets], _of_controls(theirs, known, step)]),
            expected.residual[targets],
            expected.weight[targets],
            fold[known],
            _PRIOR_HOURS * case.per_hour / stride,
        )
        features = np.hstack([asked_state, drivers[asked], _of_controls(theirs, origins, step)])
        correction = ridge.predict(features, coefficients, asked_fold)
        estimates[:, step] = expected.kw[asked] + expected.scale[asked] * correction
    return estimates


def _expectation(case: Case, lag: int, both_sides: bool) -> tuple[Profile, Floats]:
    """The profile from earlier days, and what else is known about each interval."""
    expected = profile(case, lag, both_sides=False)
    if not both_sides:
        return expected, expected.echoes
    clear = max(lag, 1 + (case.length + case.per_day // 2) // case.per_day)
    news = (profile(case, clear, both_sides=True).kw - expected.kw) / expected.scale
    hourly, daily = (blur(news, hours * case.per_hour) for hours in (0.75, 4))
    return expected, np.column_stack([expected.echoes, news - hourly, hourly - daily, daily])


def _control_residual(case: Case) -> Floats:
    """How the controls ran against their own profile, under a few memories: a column for each.

    There are none unless the controls are known throughout the window.
    """
    load = case.control_load()
    if load is None or np.isnan(load[case.origin :][: case.length - case.padding]).any():
        return np.zeros((len(case.kw), 0))
    alone = replace(case, kw=load, controls=None, activated=np.zeros(len(load), np.bool_))
    residual = profile(alone, 1, both_sides=False).residual
    return np.array([decayed_sum(residual, h * case.per_hour) for h in _CONTROL_MEMORY_HOURS]).T


def _of_controls(theirs: Floats, origins: Ints, step: int) -> Floats:
    """At that step, and at the origin, by when the pool's own load had shown the same."""
    return np.hstack([theirs[origins + step], theirs[origins - 1]])


def _anticipation(case: Case, state: Floats, starts: Ints) -> Floats:
    """How the load stood out before earlier activations at this time of day, if clearly so.

    A pool that always pre-heats for longer than it declares would otherwise lift its own baseline.
    """
    openings = np.flatnonzero(np.diff(case.activated[: case.origin].astype(np.int8)) > 0) + 1
    apart = np.abs(case.calendar.time[openings] - case.calendar.time[case.origin])
    alike = np.minimum(apart, case.per_day - apart) <= _ALIKE_HOURS * case.per_hour
    openings = np.intersect1d(openings[alike], starts)
    if len(openings) < 2:
        return np.zeros(state.shape[1])
    mean = state[openings].mean(axis=0)
    error = state[starts].std(axis=0) / np.sqrt(len(openings))
    return np.asarray(mean * np.maximum(1 - ratio(_CLEARLY * error, mean, 1.0) ** 2, 0.0))


def _state(case: Case, residual: Floats, both_sides: bool) -> Floats:
    """For a window at each position, how the load ran against the profile next to it."""

    def memory(series: Floats, spans: tuple[float, ...]) -> Floats:
        return np.array([decayed_sum(series, hours * case.per_hour) for hours in spans]).T

    before = np.roll(memory(residual, _MEMORY_HOURS), 1, axis=0)
    if not both_sides:
        return before
    # The longest memory would reach the next day, whose profile holds the window's own load.
    after = memory(residual[::-1], _MEMORY_HOURS[:-1])[::-1]
    return np.hstack([before, np.roll(after, -case.length, axis=0)])
