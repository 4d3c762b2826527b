"""One partition of pools, as a stage: `apply` messages, `flush`, and `release`."""

from collections import defaultdict, deque
from contextlib import suppress
from math import inf, nextafter

from msgspec.structs import replace

from operators.core.arrays import Ints
from operators.core.grid import Grid
from operators.core.holds import Hold
from operators.core.routing import (
    ADMITTING_SHARD,
    Outgoing,
    Routed,
    State,
    WatermarkTracker,
    shard_of,
    to_admission,
)
from operators.core.store import COMMON, PoolStore, stores_of
from operators.core.weather import WeatherLog
from operators.pools.handover import DeviceHandover
from operators.pools.intervals.series import series_of
from operators.pools.intervals.timeline import Timeline
from operators.pools.isolation import Isolated
from operators.pools.pool import Pool
from operators.pools.upgrade import note_format_1, upgrade, upgraded_sums
from operators.pools.verdicts.fits import Submit
from schemas.codec import VERSION
from schemas.internal import (
    ActivationMessage,
    Admitted,
    Contributions,
    DeviceBatch,
    DeviceInput,
    Erasing,
    PoolMessage,
    RejectedMeters,
    Roster,
    ShardHold,
    SilentMeters,
    Sums,
    Watermark,
    WeatherAndPrices,
)
from schemas.settings import Settings
from schemas.status import PoolStatus

_WAITING = "waiting"
_MOST_HOLD_LENGTH = 500
# Their series are worked out together, in arrays that fit the processor's cache.
_POOLS_AT_ONCE = 48
_OfShard = Sums | Roster | ShardHold | Erasing


