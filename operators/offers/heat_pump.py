"""A house with one thermal mass, and how much its heat pump's energy can vary by the hour."""

from dataclasses import dataclass

import numpy as np

from operators.core.arrays import Floats
from schemas.units import HOUR_SECONDS

_LEAST_HOURS = 72


@dataclass(frozen=True)
class House:
    """In an hour the indoor °C becomes keep·indoor + (1 − keep)·outdoor + gain·kWh + free."""

    keep: float
    gain: float
    free: float
    most_kwh: float

    @classmethod
    def fit(cls, hours: Floats) -> "House | None":
        """From rows of second, kWh, indoor and outdoor °C. None if they show no such house."""
        pairs = np.flatnonzero(np.diff(hours[:, 0]) == HOUR_SECONDS)
        if len(pairs) < _LEAST_HOURS:
            return None
        _, kwh, indoor, outdoor = hours[pairs].T
        x = np.column_stack([indoor - outdoor, kwh, np.ones(len(pairs))])
        (keep, gain, free), _, rank, _ = np.linalg.lstsq(x, hours[pairs + 1, 2] - outdoor)
        plausible = rank == 3 and 0 < keep < 1 and gain > 0
        return cls(float(keep), float(gain), float(free), float(kwh.max())) if plausible else None

    def step(self, indoor: float, outdoor: float, kwh: float) -> float:
        return self.keep * indoor + (1 - self.keep) * outdoor + self.gain * kwh + self.free

    def comfortable(
        self, indoor: float, outdoor: Floats, low_c: Floats, high_c: Floats
    ) -> tuple[Floats, Floats] | None:
        """The least and most kWh of each hour, such that any use between them keeps the band (CAF).

        The band holds at the end of each hour. None if even the steadiest heating leaves it.
        """
        nominal, path = np.zeros((2, len(outdoor)))
        middle = (low_c.max() + high_c.min()) / 2
        for hour, degrees in enumerate(outdoor.tolist()):
            wanted = (middle - self.step(indoor, degrees, 0.0)) / self.gain
            nominal[hour] = min(max(wanted, 0.0), self.most_kwh)
            path[hour] = indoor = self.step(indoor, degrees, nominal[hour])
        if (path < low_c).any() or (path > high_c).any():
            return None
        less = self._leeway(path - low_c, nominal)
        more = self._leeway(high_c - path, self.most_kwh - nominal)
        return nominal - less, nominal + more

    def weighted(self, least: Floats, most: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """The same flexibility in all, shared out by weight (WFD). This can break the band."""
        middle = (least + most) / 2
        half = (most - least).sum() * weights / weights.sum() / 2
        return np.maximum(middle - half, 0.0), np.minimum(middle + half, self.most_kwh)

    def _leeway(self, room_c: Floats, room_kwh: Floats) -> Floats:
        """Each hour takes what the hours before it leave, and no more than later ones can bear."""
        room_c = room_c.copy()
        kwh = np.zeros(len(room_c))
        used = 0.0
        for hour in range(len(room_c) - 2, -1, -1):
            room_c[hour] = min(room_c[hour], room_c[hour + 1] / self.keep)
        for hour in range(len(room_c)):
            kwh[hour] = min(max((room_c[hour] - self.keep * used) / self.gain, 0.0), room_kwh[hour])
            used = self.keep * used + self.gain * kwh[hour]
        return kwh
