"""Forecasts of a device's next day, after Neupane (2017)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from operators.core.arrays import Floats, Ints, by_recency, clock_difference, ratio

# The first hour of night's end, morning, noon, afternoon, evening and night.
GROUPS = (0, 6, 9, 14, 18, 23)
_HALF_LIFE = 30  # operations


@dataclass(frozen=True)
class Past:
    """A device's operations before a day. Hours count from that day's local midnight.

    An offer is made ahead, so nothing is known of the last `unseen` days before it.
    """

    starts: Floats
    slack: Floats  # how much later each could have started
    weekday: int  # of the day to forecast; Monday is 0
    unseen: int = 0

    @cached_property
    def day(self) -> Ints:
        return (self.starts // 24).astype(np.int64)

    @cached_property
    def hour(self) -> Floats:
        return self.starts % 24

    @cached_property
    def active(self) -> Floats:
        """1 where an operation began, by day up to yesterday and by hour."""
        table = np.zeros((-self.day[0], 24))
        table[self.day, self.hour.astype(np.int64)] = 1
        return table

    @property
    def seen(self) -> slice:
        """The rows of `active` that are known."""
        return slice(len(self.active) - self.unseen)

    def weekend(self, day: Ints | int) -> Floats:
        return np.asarray((self.weekday + day) % 7 >= 5, np.float64)


@dataclass(frozen=True)
class Forecast:
    """The chance of a start in each hour, and the earliest and latest start if there is one."""

    hourly: Floats
    earliest: float
    latest: float

    @property
    def grouped(self) -> Floats:
        return np.asarray(1 - np.multiply.reduceat(1 - self.hourly, GROUPS))

    @property
    def daily(self) -> float:
        return float(1 - np.prod(1 - self.hourly))


# Learns from one past, and returns what forecasts from that or any later one.
Model = Callable[[Past], Callable[[Past], Forecast]]


def fae(
    observed: tuple[Floats | float, Floats | float],
    predicted: tuple[Floats | float, Floats | float],
) -> Floats:
    """The flexibility-aware error between two windows of earliest and latest start.

    >>> [round(float(fae((5, 10), other)), 3) for other in ((11, 14), (7, 11))]
    [0.667, 0.333]
    """
    shorter = np.minimum(
        np.subtract(observed[1], observed[0]), np.subtract(predicted[1], predicted[0])
    )
    span = np.maximum(observed[1], predicted[1]) - np.minimum(observed[0], predicted[0])
    return 1 - ratio(np.asarray(shorter, float), np.asarray(span, float), 1.0)


def pattern(past: Past) -> Forecast:
    """Days count by their type, their age, and how like their eve was to the last day seen.

    The window is the earlier one that would have been the least wrong on those days.
    """
    days = np.arange(-len(past.active), 0)
    used = past.active.sum(axis=1) > 0
    like = np.where(past.weekend(days) == past.weekend(0), 1.0, 0.25) * np.where(
        days % 7 == 0, 2, 1
    )
    lag = 1 + past.unseen
    like *= np.where(np.roll(used, lag) == used[-lag], 1.0, 0.5)
    by_day = (like * 0.5 ** (-days / 45))[past.seen]
    seen = by_day @ past.active[past.seen] / by_day.sum()
    weights = like[past.day] * by_recency(len(past.day), _HALF_LIFE)
    first = past.hour
    last = past.hour + past.slack
    # Rounded as an offer is, to whole hours within the window.
    options = np.ceil(first), np.maximum(np.floor(last), np.ceil(first))
    best = np.argmin(fae((first, last), (options[0][:, None], options[1][:, None])) @ weights)
    hourly = 0.5 * seen + 0.25 * (np.roll(seen, 1) + np.roll(seen, -1))
    return Forecast(hourly, float(options[0][best]), float(options[1][best]))


def most_frequent(past: Past) -> Forecast:
    """The commonest hour of a start, and the commonest hour of a latest start after it."""
    starts = np.bincount(np.ceil(past.hour).astype(np.int64) % 24, minlength=24)
    latest = np.bincount((past.hour + past.slack).astype(np.int64) % 24).argmax()
    earliest = int(starts.argmax())
    hourly = past.active[past.seen].mean(axis=0)
    return Forecast(hourly, earliest, earliest + int(latest - earliest) % 24)


def logistic(learnt: Past) -> Callable[[Past], Forecast]:
    """Class-weighted, on the hour, the type of day, the last week's use and the time since."""
    from sklearn.linear_model import LogisticRegression

    y = learnt.active[learnt.seen].ravel()
    x = _features(learnt, learnt.active)[: len(y)]
    model = LogisticRegression(
        C=0.3, class_weight="balanced", solver="liblinear", random_state=0
    ).fit(x, y)
    # Balancing raised the odds by this much, which has to come off to give a chance again.
    shift = np.log(y.mean() / (1 - y.mean()))

    def forecast(past: Past) -> Forecast:
        x = _features(past, past.active[-7 - past.unseen :])[-24:]
        odds = np.exp(x @ model.coef_[0] + model.intercept_[0] + shift)
        return _around(past, odds / (1 + odds), float(odds.argmax()) + 1)

    return forecast


