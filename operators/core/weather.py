"""The weather of every site. Each partition of pools, and of devices, keeps its own copy."""

from collections import defaultdict
from datetime import UTC, datetime
from math import isnan, nan

import numpy as np

from operators.core.arrays import Floats
from operators.core.grid import Grid
from operators.core.store import PoolStore
from schemas.inputs import Weather
from schemas.units import DAY_SECONDS, HOUR_SECONDS

# How far an observation is trusted, in seconds.
_REACH = 3 * HOUR_SECONDS


class WeatherLog:
    def __init__(self, store: PoolStore, grid: Grid) -> None:
        self._store, self._grid = store, grid
        self._sites = {site for site, _ in store.parts("weather")}
        # What was read last, by site: at each interval, one pool after another asks for the same.
        self._read_slots: range | None = None
        self._read: dict[str, list[Floats]] = {}

    def write(self, records: list[Weather]) -> list[range]:
        """Returns the slots whose weather may have changed."""
        by_day: defaultdict[tuple[str, int], dict[float, tuple[float, float]]] = defaultdict(dict)
        for record in records:
            second = record.time.timestamp()
            sun = record.irradiance_wm2
            values = record.temperature_c, nan if sun is None else sun
            by_day[record.site or "", int(second // DAY_SECONDS)][second] = values
        changed = []
        self._read = {}
        for (site, day), new in by_day.items():
            held = self._day(site, day)
            merged = {second: (warmth, sun) for second, warmth, sun in held.T.tolist()} | new
            table = np.array([(second, *merged[second]) for second in sorted(merged)]).T
            if not np.array_equal(table, held, equal_nan=True):
                self._store.put_floats(table, "weather", site, str(day))
                # A new site may take the place of another one, on every day.
                reach = 2 * _REACH if site in self._sites else 100 * 366 * DAY_SECONDS
                self._sites.add(site)
                step = 60 * self._grid.minutes
                changed.append(range(int(min(new) - reach) // step, int(max(new) + reach) // step))
        return changed

    def has(self, site: str) -> bool:
        return site in self._sites

    def site_for(self, pool: str, setting: str | None) -> str:
        """The site that is set, else one named as the pool, else the only one, else the unnamed."""
        if setting is not None:
            return setting
        if pool in self._sites:
            return pool
        return next(iter(self._sites)) if len(self._sites) == 1 else ""

    def read(self, site: str, slots: range) -> tuple[Floats, Floats]:
        """Temperature and irradiance in the middle of each slot, or NaN."""
        if self._read_slots != slots:
            self._read_slots, self._read = slots, {}
        if site not in self._read:
            middles = self._middles(slots)
            seconds, *figures = self._around(site, middles)
            self._read[site] = [_interpolate(middles, seconds, one) for one in figures]
        warmth, sun = self._read[site]
        return warmth.copy(), sun.copy()

    def records(self, site: str, slots: range) -> list[Weather]:
        """All that `read` can draw on."""
        return [
            Weather(
                datetime.fromtimestamp(second, UTC),
                warmth,
                None if isnan(sun) else sun,
                site or None,
            )
            for second, warmth, sun in self._around(site, self._middles(slots)).T.tolist()
        ]

    def drop_before(self, slot: int) -> None:
        self._read = {}
        for site, day in self._store.parts("weather"):
            if int(day) < slot // self._grid.per_day - 1:
                self._store.drop("weather", site, day)

    def _middles(self, slots: range) -> Floats:
        centres = np.arange(slots.start, slots.stop, dtype=np.float64) + 0.5
        return 60 * (centres * self._grid.minutes + self._grid.offset_minutes)

    def _around(self, site: str, seconds: Floats) -> Floats:
        first = int(seconds[0] - 2 * _REACH) // DAY_SECONDS
        last = int(seconds[-1] + 2 * _REACH) // DAY_SECONDS
        return np.hstack([self._day(site, day) for day in range(first, last + 1)])

    def _day(self, site: str, day: int) -> Floats:
        held = self._store.floats(3, "weather", site, str(day))
        return np.empty((3, 0)) if held is None else held


def _interpolate(wanted: Floats, seconds: Floats, values: Floats) -> Floats:
    """Along a line between observations that are near each other, and else from the nearest."""
    known = ~np.isnan(values)
    seconds = np.concatenate([[-np.inf], seconds[known], [np.inf]])
    values = np.concatenate([[nan], values[known], [nan]])
    after = np.searchsorted(seconds, wanted)
    back = wanted - seconds[after - 1]
    ahead = seconds[after] - wanted
    result = np.where(np.minimum(back, ahead) <= _REACH, values[after - (back < ahead)], nan)
    if (near := back + ahead <= 2 * _REACH).any():
        result[near] = np.interp(wanted[near], seconds[1:-1], values[1:-1])
    return result
