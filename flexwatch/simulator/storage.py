"""Batteries and cars: load that a command moves by hours, with no rebound to show for it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from operators.core.arrays import Bools, Floats, Ints
from operators.core.grid import Grid

_BATTERY_KW = 12.0
_ROUND_TRIP = 0.9
# A battery waits for the night's tariff, and then charges gently.
_RECHARGE_AFTER_HOURS = 8
_RECHARGE_HOURS = 4
_CHARGER_KW = 7.2
_CHARGES_A_DAY = 0.6
_MEAN_CHARGE_KWH = 14


@dataclass(frozen=True)
class StoreCommand:
    """From the interval `first` up to `stop`, for these homes."""

    first: int
    stop: int
    homes: Ints


class Stores:
    """A pool's batteries and cars. `batteries` and `cars` are shares of its homes."""

    def __init__(
        self,
        homes: int,
        batteries: float,
        cars: float,
        hour: Floats,
        grid: Grid,
        rng: np.random.Generator,
    ) -> None:
        self._per_hour = grid.per_hour
        self._batteries = rng.permutation(homes) < batteries * homes
        owners = rng.permutation(homes) < cars * homes
        self._cars = _Cars(owners, hour, self._per_hour, rng) if owners.any() else None
        self._pauses: dict[str, StoreCommand] = {}
        self._holds: dict[str, tuple[StoreCommand, float]] = {}
        self._battery_kw: dict[str, Floats] = {}

    def command(self, name: str, hold: StoreCommand, at_kw: float, least_pause: int) -> None:
        self._pauses[name] = replace(hold, stop=max(hold.stop, hold.first + least_pause))
        if len(owners := hold.homes[self._batteries[hold.homes]]):
            self._holds[name] = replace(hold, homes=owners), at_kw

    def kw(self, other_kw: Floats) -> Floats:
        """What they add to each interval and home, once every command is given."""
        kw = np.zeros(other_kw.shape)
        if self._cars is not None:
            kw += self._cars.charging_kw(list(self._pauses.values()))
        for name, (hold, at_kw) in self._holds.items():
            self._battery_kw[name] = _battery_kw(other_kw + kw, hold, at_kw, self._per_hour)
            kw += self._battery_kw[name]
        return kw

    def without(
        self, name: str, span: range, other_kw: Floats, heating_kw: Floats
    ) -> tuple[Floats, Floats]:
        """Had one command not been given: what they add, and what each home could shed."""
        kw = np.zeros(other_kw.shape)
        if self._cars is not None:
            others = [pause for other, pause in self._pauses.items() if other != name]
            kw += self._cars.charging_kw(others)[span]
        sheddable = heating_kw + kw * (name in self._pauses)
        if name in self._holds:
            above = np.maximum(other_kw + kw - self._holds[name][1], 0)
            sheddable = np.where(self._batteries, above, sheddable)
        for other, battery_kw in self._battery_kw.items():
            if other != name:
                kw += battery_kw[span]
        return kw, sheddable


def _battery_kw(load_kw: Floats, hold: StoreCommand, at_kw: float, per_hour: int) -> Floats:
    """What batteries add to each interval and home, to keep the meters down to `at_kw`."""
    kw = np.zeros(load_kw.shape)
    given = np.clip(load_kw[hold.first : hold.stop, hold.homes] - at_kw, 0, _BATTERY_KW)
    kw[hold.first : hold.stop, hold.homes] = -given
    again = hold.stop + _RECHARGE_AFTER_HOURS * per_hour
    length = _RECHARGE_HOURS * per_hour
    kw[again : again + length, hold.homes] = given.sum(axis=0) / _ROUND_TRIP / length
    return kw


class _Cars:
    """Each comes home in the evening on most days, and charges at full power until it is full."""

    def __init__(self, owners: Bools, hour: Floats, per_hour: int, rng: np.random.Generator):
        evening = np.exp(-0.5 * ((hour - 17.5) / 1.5) ** 2)
        chance = _CHARGES_A_DAY * evening / (evening.mean() * 24 * per_hour)
        arrives = owners & (rng.random((len(hour), len(owners))) < chance[:, None])
        self._wanted = arrives * rng.gamma(3, _MEAN_CHARGE_KWH / 3, arrives.shape) * per_hour

    def charging_kw(self, pauses: Sequence[StoreCommand]) -> Floats:
        kw = np.full(self._wanted.shape, _CHARGER_KW)
        for pause in pauses:
            kw[pause.first : pause.stop, pause.homes] = 0
        owed = np.zeros(kw.shape[1])
        for at, wanted in enumerate(self._wanted):
            owed += wanted
            kw[at] = np.minimum(kw[at], owed)
            owed -= kw[at]
        return kw