class Pools:
    """The caller stores the state together with what `flush` returns, and then calls `release`."""

    def __init__(self, number: int, settings: Settings, state: State, submit: Submit) -> None:
        self._number = number
        self._settings = settings
        self._state = state
        self._submit = submit
        self._handover = DeviceHandover(number, state)
        stores = stores_of(state, self._handover.staying)
        self._grid = grid = Grid.of(settings)
        common = stores.pop(COMMON)
        self._weather = WeatherLog(common, grid)
        self._stores = stores
        if common.get(int, "format") is None:
            for store in stores.values():
                note_format_1(store)
            common.put(VERSION, "format")
        self._outgoing: list[Outgoing] = []
        self._pools: dict[str, Isolated[Pool]] = {}
        # The watermark from which a pool is flushed again. Most wait for a message instead.
        self._wakes: dict[str, float] = {}
        for name in stores:
            self._pool(name)
        self.watermark = WatermarkTracker()
        self._received = WatermarkTracker()
        self._admitted = dict.fromkeys(map(str, range(settings.shards)), 0)
        self._ahead: deque[Watermark] = deque()
        self._kept_from: int | None = None
        self._statuses: dict[str, PoolStatus] = {}

    @property
    def pools(self) -> dict[str, Pool]:
        """Those that are at work."""
        return {name: work for name, one in list(self._pools.items()) if (work := one.work)}

    @property
    def held(self) -> dict[str, Hold]:
        return {name: hold for name, one in list(self._pools.items()) if (hold := one.hold)}

    @property
    def busy(self) -> bool:
        """All its other work waits for a message or for a fit."""
        return self._handover.busy

    def apply(self, message: PoolMessage) -> None:
        if isinstance(message, Watermark):
            self._take_watermark(message)
            return
        if isinstance(message, Contributions):
            self._pool(message.enquiry.pool).apply(message, 0.0)
            return
        if isinstance(message, SilentMeters | RejectedMeters):
            # A pool that is held back can do without these, and need not store them.
            stamp = self._received.of(None)
            self._pool(message.pool).attempt(lambda work: work.apply(message, stamp))
            return
        # A shard that recovers sends old stamps again. They too must wait for its next watermark.
        source = str(message.shard) if isinstance(message, _OfShard) else None
        stamp = max(message.stamp, nextafter(self._received.of(source), inf))
        match message:
            case ActivationMessage():
                # It was on its way in format 1, in which the pools decided.
                self._outgoing.append(to_admission(message))
            case WeatherAndPrices():
                self._observe(message, stamp)
            case DeviceBatch():
                # It was on its way in an earlier format, in which the pools had the devices.
                self._to_devices(message)
            case Erasing():
                self._wake_all()
                for pool in self._pools.values():
                    pool.apply(message, stamp)
                if message.shard == shard_of(message.household, self._settings.shards):
                    self._to_devices(message)
            case Admitted():
                self._pool(message.activation.pool).apply(message, stamp)
            case Sums():
                self._pool(message.pool).apply(upgraded_sums(message, self._settings), stamp)
            case _:
                self._pool(message.pool).apply(message, stamp)

    def flush(self) -> list[Outgoing]:
        watermark = self.watermark.get()
        if watermark == inf:
            self._wake_all()
        outgoing = self._handover.flush() + self._outgoing
        self._outgoing = []
        due = sorted(name for name, stamp in self._wakes.items() if stamp <= (watermark or 0.0))
        for at in range(0, len(due), _POOLS_AT_ONCE):
            outgoing += self._flush_pools(due[at : at + _POOLS_AT_ONCE], watermark)
        # How much weather a pool that is held back needs is not known.
        if due and len(pools := self.pools) == len(self._pools):
            needs = (pool.kept_from for pool in pools.values() if pool.timeline.latest)
            kept_from = min(needs, default=None)
            if kept_from is not None and kept_from != self._kept_from:
                self._kept_from = kept_from
                self._weather.drop_before(kept_from)
        return outgoing

    def release(self) -> list[Outgoing]:
        outgoing = []
        for pool in map(self._pools.__getitem__, self._wakes):
            if pool.work is not None and pool.work.issued.owed:
                pool.attempt(lambda work: work.issued.release())
                outgoing += pool.taken()
        return outgoing

    def _flush_pools(self, names: list[str], watermark: float | None) -> list[Outgoing]:
        if watermark is not None:
            self._prepare([self._pools[name] for name in names], watermark)
        outgoing: list[Outgoing] = []
        for name in names:
            pool = self._pools[name]
            outgoing += pool.flush(watermark)
            outgoing += self._new_status(name)
            if pool.work is None or pool.hold is not None or watermark is None:
                self._wakes[name] = -inf
            elif (stamp := pool.work.next_stamp) < inf:
                self._wakes[name] = stamp
            else:
                del self._wakes[name]
        return outgoing

    def _prepare(self, pools: list[Isolated[Pool]], watermark: float) -> None:
        """Work out at once the series of the pools that are about to show the same slots."""
        groups: defaultdict[range, dict[Timeline, Ints]] = defaultdict(dict)

        def gather(work: Pool) -> None:
            if slots := work.slots_to_show(watermark):
                groups[slots][work.timeline] = work.timeline.sums_for(slots)

        for pool in pools:
            pool.attempt(gather)
        for slots, sums in groups.items():
            # After an error each pool tries for itself, which tells whose it is.
            with suppress(Exception):
                each = series_of(list(sums.values()), self._grid)
                for timeline, series in zip(sums, each, strict=True):
                    timeline.prepared = slots, series

    def _wake_all(self) -> None:
        self._wakes = dict.fromkeys(self._pools, -inf)

    def _to_devices(self, message: DeviceInput) -> None:
        self._outgoing.append(Routed("devices", self._number, message))

    def _new_status(self, name: str) -> list[PoolStatus]:
        pool, last = self._pools[name], self._statuses.get(name)
        status = pool.work.health.status if pool.work else None
        held = None
        if pool.hold is not None:
            held = str(pool.hold)[:_MOST_HOLD_LENGTH]
        elif pool.work is not None and pool.work.waits_for_shard:
            held = "an error in the ledger, which a worker's log has"
        if status is None and (held or last):
            status = last or PoolStatus(pool=name)
        if status is not None and status.held != held:
            status = replace(status, held=held)
        if status is None or status == last:
            return []
        self._statuses[name] = status
        return [status]

    def _take_watermark(self, watermark: Watermark) -> None:
        """That of the admitting shard holds only once every shard has applied what it admitted."""
        [shard] = watermark.sources
        self._received.update(watermark)
        self._admitted[shard] = watermark.admitted
        if shard == str(ADMITTING_SHARD):
            self._ahead.append(watermark)
        else:
            self.watermark.update(watermark)
        while self._ahead and self._ahead[0].admitted <= min(self._admitted.values()):
            self.watermark.update(self._ahead.popleft())

    def _observe(self, message: WeatherAndPrices, stamp: float) -> None:
        if message.prices:
            # They too came this way in an earlier format.
            self._to_devices(message)
        if changed := self._weather.write(message.weather):
            for name, pool in self._pools.items():
                if pool.work is not None and pool.work.facts.activations:
                    self._pool(name).attempt(lambda work: work.note_weather(changed, stamp))

    def _pool(self, name: str) -> Isolated[Pool]:
        """To give it a message, after which it is flushed."""
        self._wakes[name] = -inf
        if name not in self._pools:
            store = self._stores.setdefault(name, PoolStore(self._state, name))

            def build() -> Pool:
                pool = Pool(name, store, self._weather, self._settings, self._submit)
                self._outgoing += upgrade(pool, store)
                return pool

            self._pools[name] = Isolated(store, _WAITING, build, self._settings.skip_records)
        return self._pools[name]
