"""One partition of pools' devices, as a stage: `apply` messages, and `flush`."""

from math import inf

from operators.core.grid import Grid
from operators.core.holds import Hold
from operators.core.routing import Outgoing, State, WatermarkTracker
from operators.core.store import COMMON, PoolStore, stores_of
from operators.core.weather import WeatherLog
from operators.devices.pool import PoolDevices
from operators.devices.prices import PriceLog
from operators.offers.gate import WEATHER_DAYS
from operators.pools.isolation import Isolated
from schemas.inputs import alias_of
from schemas.internal import (
    DeviceBatch,
    DeviceInput,
    DeviceMessage,
    Erasing,
    Handover,
    Watermark,
    WeatherAndPrices,
)
from schemas.settings import Settings
from schemas.units import HOUR_SECONDS

# Weather that no pool has reached is kept for a heating season, which a replay may send at once.
_MOST_WEATHER_DAYS = 200


class Devices:
    """It opens once the pools have handed over what they kept of devices in earlier formats.

    Input that comes sooner is stored until then.
    """

    def __init__(self, settings: Settings, state: State) -> None:
        self._settings = settings
        self._state = state
        self.watermark = WatermarkTracker()
        self._tidied = -inf
        self._load()

    @property
    def held(self) -> dict[str, Hold]:
        return {name: hold for name, one in list(self._pools.items()) if (hold := one.hold)}

    @property
    def busy(self) -> bool:
        return any(one.work.busy for one in self._pools.values() if one.work)

    def apply(self, message: DeviceMessage) -> None:
        if isinstance(message, Watermark):
            self.watermark.update(message)
        elif isinstance(message, Handover):
            if not self._open:
                self._take_over(message)
        elif self._open:
            self._take(message)
        else:
            self._common.put([message], "early", f"{self._early:012}")
            self._early += 1

    def flush(self) -> list[Outgoing]:
        if not self._open or (watermark := self.watermark.get()) is None:
            return []
        for notice in self._common.all(Erasing, "erasing"):
            if notice.stamp <= watermark:
                self._erase(notice)
                self._common.drop("erasing", alias_of(notice.household))
        outgoing = [item for pool in self._pools.values() for item in pool.flush(watermark)]
        if watermark > self._tidied + HOUR_SECONDS:
            self._tidied = watermark
            self._drop_old_weather()
        return outgoing

    def release(self) -> list[Outgoing]:
        return []

    def _load(self) -> None:
        self._stores = stores_of(self._state)
        self._common = common = self._stores.pop(COMMON)
        self._open = bool(common.get(bool, "open"))
        self._early = len(common.parts("early"))
        self._prices = PriceLog(common)
        self._weather = WeatherLog(common, Grid(60))
        self._pools: dict[str, Isolated[PoolDevices]] = {}
        for name in self._stores if self._open else ():
            self._pool(name)

    def _take_over(self, handover: Handover) -> None:
        self._state.update(handover.entries)
        if handover.last:
            self._common.put(True, "open")
            self._load()
            for key in self._common.parts("early"):
                for message in self._common.get(list[DeviceInput], "early", *key) or ():
                    self._take(message)
                self._common.drop("early", *key)

    def _take(self, message: DeviceInput) -> None:
        match message:
            case DeviceBatch():
                self._pool(message.pool).apply(message, message.stamp)
            case WeatherAndPrices(prices=[]):
                self._weather.write(message.weather)
            case WeatherAndPrices():
                self._prices.write(message.prices)
            case Erasing():
                self._erase(message)
                # Records that were sent before it may still be on their way.
                if message.stamp > (self.watermark.get() or 0.0):
                    self._common.put(message, "erasing", alias_of(message.household))

    def _erase(self, notice: Erasing) -> None:
        for pool in self._pools.values():
            pool.apply(notice, notice.stamp)

    def _drop_old_weather(self) -> None:
        newest = max((int(day) for _, day in self._common.parts("weather")), default=0)
        seconds = (one.work.offers.second if one.work else 0.0 for one in self._pools.values())
        needed = int(min(seconds, default=0.0)) // HOUR_SECONDS - 24 * WEATHER_DAYS
        self._weather.drop_before(max(needed, 24 * (newest - _MOST_WEATHER_DAYS)))

    def _pool(self, name: str) -> Isolated[PoolDevices]:
        if name not in self._pools:
            store = self._stores.setdefault(name, PoolStore(self._state, name))
            own = self._settings.of(name)
            self._pools[name] = Isolated(
                store,
                "device-waiting",
                lambda: PoolDevices(name, store, own, self._prices, self._weather),
                self._settings.skip_records,
            )
        return self._pools[name]
