"""One pool's devices: it takes their records, and has its parts do what is due."""

from datetime import timedelta
from zoneinfo import ZoneInfo

from operators.core.arrays import Floats
from operators.core.routing import Outgoing
from operators.core.store import PoolStore
from operators.core.weather import WeatherLog
from operators.devices.daily import DailyOffers
from operators.devices.histories import DeviceHistories
from operators.devices.plug_ins import PlugIns
from operators.devices.prices import PriceLog
from schemas.internal import DeviceBatch, Erasing
from schemas.settings import PoolSettings


class PoolDevices:
    """The slots of `weather` are hours."""

    def __init__(
        self,
        pool: str,
        store: PoolStore,
        settings: PoolSettings,
        prices: PriceLog,
        weather: WeatherLog,
    ) -> None:
        def outdoor_c(hours: range) -> Floats:
            return weather.read(weather.site_for(pool, settings.weather_site), hours)[0]

        self._histories = histories = DeviceHistories(store, ZoneInfo(settings.timezone))
        self._plug_ins = PlugIns(pool, store, settings, histories, prices)
        self.offers = DailyOffers(pool, store, settings, histories, prices, outdoor_c)

    @property
    def busy(self) -> bool:
        return self._plug_ins.busy or self.offers.busy

    @property
    def caught_up(self) -> bool:
        return self.offers.caught_up and not self._plug_ins.waiting

    def apply(self, batch: DeviceBatch | Erasing, stamp: float) -> list[Outgoing]:
        if isinstance(batch, Erasing):
            for part in (self._histories, self._plug_ins, self.offers):
                part.erase(batch.household)
            return []
        self._histories.add_readings(batch.readings)
        self._histories.add_charges(batch.charges)
        self._plug_ins.take(batch.plug_ins, stamp)
        times = [
            *(one.start + timedelta(minutes=one.minutes or 1) for one in batch.readings),
            *(one.plug_out for one in batch.charges),
            *(one.time for one in batch.plug_ins),
        ]
        self.offers.reach(max(times), stamp)
        return []

    def flush(self, watermark: float | None) -> list[Outgoing]:
        if watermark is None:
            return []
        return self._plug_ins.flush(watermark) + self.offers.flush(watermark)
