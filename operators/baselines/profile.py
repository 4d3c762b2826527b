"""The load to expect from other days and the weather: the first half of `online`."""

from dataclasses import dataclass

import numpy as np

from operators.baselines import ridge, weather
from operators.baselines.case import Case
from operators.baselines.other_days import OtherDays
from operators.core.arrays import Floats, Ints, bridge, decayed_sum, known_mean

_OUTLIER = 2.5  # mean absolute misses
# Priors, in hours of imagined data (see `ridge.cross_fit`).
_SHAPE_PRIOR_HOURS = 375
_WEATHER_PRIOR_HOURS = 25.0
# Floors, in hours of the feature squared. A history that barely touches a cooling threshold, or
# in which dusk hardly moves, must not give a steep slope.
_COOLING_FLOOR = 2.5
_DARKNESS_FLOOR = 0.02


@dataclass(frozen=True)
class Profile:
    """An expected load for every interval. All but `kw` are in units of `scale`."""

    kw: Floats
    scale: Floats
    residual: Floats  # out of sample
    fitted_residual: Floats  # by the coefficients that give `kw` in the case's own window
    echoes: Floats  # how earlier days missed at this time of day; a column a time scale
    noise: Floats  # how unruly the time of day is, about 1 on average
    weight: Floats
    fold: Ints


def profile(case: Case, least_lag: int, both_sides: bool) -> Profile:
    """Start from a mean of recent days, and regress its miss on other means and the weather."""
    days = OtherDays(case, least_lag, both_sides)
    usual = days.usual(days.kw)
    trainable = ~np.isnan(usual - case.kw) & (case.calendar.day >= 2)
    usual = bridge(usual)
    typical = max(float(np.nan_to_num(known_mean(np.abs(case.kw)))), 1e-6)
    scale = typical * (blur(np.abs(usual), case.per_hour / 2) / typical + 0.1) ** 0.7
    miss = np.where(trainable, (case.kw - usual) / scale, np.nan)

    features, prior, floor = _features(case, days, usual, scale, typical)

    age_days = np.abs(case.origin - np.arange(len(usual))) / case.per_day
    weight = np.exp(-age_days / 60) * np.minimum(case.calendar.day / 7, 1.0)
    fold = np.where(trainable, ridge.fold_of(case.calendar.day), ridge.ALL_FOLDS)
    # The second half of the method follows slow misses, so fit here on what it cannot follow.
    fast = _innovation(np.vstack([features * trainable, miss]), 12 * case.per_hour, 0.9)
    size = np.abs(np.nan_to_num(fast[-1]))
    noise = by_time_of_day(case, case.calendar.time[trainable], size[trainable], 0.5, 3)
    typical_size = max(float(size.sum()) / max(int(trainable.sum()), 1), 1e-12)
    noise = noise[case.calendar.time] / typical_size
    # Unruly hours count for less, and so does any one interval that is far out of line.
    weight *= _OUTLIER / np.maximum(size / noise / typical_size, _OUTLIER) / noise
    coefficients = ridge.cross_fit(
        fast[:-1, trainable].T,
        fast[-1, trainable],
        weight[trainable],
        fold[trainable],
        prior,
        floor,
    )
    explained = ridge.predict(features.T, coefficients, fold)
    residual = miss - explained

    surprise = _innovation(residual, 0.7 * case.per_hour, 1.0)
    echoes = [np.nan_to_num(days.mean(surprise, span)) for span in (1, 4, 15)]
    echoes += [blur(echo, case.per_hour) for echo in echoes]
    fitted = miss - coefficients[ridge.ALL_FOLDS] @ features
    kw = usual + scale * explained
    return Profile(kw, scale, residual, fitted, np.array(echoes).T, noise, weight, fold)


def blur(series: Floats, steps: float) -> Floats:
    from scipy.ndimage import gaussian_filter1d

    return np.asarray(gaussian_filter1d(series, steps, truncate=2.0))


def by_time_of_day(case: Case, times: Ints, sizes: Floats, hours: float, prior: float) -> Floats:
    """The mean of `sizes` at each time of day, smoothed over `hours`, and never zero.

    `prior` imagined values of the overall mean keep a thinly seen time from looking too certain.
    """
    from scipy.ndimage import gaussian_filter1d

    def round_the_clock(values: Floats | None) -> Floats:
        sums = np.bincount(times, values, case.per_day).astype(np.float64)
        return np.asarray(gaussian_filter1d(sums, hours * case.per_hour, mode="wrap"))

    overall = max(float(sizes.sum()) / max(len(sizes), 1), 1e-12)
    return (round_the_clock(sizes) + prior * overall) / (round_the_clock(None) + prior)


def _innovation(series: Floats, steps: float, share: float) -> Floats:
    return series - share * np.roll(decayed_sum(series, steps), 1, axis=-1)


def _features(
    case: Case, days: OtherDays, usual: Floats, scale: Floats, typical: float
) -> tuple[Floats, Floats, Floats]:
    """A row for each feature, and each one's prior and floor for `ridge.cross_fit`."""
    warmth = weather.anomalies(case, days)
    daily = 2 * np.pi * case.calendar.time / case.per_day
    by_hour = [wave(daily) * warmth[which] for wave in (np.sin, np.cos) for which in (0, 2)]
    # Cooling adds the same kW whatever else the homes use, or their roofs make.
    cooling = [one * typical / scale for one in weather.cooling_anomalies(case, days)]
    groups = [
        (_shape_features(case, days, usual, scale) + by_hour, _SHAPE_PRIOR_HOURS, 0.0),
        (warmth, _WEATHER_PRIOR_HOURS, 0.0),
        (cooling, _WEATHER_PRIOR_HOURS, _COOLING_FLOOR),
        (weather.darkness_anomalies(case, days), _WEATHER_PRIOR_HOURS, _DARKNESS_FLOOR),
    ]
    penalties = [(prior, floor) for rows, prior, floor in groups for _ in rows]
    prior, floor = case.per_hour * np.array(penalties).T
    return np.array([row for rows, _, _ in groups for row in rows]), prior, floor


def _shape_features(case: Case, days: OtherDays, usual: Floats, scale: Floats) -> list[Floats]:
    """How other choices of days differ from the usual one, split into fine, hourly and daily."""
    features = [(usual - blur(usual, hours * case.per_hour)) / scale for hours in (0.4, 1.5)]
    same_weekday = (days.lag % 7 == 0) & days.same_type
    warmth = known_mean(case.calendar.by_day(case.temperature_c))
    same_weather = np.exp(-np.nan_to_num(np.abs(warmth[:, None] - warmth), nan=3) / 2)
    choices: list[tuple[float, Floats | float]] = [
        (0.7, 1.0),
        (2.5, 1.0),
        (40, 1.0),
        (30, days.same_type + 0.01),
        (40, same_weekday + 0.02 * days.same_type + 1e-4),
        (30, same_weather * days.usual_affinity),
    ]
    for span, affinity in choices:
        difference = np.nan_to_num(days.mean(days.kw, span, affinity) - usual) / scale
        hourly, daily = (blur(difference, hours * case.per_hour) for hours in (0.75, 6))
        features += [difference - hourly, hourly - daily, daily]
    return features
