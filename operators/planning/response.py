"""A thermal pool's response by hour and temperature, learnt from its verifications."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, isnan
from zoneinfo import ZoneInfo

import numpy as np
from msgspec import Struct

from operators.core.arrays import Floats, known_mean
from operators.core.load import Z95
from schemas.outputs import Verification
from schemas.units import Direction, sign_of

# Commands take minutes to reach every home, so a first interval shorter than this is left out.
_RAMP_MINUTES = 15
# Before any evidence, as shares of the mean response: the size of the two daily waves and of the
# effect of a degree, and how far one activation strays from the model.
_PRIOR_SIZES = np.array([0.3, 0.3, 0.05])
_PRIOR_SCATTER = 0.25
# The prior's weight depends on the scatter, and the scatter on the fit. The two soon settle.
_ROUNDS = 5


class PastResponse(Struct, frozen=True):
    """One activation, for each household. `kw` is positive in the requested direction.

    `shape` is the change in the last interval of the response and then through the rebound, as a
    share of `kw`. `spread_kw` is how much the households differed, once that is known.
    """

    direction: Direction
    second: float
    hour: float
    temperature_c: float | None
    households: int
    kw: float
    error_kw: float
    minutes: int
    shape: list[float] = []
    spread_kw: float | None = None


def past_response(record: Verification, timezone: str) -> PastResponse | None:
    """None unless it is final, has figures, and asked for a change rather than a limit."""
    if record.status != "final" or record.response_kwh is None or record.limit_kw is not None:
        return None
    sign = sign_of(record.direction)
    rows = [(one.baseline_kw, one.measured_kw) for one in record.intervals if one.phase != "lead"]
    change = sign * -np.diff(np.array(rows, float), axis=1)[:, 0] / record.households
    count = sum(one.phase == "response" for one in record.intervals)
    skipped = int(count > 1 and record.interval_minutes < _RAMP_MINUTES)
    kw = float(known_mean(change[skipped:count]))
    hours = count * record.interval_minutes / 60
    if isnan(kw):
        return None
    margin = record.response_kwh.high - record.response_kwh.value
    local = record.start.astimezone(ZoneInfo(timezone))
    usable = record.responded and kw > 0 and not np.isnan(change[count - 1 :]).any()
    return PastResponse(
        direction=record.direction,
        second=record.start.timestamp(),
        hour=local.hour + local.minute / 60,
        temperature_c=record.temperature_c,
        households=record.households,
        kw=kw,
        error_kw=max(margin / Z95 / hours / record.households, 1e-6),
        minutes=record.interval_minutes,
        shape=(change[count - 1 :] / kw).round(4).tolist() if usable else [],
    )


@dataclass(frozen=True)
class ResponseModel:
    """kW for each household = a·cos(2πh/24) + b·sin(2πh/24) + c·°C + d."""

    coefficients: Floats
    covariance: Floats
    scatter_kw: float  # of one activation about the model
    freedom: float
    usual_c: float
    households: float  # in the activations learnt from
    spread_kw: float

    @classmethod
    def fit(cls, past: Sequence[PastResponse]) -> "ResponseModel":
        """Least squares weighted by 1 / the baseline's error, with a weak prior for a start."""
        from statsmodels.regression.linear_model import WLS

        warmth = np.array([one.temperature_c for one in past], float)
        usual_c = float(np.nan_to_num(known_mean(warmth)))
        x = _features(np.array([one.hour for one in past]), np.nan_to_num(warmth, nan=usual_c))
        y = np.array([one.kw for one in past])
        weights = 1 / np.array([o.error_kw for o in past])
        weights /= weights.mean()
        size = max(float(np.average(np.abs(y), weights=weights)), min(o.error_kw for o in past))
        variance = first_guess = (_PRIOR_SCATTER * size) ** 2
        # The prior is an imagined activation for each of a, b and c, in which it had no effect.
        rows = np.vstack([x, np.eye(3, 4)])
        targets = np.append(y, np.zeros(3))
        for _ in range(_ROUNDS):
            prior = variance / (size * _PRIOR_SIZES) ** 2
            fitted = WLS(targets, rows, np.append(weights, prior)).fit()
            coefficients, inverse = fitted.params, fitted.normalized_cov_params
            freedom = len(y) - float(np.trace(inverse @ (x.T * weights) @ x)) + 1
            variance = (float(weights @ fitted.resid[: len(y)] ** 2) + first_guess) / freedom
        spreads = [one.spread_kw for one in past if one.spread_kw is not None]
        households = float(np.mean([one.households for one in past]))
        # Until shares are known, homes are taken to differ by as much as they deliver.
        spread = float(np.mean(spreads)) if spreads else size
        return cls(
            coefficients,
            np.asarray(variance * inverse),
            variance**0.5,
            freedom,
            usual_c,
            households,
            spread,
        )

    def predict(
        self, hour: float, temperature_c: float | None, asked: float
    ) -> tuple[float, float]:
        """The mean and standard deviation of kW for each household, when so many are asked."""
        warmth = self.usual_c if temperature_c is None else temperature_c
        [x] = _features(np.array([hour]), np.array([warmth]))
        sampling = self.spread_kw**2 * max(1 / asked - 1 / self.households, 0.0)
        variance = self.scatter_kw**2 + x @ self.covariance @ x + sampling
        return float(x @ self.coefficients), float(variance**0.5)

    def quantile(self, hour: float, temperature_c: float | None, asked: int, level: float) -> float:
        """The kW of that many households which is undercut with probability `level`."""
        from scipy.special import stdtrit

        mean, deviation = self.predict(hour, temperature_c, asked)
        return asked * (mean + float(stdtrit(self.freedom, level)) * deviation)

    def needed(
        self, kw: float, hour: float, temperature_c: float | None, confidence: float, most: int
    ) -> int | None:
        """The fewest households that deliver `kw` with this confidence; None if `most` do not."""
        counts = range(1, most + 1)
        at = bisect_left(
            counts, True, key=lambda n: self.quantile(hour, temperature_c, n, 1 - confidence) >= kw
        )
        return counts[at] if at < most else None


def to_ask(needed: int, reach: float) -> int:
    """With a margin for the homes that the command does not reach.

    >>> to_ask(140, 0.85), to_ask(123, 0.85)
    (165, 145)
    """
    return ceil(round(needed / reach, 9))


def _features(hour: Floats, temperature_c: Floats) -> Floats:
    angle = 2 * np.pi * hour / 24
    return np.column_stack([np.cos(angle), np.sin(angle), temperature_c, np.ones(len(hour))])
