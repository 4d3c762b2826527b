"""Baselines that regress the load on the weather and the calendar, and ignore recent load."""

import warnings

import numpy as np

from operators.baselines.case import Case
from operators.core.arrays import Floats, Ints, bridge, decayed_mean, known_mean, ratio

_BLOCKS = 10
_MOST_ROWS = 3000
# In days of imagined data. Barely felt, but it keeps a slope finite while the weather is still.
_SLOPE_PRIOR = 0.3


def per_slot(case: Case, origins: Ints, degree: int) -> Floats:
    """For each time of day, least squares on temperature over the earlier days of the same type."""
    days = case.calendar
    kw = days.by_day(case.kw)
    warmth = days.by_day(bridge(case.temperature_c))
    windows = case.windows(origins)
    if np.isnan(warmth).all():
        return np.full(windows.shape, np.nan)
    known = ~np.isnan(kw + warmth)
    centre = float(known_mean(warmth[known]))
    powers = np.nan_to_num(((warmth - centre) / 5)[..., None] ** np.arange(degree + 1))
    same_type = days.working == np.array([[False], [True]])
    x = powers * known[..., None] * same_type[:, :, None, None]
    # Sums up to each day, so that every window is fitted on the days before it alone.
    grams = np.cumsum(x[..., :, None] * x[..., None, :], axis=1)
    moments = np.cumsum(x * np.nan_to_num(kw)[..., None], axis=1)
    day = days.day[windows]
    time = days.time[windows]
    at = (days.working[day].astype(int), np.maximum(days.day[origins] - 1, 0)[:, None], time)
    prior = np.diag([1e-9, *[_SLOPE_PRIOR / 25] * degree])
    coefficients = np.linalg.solve(grams[at] + prior, moments[at][..., None])[..., 0]
    estimates = (coefficients * powers[day, time]).sum(axis=-1)
    return np.where(grams[at][..., 0, 0] > degree, estimates, np.nan)


def elastic_net(case: Case, origins: Ints) -> Floats:
    """The penalty is chosen by ten-fold cross-validation in blocks of time."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import enet_path

    rows = np.flatnonzero(~np.isnan(case.kw))
    rows = rows[:: len(rows) // _MOST_ROWS + 1]
    x = features(case)
    x = ratio(x - x[rows].mean(axis=0), x[rows].std(axis=0), 0.0)
    size = max(float(case.kw[rows].std()), 1e-9)
    edges = rows[np.arange(_BLOCKS) * len(rows) // _BLOCKS]

    def path(train: Ints) -> tuple[Floats, Floats]:
        centre = x[train].mean(axis=0)
        level = case.kw[train].mean()
        with warnings.catch_warnings(category=ConvergenceWarning, action="ignore"):
            penalties = np.geomspace(0.3, 0.001, 12)
            y = (case.kw[train] - level) / size
            slopes = size * enet_path(x[train] - centre, y, alphas=penalties, precompute=True)[1]
        return slopes, level - centre @ slopes

    # A window belongs to the block of its origin, so a block's model leaves out a window more.
    stops = [*edges[1:], len(x)]
    trains = (
        rows[(rows < a) | (rows >= b + case.length)] for a, b in zip(edges, stops, strict=True)
    )
    paths = [path(train if len(train) > 1 else rows) for train in trains] + [path(rows)]
    block = np.searchsorted(edges, rows, "right") - 1
    misses = sum(
        ((x[rows[block == n]] @ slopes + level - case.kw[rows[block == n], None]) ** 2).sum(axis=0)
        for n, (slopes, level) in enumerate(paths[:-1])
    )
    best = int(np.argmin(misses))
    fitted = np.array([x @ slopes[:, best] + level[best] for slopes, level in paths])
    model = np.append(np.maximum(np.searchsorted(edges, origins[:-1], "right") - 1, 0), _BLOCKS)
    return np.asarray(fitted[model[:, None], case.windows(origins)])


def features(case: Case, harmonics: int = 8) -> Floats:
    """Weather, free days, Fourier terms of the day and the week, and their interactions."""
    days = case.calendar
    warmth = bridge(case.temperature_c)
    lagged = [decayed_mean(warmth, hours * case.per_hour) for hours in (6, 24)]
    weather = np.nan_to_num(
        [warmth, *lagged, np.maximum(15 - warmth, 0), bridge(case.irradiance_wm2)]
    )
    free = (~days.working)[days.day].astype(np.float64)
    daily = _waves(days.time / case.per_day, harmonics)
    weekly = _waves((days.weekday[days.day] + days.time / case.per_day) / 7, 2)
    anomaly = weather[0] - weather[0].mean()
    parts = [
        weather,
        [free, days.holiday[days.day]],
        daily,
        weekly,
        daily * free,
        daily[:6] * anomaly,
    ]
    return np.vstack(parts).T


def _waves(phase: Floats, harmonics: int) -> Floats:
    angles = 2 * np.pi * np.outer(np.arange(1, harmonics + 1), phase)
    return np.stack([np.sin(angles), np.cos(angles)], axis=1).reshape(2 * harmonics, -1)
