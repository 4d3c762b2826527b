"""One partition of pools, as a stage: `apply` messages, `flush`, and `release`."""

from math import inf, nextafter

from operators.grid import Grid
from operators.pools.fits import Submit
from operators.pools.pool import Pool
from operators.pools.shelf import SEPARATOR, Shelf
from operators.pools.weather import WeatherLog
from operators.routing import Outgoing, State, Watermark
from schemas.internal import (
    Command,
    Contributions,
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
        self._weather = WeatherLog(shelves.pop(_COMMON), grid)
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
            case Observations():
                for slots in self._weather.write(message.weather):
                    for pool in self.pools.values():
                        pool.touch(slots, stamp)

    def flush(self) -> list[Outgoing]:
        watermark = self.watermark.get()
        outgoing = [
            item for _, pool in sorted(self.pools.items()) for item in pool.flush(watermark)
        ]
        kept_from = min((pool.kept_from for pool in self.pools.values()), default=None)
        if kept_from is not None and kept_from != self._kept_from:
            self._kept_from = kept_from
            self._weather.drop_before(kept_from)
        return outgoing

    def release(self) -> list[Outgoing]:
        return [record for pool in self.pools.values() for record in pool.release()]

    def _pool(self, name: str) -> Pool:
        if name not in self.pools:
            shelf = Shelf(self._state, name)
            self.pools[name] = Pool(name, shelf, self._weather, self._settings, self._submit)
        return self.pools[name]
