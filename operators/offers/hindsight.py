"""The prices of a file, as they turned out and as they were known at the time."""

from dataclasses import dataclass, field, replace
from datetime import datetime

import numpy as np

from operators.offers.gate import priced_until
from operators.offers.market import Market
from schemas.settings import PoolSettings
from schemas.units import HOUR_SECONDS

_WEEK = 168
# An operation that begins in a borrowed week must find prices until it ends.
_SPARE_HOURS = 72


@dataclass(frozen=True)
class Hindsight:
    """A time outside the prices borrows those of a like weekday within them.

    Their imbalances are known ahead only if they are an `imbalance_forecast`.
    """

    market: Market
    settings: PoolSettings
    imbalance_forecast: bool
    _moved: dict[int, tuple[Market, Market]] = field(default_factory=dict)

    def actual(self, moment: datetime) -> Market:
        return self._around(moment)[0]

    def published(self, moment: datetime) -> Market:
        """With all spot prices, which an offer waits for."""
        return self._around(moment)[1]

    def known(self, moment: datetime) -> Market:
        return self.published(moment).until(priced_until(moment, self.settings))

    def _around(self, moment: datetime) -> tuple[Market, Market]:
        market = self.market
        first = market.first
        if not 0 <= (into := int(moment.timestamp()) // HOUR_SECONDS - first) < len(market.spot):
            length = max((len(market.spot) - _SPARE_HOURS) // _WEEK, 1) * _WEEK
            first += into // length * length
        if first not in self._moved:
            actual = Market(first, market.spot, market.regulating, market.imbalance_mwh)
            blind = replace(actual, imbalance_mwh=np.full(len(market.spot), np.nan))
            self._moved[first] = actual, actual if self.imbalance_forecast else blind
        return self._moved[first]
