"""One partition of pools, as a stage: `apply` messages, `flush`, and `release`."""

from collections import deque
from math import inf, nextafter

from operators.core.grid import Grid
from operators.core.routing import ADMITTING_SHARD, Outgoing, State, WatermarkTracker, to_admission
from operators.core.store import SEPARATOR, PoolStore
from operators.offers.devices import DeviceOffers
from operators.offers.prices import PriceLog
from operators.pools.fits import Submit
from operators.pools.pool import Pool
from operators.pools.upgrade import upgrade, upgraded_sums
from operators.pools.weather import WeatherLog
from schemas.codec import VERSION
from schemas.internal import (
    ActivationMessage,
    Admitted,
    BoundsBatch,
    Contributions,
    DeviceBatch,
    PoolMessage,
    RequestMessage,
    Roster,
    Sums,
    Watermark,
    WeatherAndPrices,
    Withdrawal,
)
from schemas.settings import Settings

# No pool has an empty name.
_COMMON = ""


class Pools:
    """The caller delivers what `flush` returns, makes the state durable, then calls `release`."""

    def __init__(self, settings: Settings, state: State, submit: Submit) -> None:
        self._settings = settings
        self._state = state
        self._submit = submit
        stores = {_COMMON: PoolStore(state, _COMMON)}
        for key in state:
            owner, kind, *parts = key.split(SEPARATOR)
            stores.setdefault(owner, PoolStore(state, owner)).found(kind, tuple(parts))
        grid = Grid(settings.interval_minutes, settings.grid_offset_minutes)
        common = stores.pop(_COMMON)
        self._weather = WeatherLog(common, grid)
        self._prices = PriceLog(common)
        self._stores = stores
        self._devices: dict[str, DeviceOffers] = {}
        for name in [name for name, store in stores.items() if store.parts("device-days")]:
            self._devices_of(name)
        self.pools = {
            name: Pool(name, store, self._weather, settings, submit)
            for name, store in stores.items()
        }
        self.watermark = WatermarkTracker()
        self._received = WatermarkTracker()
        self._admitted = dict.fromkeys(map(str, range(settings.shards)), 0)
        self._held: deque[Watermark] = deque()
        self._kept_from: int | None = None
        self._outgoing: list[Outgoing] = []
        if common.get(int, "format") is None:
            for name, pool in self.pools.items():
                self._outgoing += upgrade(pool, stores[name])
            common.put(VERSION, "format")

    def apply(self, message: PoolMessage) -> None:
        if isinstance(message, Watermark):
            self._take_watermark(message)
            return
        if isinstance(message, Contributions):
            self._pool(message.enquiry.pool).take_contributions(message)
            return
        # A shard that recovers sends old stamps again. They too must wait for its next watermark.
        source = str(message.shard) if isinstance(message, Sums | Roster) else None
        stamp = max(message.stamp, nextafter(self._received.of(source), inf))
        match message:
            case Sums():
                pool = self._pool(message.pool)
                pool.take_sums(upgraded_sums(pool, message), stamp)
            case Roster():
                self._pool(message.pool).take_roster(message, stamp)
            case Admitted():
                self._pool(message.activation.pool).take_activation(message, stamp)
            case Withdrawal():
                self._pool(message.pool).take_withdrawal(message)
            case ActivationMessage():
                # It was on its way in format 1, in which the pools decided.
                self._outgoing.append(to_admission(message))
            case BoundsBatch():
                self._pool(message.pool).dispatcher.take_bounds(message.bounds)
            case RequestMessage():
                self._pool(message.pool).dispatcher.take_request(message, stamp)
            case DeviceBatch():
                self._devices_of(message.pool).take(message.readings, message.charges, stamp)
            case WeatherAndPrices():
                if message.prices:
                    self._prices.write(message.prices)
                for slots in self._weather.write(message.weather):
                    for pool in self.pools.values():
                        pool.results.touch(slots, stamp)

    def flush(self) -> list[Outgoing]:
        watermark = self.watermark.get()
        outgoing = self._outgoing
        self._outgoing = []
        for _, pool in sorted(self.pools.items()):
            outgoing += pool.flush(watermark)
        for devices in self._devices.values() if watermark is not None else ():
            outgoing += devices.flush(watermark or 0.0)
        kept_from = min(
            (pool.kept_from for pool in self.pools.values() if pool.timeline.latest), default=None
        )
        if kept_from is not None and kept_from != self._kept_from:
            self._kept_from = kept_from
            self._weather.drop_before(kept_from)
        return outgoing

    def release(self) -> list[Outgoing]:
        return [record for pool in self.pools.values() for record in pool.issued.release()]

    def _take_watermark(self, watermark: Watermark) -> None:
        """That of the admitting shard holds only once every shard has applied what it admitted."""
        [shard] = watermark.sources
        self._received.update(watermark)
        self._admitted[shard] = watermark.admitted
        if shard == str(ADMITTING_SHARD):
            self._held.append(watermark)
        else:
            self.watermark.update(watermark)
        while self._held and self._held[0].admitted <= min(self._admitted.values()):
            self.watermark.update(self._held.popleft())

    def _pool(self, name: str) -> Pool:
        if name not in self.pools:
            store = self._store_of(name)
            self.pools[name] = Pool(name, store, self._weather, self._settings, self._submit)
        return self.pools[name]

    def _devices_of(self, name: str) -> DeviceOffers:
        if name not in self._devices:
            self._devices[name] = DeviceOffers(
                name, self._store_of(name), self._settings.of(name), self._prices
            )
        return self._devices[name]

    def _store_of(self, name: str) -> PoolStore:
        return self._stores.setdefault(name, PoolStore(self._state, name))
