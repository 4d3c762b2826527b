"""The stored histories of one pool's devices, and the readings that have yet to join them."""

from collections import defaultdict
from collections.abc import Iterable
from itertools import groupby
from operator import itemgetter
from typing import Any
from zoneinfo import ZoneInfo

from msgspec import Raw

from operators.core.store import PoolStore
from operators.offers.history import History
from schemas.devices import Charge, DeviceReading

# The parts of a key are a device, the ordinal of a local date, and since format 3 an hour.
_READINGS = "device-day"
# With more, most are repeats.
_MOST_AN_HOUR = 120

Key = tuple[str, ...]


class DeviceHistories:
    """A vehicle goes by its household's id."""

    def __init__(self, store: PoolStore, zone: ZoneInfo) -> None:
        self._store = store
        self._zone = zone

    def get(self, name: str) -> History | None:
        return self._store.get(History, "device", name)

    def add_readings(self, readings: Iterable[DeviceReading]) -> None:
        by_hour: defaultdict[Key, list[DeviceReading]] = defaultdict(list)
        for one in readings:
            local = one.start.astimezone(self._zone)
            by_hour[one.device, f"{local.toordinal():07}", f"{local.hour:02}"].append(one)
        for key, new in by_hour.items():
            # To decode those that are there would take most of the time.
            held: list[Any] = self._store.get(list[Raw], _READINGS, *key) or []
            if len(held) + len(new) > _MOST_AN_HOUR:
                held, new = [], _latest([*self._readings(key), *new])
            self._store.put(held + new, _READINGS, *key)

    def add_charges(self, charges: Iterable[Charge]) -> None:
        by_household: defaultdict[str, list[Charge]] = defaultdict(list)
        for charge in charges:
            by_household[charge.household].append(charge)
        for name, own in by_household.items():
            history = self.get(name) or History("vehicle")
            history.add_charges(own)
            self._store.put(history, "device", name)

    def declare_kw(self, name: str, kw: float) -> None:
        history = self.get(name) or History("vehicle")
        if history.kind == "vehicle" and history.declared_kw != kw:
            history.declared_kw = kw
            history.add_charges([])
            self._store.put(history, "device", name)

    def closed_readings(self, today: int) -> dict[str, list[Key]]:
        """For every device, the keys of its readings before the date of this ordinal."""
        closed: dict[str, list[Key]] = {name: [] for (name,) in self._store.parts("device")}
        for key in self._store.parts(_READINGS):
            if int(key[1]) < today:
                closed.setdefault(key[0], []).append(key)
        return closed

    def brought_up_to_date(self, name: str, closed: list[Key]) -> History | None:
        """With its `closed_readings` taken in, a day at a time."""
        history = self.get(name)
        for _, keys in groupby(closed, key=itemgetter(1)):
            if readings := _latest(one for key in keys for one in self._readings(key)):
                history = history or History.of_meter(readings)
                history.add_readings(readings)
        if closed and history is not None:
            self._store.put(history, "device", name)
        for key in closed:
            self._store.drop(_READINGS, *key)
        return history

    def forget(self, name: str) -> None:
        self._store.drop("device", name)

    def erase(self, name: str) -> None:
        self.forget(name)
        for key in self._store.parts(_READINGS):
            if key[0] == name:
                self._store.drop(_READINGS, *key)

    def _readings(self, key: Key) -> list[DeviceReading]:
        return self._store.get(list[DeviceReading], _READINGS, *key) or []


def _latest(readings: Iterable[DeviceReading]) -> list[DeviceReading]:
    return list({one.start: one for one in readings}.values())
