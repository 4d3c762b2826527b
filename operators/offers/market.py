"""Hourly prices, and the premium that the regulating market is expected to add."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from operators.core.arrays import Floats, Ints, known_mean, ratio, take
from schemas.devices import Price
from schemas.units import HOUR_SECONDS

_RECENT_HOURS = 14 * 24
_LEAST_HOURS = 48


@dataclass(frozen=True)
class Market:
    """From hour `first` since 1970. Prices are for a kWh, and NaN where unknown."""

    first: int
    spot: Floats
    regulating: Floats
    imbalance_mwh: Floats
    _modelled: dict[int, Floats] = field(default_factory=dict)

    @classmethod
    def of(cls, prices: Iterable[Price]) -> "Market":
        rows = [
            (p.start.timestamp(), p.spot_per_mwh, p.regulating_per_mwh, p.imbalance_mwh)
            for p in prices
        ]
        seconds, *columns = np.array(rows, float).reshape(-1, 4).T
        hours = (seconds // HOUR_SECONDS).astype(np.int64)
        first = int(hours.min()) if len(hours) else 0

        def hourly(values: Floats) -> Floats:
            sums = np.bincount(hours - first, np.nan_to_num(values)).astype(np.float64)
            return ratio(sums, np.bincount(hours - first, ~np.isnan(values)))

        spot, regulating, volume = map(hourly, columns)
        return cls(first, spot / 1000, regulating / 1000, volume)

    def at(self, series: Floats, hours: Ints) -> Floats:
        return take(series, hours - self.first)

    def coefficients(self, before: int) -> Floats:
        """Eq. 4.3 of Neupane (2017): the premium is (a + b·volume)·spot, down and then up."""
        x = _terms(self.spot, self.imbalance_mwh)
        premium = self.regulating - self.spot
        known = ~np.isnan(x.sum(axis=1) + premium) & (np.arange(len(x)) < before - self.first)
        if known.sum() < _LEAST_HOURS:
            return np.zeros(4)
        return np.asarray(np.linalg.lstsq(x[known], premium[known])[0])

    def premium(self, hours: Ints, known_before: int | None = None) -> Floats:
        """By the model, from each hour's imbalance; lacking that, its mean at that time of day.

        Imbalances from `known_before` on are not looked at.
        """
        # The model is fitted once a day.
        day = (int(hours[0]) if known_before is None else known_before) // 24
        if day not in self._modelled:
            self._modelled[day] = _terms(self.spot, self.imbalance_mwh) @ self.coefficients(
                24 * day
            )
        modelled = self._modelled[day]
        if known_before is not None:
            modelled = modelled[: max(known_before - self.first, 0)]
        earlier = hours - 24 * np.arange(1, _RECENT_HOURS // 24 + 1)[:, None]
        own = self.at(modelled, hours)
        usual = known_mean(self.at(modelled, earlier), 0)
        return np.nan_to_num(np.where(np.isnan(own), usual, own))


def _terms(spot: Floats, volume: Floats) -> Floats:
    down = spot * (volume < 0)
    up = spot * (volume > 0)
    return np.column_stack([down, down * volume, up, up * volume])
