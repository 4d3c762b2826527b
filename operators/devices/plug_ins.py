"""One pool's plug-ins, each of which gets one schedule."""

from collections.abc import Iterable
from itertools import islice

from operators.core.routing import Outgoing
from operators.core.store import PoolStore
from operators.devices.histories import DeviceHistories
from operators.devices.prices import PriceLog
from operators.offers.charging import schedule_charge
from operators.offers.history import History
from schemas.devices import PlugIn
from schemas.settings import PoolSettings

# About 0.2 s of work, which slows the other stages.
_PLUG_INS_A_ROUND = 50


class PlugIns:
    """One waits only for the charges and the prices that were sent before it."""

    def __init__(
        self,
        pool: str,
        store: PoolStore,
        settings: PoolSettings,
        histories: DeviceHistories,
        prices: PriceLog,
    ) -> None:
        self._pool = pool
        self._store = store
        self._settings = settings
        self._histories = histories
        self._prices = prices
        # By household and time, the stamp that each waits for.
        self.waiting = dict.fromkeys(store.parts("plug-in"), 0.0)
        self.busy = False

    def take(self, plug_ins: Iterable[PlugIn], stamp: float) -> None:
        for one in plug_ins:
            key = one.household, f"{one.time.timestamp():020.6f}"
            if key in self.waiting or one != self._store.get(PlugIn, "plugged", one.household):
                self._store.put(one, "plug-in", *key)
                self.waiting[key] = stamp

    def flush(self, watermark: float) -> list[Outgoing]:
        passed = (key for key, stamp in self.waiting.items() if stamp <= watermark)
        due = list(islice(passed, _PLUG_INS_A_ROUND))
        self.busy = len(due) == _PLUG_INS_A_ROUND
        schedules: list[Outgoing] = []
        for key in due:
            if (plug_in := self._store.get(PlugIn, "plug-in", *key)) is not None:
                name = plug_in.household
                if plug_in.max_kw is not None:
                    self._histories.declare_kw(name, plug_in.max_kw)
                history = self._histories.get(name) or History("vehicle")
                market = self._prices.market
                schedules.append(
                    schedule_charge(plug_in, self._pool, history, market, self._settings)
                )
                self._store.put(plug_in, "plugged", name)
            self._drop(key)
        return schedules

    def erase(self, name: str) -> None:
        self._store.drop("plugged", name)
        for key in [key for key in self.waiting if key[0] == name]:
            self._drop(key)

    def _drop(self, key: tuple[str, ...]) -> None:
        self._store.drop("plug-in", *key)
        del self.waiting[key]
