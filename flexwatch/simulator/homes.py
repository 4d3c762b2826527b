"""The physics: weather, and homes with two thermal masses, a thermostat and other load."""

from dataclasses import dataclass, replace

import numpy as np

from operators.core.arrays import Bools, Floats, decayed_sum

STEP_MINUTES = 1
_STEP_HOURS = STEP_MINUTES / 60
_DEAD_BAND_C = 0.4


@dataclass(frozen=True)
class Climate:
    """An entry for each interval."""

    hour: Floats  # of the local day
    weekend: Bools
    temperature_c: Floats
    irradiance_wm2: Floats

    @classmethod
    def winter(
        cls, hour: Floats, weekend: Bools, per_hour: int, mean_c: float, rng: np.random.Generator
    ) -> "Climate":
        fronts = _wander(rng, len(hour), 60 * per_hour)
        clear = 1 / (1 + np.exp(-1.5 * _wander(rng, len(hour), 10 * per_hour)))
        daily = (1 + 2 * clear) * np.cos(2 * np.pi * (hour - 14.5) / 24)
        sun = 380 * np.maximum(np.cos(np.pi * (hour - 12.3) / 9), 0) * (np.abs(hour - 12.3) < 4.5)
        return cls(hour, weekend, mean_c + 3 * fronts + daily, sun * (0.15 + 0.85 * clear))


@dataclass(frozen=True)
class ThermalState:
    """The state of every home."""

    air_c: Floats
    mass_c: Floats
    heating: Bools


class Homes:
    def __init__(
        self, count: int, climate: Climate, per_hour: int, rng: np.random.Generator
    ) -> None:
        self._climate = climate
        self._steps = 60 // per_hour // STEP_MINUTES
        self._loss = rng.lognormal(np.log(0.13), 0.25, count)  # kW/K
        self._air_capacity = self._loss * rng.uniform(7, 12, count)  # kWh/K
        self._mass_capacity = self._loss * rng.uniform(40, 80, count)
        self._coupling = self._loss * rng.uniform(3, 5, count)
        self._heat_kw = self._loss * rng.uniform(42, 55, count)
        self._pump = rng.random(count) < 0.45
        self._setpoint = rng.normal(21, 0.8, count)
        self._windows_m2 = rng.uniform(1, 3, count)
        solar_kw = (rng.random(count) < 0.2) * rng.uniform(3, 7, count)
        self._appliances = _appliances(count, climate, per_hour, rng)
        self._other_kw = self._appliances - np.outer(climate.irradiance_wm2 / 1000, solar_kw)
        air = self._setpoint + rng.uniform(-_DEAD_BAND_C, _DEAD_BAND_C, count)
        self.at_first = ThermalState(air, self._setpoint.copy(), rng.random(count) < 0.4)

    def run(
        self, state: ThermalState, at: int, offset_c: Floats | float
    ) -> tuple[ThermalState, Floats, Floats]:
        """One interval, with thermostats moved by `offset_c`: the new state, net and heating kW."""
        outside = self._climate.temperature_c[at]
        gains = (
            0.7 * self._appliances[at] + self._windows_m2 * self._climate.irradiance_wm2[at] / 1000
        )
        target = self._setpoint + offset_c
        air = state.air_c
        mass = state.mass_c
        heating = state.heating
        running = np.zeros(len(air))
        for _ in range(self._steps):
            heating = air < target + np.where(heating, _DEAD_BAND_C, -_DEAD_BAND_C)
            stored = self._coupling * (air - mass)
            flow = heating * self._heat_kw + gains - stored - self._loss * (air - outside)
            air = air + flow * _STEP_HOURS / self._air_capacity
            mass = mass + stored * _STEP_HOURS / self._mass_capacity
            running += heating
        efficiency = np.where(self._pump, max(2.9 + 0.07 * outside, 1.2), 1.0)
        heating_kw = running / self._steps * self._heat_kw / efficiency
        after = replace(state, air_c=air, mass_c=mass, heating=heating)
        return after, heating_kw + self._other_kw[at], heating_kw


def _appliances(count: int, climate: Climate, per_hour: int, rng: np.random.Generator) -> Floats:
    """kW by interval and home: a noisy base, and bursts that cluster in mornings and evenings."""

    def around(centre: Floats | float, width: float) -> Floats:
        return np.exp(-0.5 * ((climate.hour - centre) / width) ** 2)

    morning = around(np.where(climate.weekend, 9.5, 7.0), 1.2)
    activity = 0.15 + 0.7 * morning + 0.4 * around(13, 3) + 1.2 * around(18.5, 2)
    shape = (len(activity), count)
    base = (0.12 + 0.2 * activity[:, None]) * rng.lognormal(0, 0.35, shape)
    starts = rng.random(shape) < 0.35 * activity[:, None] / per_hour
    energy = starts * rng.exponential(0.6, shape) * per_hour
    return np.asarray((base + decayed_sum(energy.T, per_hour / 3).T) * rng.lognormal(0, 0.3, count))


def _wander(rng: np.random.Generator, length: int, memory: float) -> Floats:
    """Noise of unit variance that remembers for about `memory` steps."""
    lead_in = int(3 * memory)
    series = decayed_sum(rng.normal(size=length + lead_in), memory)[lead_in:]
    return np.asarray(series * np.sqrt(2 * memory))
