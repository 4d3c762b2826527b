"""What homes will deliver, given the errors of their forecasts. Those are taken as independent."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from operators.core.arrays import Floats, Ints
from schemas.inputs import ERROR_LEVELS

# The levels of the quantiles, as values of a standard normal variable.
_Z = np.array([NormalDist().inv_cdf(level) for level in ERROR_LEVELS])
_FIFTH = ERROR_LEVELS.index(0.05)
# A home with no error has the first, and falls short only by more than the second.
_LEAST_ERROR_KW, _ROUNDING_KW = 1e-9, 1e-7
_NODES = np.linspace(-4, 4, 41)
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
# What so few homes miss together is simulated. That of more is near a gamma distribution.
_FEW_HOMES, _DRAWS = 100, 10_000


@dataclass(frozen=True)
class RoomErrors:
    """By home and level, how much more room it turns out to have.

    Between the levels, and beyond them, an error is linear in the standard normal variable.
    """

    quantiles_kw: Floats

    @classmethod
    def of(cls, std_kw: Floats, quantiles_kw: Floats | None, sign: int) -> "RoomErrors":
        """`quantiles_kw` are those of less load, and NaN where the error is normal."""
        table = std_kw[:, None] * _Z
        if quantiles_kw is not None:
            table = np.where(np.isnan(quantiles_kw), table, (sign * quantiles_kw)[:, ::sign])
        return cls(table)

    @property
    def std_kw(self) -> Floats:
        """That of a normal error with the same 5th percentile."""
        return np.asarray(np.maximum(self.quantiles_kw[:, _FIFTH] / _Z[_FIFTH], _LEAST_ERROR_KW))

    def log_chance(self, parts: Floats, room: Floats) -> float:
        """That no home's error eats up the room which its part leaves."""
        from scipy.special import log_ndtr

        asked = np.flatnonzero(parts > 0)
        least, table = (parts - room)[asked] - _ROUNDING_KW, self.quantiles_kw[asked]
        below = _segment((table <= least[:, None]).sum(axis=1))
        low, high = (table[np.arange(len(asked)), at] for at in (below, below + 1))
        within = (least - low) / np.maximum(high - low, _LEAST_ERROR_KW)
        return float(log_ndtr(-(_Z[below] + within * np.diff(_Z)[below])).sum())

    def delivery(self, parts: Floats, room: Floats) -> tuple[float, float]:
        """The expected kW in all, and its 5th percentile. A home gives from none to its part."""
        from scipy.special import gammaincinv

        asked = np.flatnonzero(parts > 0)
        parts, spare, table = parts[asked], (room - parts)[asked], self.quantiles_kw[asked]
        homes = np.arange(len(asked))

        def short_kw(z: Floats) -> Floats:
            below = _segment(_Z.searchsorted(z))
            low, high = table[homes, below], table[homes, below + 1]
            error = low + (z - _Z[below]) / np.diff(_Z)[below] * (high - low)
            return np.asarray(np.clip(-spare - error, 0, parts))

        mean, square = np.zeros((2, len(asked)))
        for z, weight in zip(_NODES, _WEIGHTS, strict=True):
            mean += weight * (short := short_kw(z))
            square += weight * short**2
        most = missing = mean.sum()
        if len(asked) <= _FEW_HOMES:
            draws = np.random.default_rng(0).standard_normal((_DRAWS, len(asked)))
            most = np.quantile(short_kw(draws).sum(axis=1), 0.95)
        elif (variance := (square - mean**2).sum()) > _ROUNDING_KW**2:
            most = variance / missing * gammaincinv(missing**2 / variance, 0.95)
        return float(parts.sum() - missing), float(max(parts.sum() - most, 0.0))


def _segment(levels_below: Ints) -> Ints:
    return np.asarray(np.clip(levels_below - 1, 0, len(_Z) - 2))
