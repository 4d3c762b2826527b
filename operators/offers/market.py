"""Hourly prices, and the premium that the regulating market is expected to add."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from operators.core.arrays import Floats, Ints, known_mean, ratio, take
from schemas.devices import Price
from schemas.settings import PoolSettings
from schemas.units import HOUR_SECONDS

_RECENT_DAYS = 7
_LEAST_HOURS = 48
# The default price of lateness, in standard deviations of the spot price. So a market that pays
# more for a delay does not make more charges late.
_LATE_DEVIATIONS = 1.25


@dataclass(frozen=True)
class Market:
    """From hour `first` since 1970. Prices are for a kWh, and NaN where unknown."""

    first: int
    spot: Floats
    regulating: Floats
    imbalance_mwh: Floats
    _models: dict[int, Floats] = field(default_factory=dict)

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

    def premium(self, hours: Ints) -> Floats:
        """Zero where no imbalance is given, since nothing else foretells it."""
        if np.isnan(volume := self.at(self.imbalance_mwh, hours)).all():
            return np.zeros(len(hours))
        # The model is fitted once a day, on the days before the last.
        if (day := int(hours[0]) // 24 - 1) not in self._models:
            self._models[day] = self.coefficients(24 * day)
        return np.nan_to_num(_terms(self.at(self.spot, hours), volume) @ self._models[day])

    def expected_spot(self, hours: Ints) -> Floats:
        """Where it is not known, its mean at that time of day in the week before the first hour."""
        earlier = hours[0] + (hours - hours[0]) % 24 - 24 * np.arange(_RECENT_DAYS + 1)[:, None]
        known = self.at(self.spot, hours)
        return np.where(np.isnan(known), known_mean(self.at(self.spot, earlier), 0), known)

    def late_price(self, hour: int, settings: PoolSettings) -> float:
        """For each kWh of an operation that a delay from this hour makes late."""
        if settings.late_price_per_kwh is not None:
            return settings.late_price_per_kwh
        recent = self.at(self.spot, np.arange(hour - 24 * _RECENT_DAYS, hour + 24))
        known = recent[~np.isnan(recent)]
        return _LATE_DEVIATIONS * float(known.std()) if len(known) else 0.0

    def until(self, hour: int) -> "Market":
        """As it stood when the hours from this one had no price yet."""
        known = max(hour - self.first, 0)
        return replace(
            self,
            spot=self.spot[:known],
            regulating=self.regulating[:known],
            imbalance_mwh=self.imbalance_mwh[:known],
        )


def _terms(spot: Floats, volume: Floats) -> Floats:
    down = spot * (volume < 0)
    up = spot * (volume > 0)
    return np.column_stack([down, down * volume, up, up * volume])