def arima(learnt: Past) -> Callable[[Past], Forecast]:
    """ARIMA(1, 1, 1) on the times of the starts, which is ARMA(1, 1) on the gaps between them."""
    from statsmodels.tsa.arima.estimators.hannan_rissanen import hannan_rissanen
    from statsmodels.tsa.innovations.api import arma_innovations

    gaps = np.diff(learnt.starts)
    ar = 0.0
    ma = 0.0
    if len(gaps) >= 20 and np.ptp(gaps) > 1e-6:
        fitted = hannan_rissanen(gaps, 1, 1, initial_ar_order=4, unbiased=False)[0]
        ar, ma = np.clip([fitted.ar_params[0], fitted.ma_params[0]], -0.9, 0.9)

    def forecast(past: Past) -> Forecast:
        gaps = np.diff(past.starts)
        # An innovation is a gap less its forecast, so one more gap of zero reveals the next.
        errors = arma_innovations(np.append(gaps - gaps.mean(), 0.0), [ar], [ma])[0]
        start = past.starts[-1] + gaps.mean() - errors[-1]
        if -24 * past.unseen <= start < 0:
            # That one will have run by midnight.
            start %= gaps.mean()
        spread = max(float(np.std(errors[:-1])), 1.0)
        deviations = (np.arange(24) + 0.5 - start) / spread
        density = np.exp(-0.5 * deviations**2) / (np.sqrt(2 * np.pi) * spread)
        return _around(past, density, float(np.ceil(start % 24)))

    return forecast


MODELS: dict[str, Model] = {
    "pattern": lambda _: pattern,
    "logistic": logistic,
    "most-frequent": lambda _: most_frequent,
    "arima": arima,
}


def _around(past: Past, hourly: Floats, earliest: float) -> Forecast:
    """With the slack of the operations that began near that hour."""
    nearness = np.exp(-np.abs(clock_difference(past.hour - earliest)))
    return Forecast(hourly, earliest, earliest + np.floor(np.average(past.slack, weights=nearness)))


def _features(past: Past, active: Floats) -> Floats:
    """A row for each hour of these last days and of the next, from what was known before it."""
    count = len(active) + 1
    padded = np.vstack([np.zeros((7 + past.unseen, 24)), active])
    week = np.array([padded[7 - lag :][:count] for lag in range(1, 8)])  # by lag, day and hour
    used = week.any(axis=2).T
    weekend = past.weekend(np.arange(1 - count, 1))[:, None]
    last_used = (used.cumsum(axis=1) == 1) & used
    by_day = np.repeat(np.hstack([weekend, used, last_used]), 24, axis=0)
    hours = np.tile(np.eye(24), (count, 1))
    same_weekday = week[6 - past.unseen]
    same_hour = np.column_stack([week[0].ravel(), same_weekday.ravel(), week.mean(axis=0).ravel()])
    return np.hstack([hours, hours * by_day[:, :1], by_day, same_hour])
