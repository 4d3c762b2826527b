"""The stored prices."""

from collections import defaultdict

from operators.core.store import PoolStore
from operators.offers.market import Market
from schemas.devices import Price
from schemas.units import DAY_SECONDS

_PRICE_DAYS = 90


class PriceLog:
    """Each partition keeps its own copy."""

    def __init__(self, store: PoolStore) -> None:
        self._store = store
        self._market: Market | None = None

    def write(self, prices: list[Price]) -> None:
        by_day: defaultdict[str, list[Price]] = defaultdict(list)
        for price in prices:
            by_day[f"{int(price.start.timestamp()) // DAY_SECONDS:06}"].append(price)
        for day, new in by_day.items():
            every = [*(self._store.get(list[Price], "prices", day) or ()), *new]
            self._store.put([*{one.start: one for one in every}.values()], "prices", day)
        for key in self._store.parts("prices")[:-_PRICE_DAYS]:
            self._store.drop("prices", *key)
        self._market = None

    @property
    def market(self) -> Market:
        if self._market is None:
            self._market = Market.of(
                p for day in self._store.all(list[Price], "prices") for p in day
            )
        return self._market
