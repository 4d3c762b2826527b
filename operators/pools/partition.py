"""One partition of pools, as a stage: `apply` messages, `flush`, and `release`."""

from math import inf, nextafter

from operators.core.grid import Grid
from operators.core.routing import Outgoing, State, WatermarkTracker
from operators.core.store import SEPARATOR, PoolStore
from operators.offers.devices import DeviceOffers
from operators.offers.prices import PriceLog
from operators.pools.fits import Submit
from operators.pools.pool import Pool
from operators.pools.weather import WeatherLog
from schemas.internal import (
    ActivationMessage,
    BoundsBatch,
    Contributions,
    DeviceBatch,
    PoolMessage,
    RequestMessage,
    Roster,
    Sums,
    Watermark,
    WeatherAndPrices,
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
        self._kept_from: int | None = None

    def apply(self, message: PoolMessage) -> None:
        if isinstance(message, Watermark):
            self.watermark.update(message)
            return
        if isinstance(message, Contributions):
            self._pool(message.enquiry.pool).take_contributions(message)
            return
        # A shard that recovers sends old stamps again. They too must wait for its next watermark.
        source = str(message.shard) if isinstance(message, Sums | Roster) else None
        stamp = max(message.stamp, nextafter(self.watermark.of(source), inf))
        match message:
            case Sums():
                self._pool(message.pool).take_sums(message, stamp)
            case Roster():
                self._pool(message.pool).take_roster(message, stamp)
            case ActivationMessage():
                self._pool(message.activation.pool).take_activation(message, stamp)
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
                        pool.touch(slots, stamp)

    def flush(self) -> list[Outgoing]:
        watermark = self.watermark.get()
        outgoing = [
            item for _, pool in sorted(self.pools.items()) for item in pool.flush(watermark)
        ]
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
        return [record for pool in self.pools.values() for record in pool.release()]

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
