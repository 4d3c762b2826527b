"""One partition of pools, as a stage: `apply` messages, `flush`, and `release`."""

from math import inf, nextafter

from operators.core.grid import Grid
from operators.core.routing import Outgoing, State, Watermark
from operators.core.store import SEPARATOR, Shelf
from operators.offers.devices import Desk
from operators.offers.prices import PriceLog
from operators.pools.fits import Submit
from operators.pools.pool import Pool
from operators.pools.weather import WeatherLog
from schemas.internal import (
    Command,
    Contributions,
    DeviceData,
    Mark,
    Observations,
    Offered,
    PoolMessage,
    Requested,
    Roster,
    Sums,
)
from schemas.settings import Settings

# No pool has an empty name.
_COMMON = ""


class Pools:
    """The caller delivers what `flush` returns, makes the state durable, then calls `release`."""

    def __init__(self, settings: Settings, state: State, submit: Submit) -> None:
        self._settings, self._state, self._submit = settings, state, submit
        shelves = {_COMMON: Shelf(state, _COMMON)}
        for key in state:
            owner, kind, *parts = key.split(SEPARATOR)
            shelves.setdefault(owner, Shelf(state, owner)).found(kind, tuple(parts))
        grid = Grid(settings.interval_minutes, settings.grid_offset_minutes)
        common = shelves.pop(_COMMON)
        self._weather, self._prices = WeatherLog(common, grid), PriceLog(common)
        self._shelves = shelves
        self._desks: dict[str, Desk] = {}
        for name in [name for name, shelf in shelves.items() if shelf.parts("device-days")]:
            self._desk(name)
        self.pools = {
            name: Pool(name, shelf, self._weather, settings, submit)
            for name, shelf in shelves.items()
        }
        self.watermark = Watermark()
        self._kept_from: int | None = None

    def apply(self, message: PoolMessage) -> None:
        if isinstance(message, Mark):
            self.watermark.update(message)
            return
        if isinstance(message, Contributions):
            self._pool(message.enquiry.pool).take_contributions(message)
            return
        # A shard that recovers sends old stamps again. They too must wait for its next mark.
        source = str(message.shard) if isinstance(message, Sums | Roster) else None
        stamp = max(message.stamp, nextafter(self.watermark.of(source), inf))
        match message:
            case Sums():
                self._pool(message.pool).take_sums(message, stamp)
            case Roster():
                self._pool(message.pool).take_roster(message, stamp)
            case Command():
                self._pool(message.activation.pool).take_command(message, stamp)
            case Offered():
                self._pool(message.pool).dispatcher.take_bounds(message.bounds)
            case Requested():
                self._pool(message.pool).dispatcher.take_request(message, stamp)
            case DeviceData():
                self._desk(message.pool).take(message.readings, message.charges, stamp)
            case Observations():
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
        for desk in self._desks.values() if watermark is not None else ():
            outgoing += desk.flush(watermark or 0.0)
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
            shelf = self._shelf(name)
            self.pools[name] = Pool(name, shelf, self._weather, self._settings, self._submit)
        return self.pools[name]

    def _desk(self, name: str) -> Desk:
        if name not in self._desks:
            self._desks[name] = Desk(name, self._shelf(name), self._settings.of(name), self._prices)
        return self._desks[name]

    def _shelf(self, name: str) -> Shelf:
        return self._shelves.setdefault(name, Shelf(self._state, name))
