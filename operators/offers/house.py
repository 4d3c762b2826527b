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

    def steered(self, indoor: float, outdoor: Floats, target_c: Floats) -> tuple[Floats, Floats]:
        """The kWh of each hour that come nearest to a target, and the °C at the end of each."""
        kwh, path = np.zeros((2, len(outdoor)))
        for hour, (degrees, target) in enumerate(
            zip(outdoor.tolist(), target_c.tolist(), strict=True)
        ):
            wanted = (target - self.step(indoor, degrees, 0.0)) / self.gain
            kwh[hour] = min(max(wanted, 0.0), self.most_kwh)
            path[hour] = indoor = self.step(indoor, degrees, kwh[hour])
        return kwh, path

    def around(self, kwh: Floats, cooler_c: Floats, warmer_c: Floats) -> tuple[Floats, Floats]:
        """The least and most kWh of each hour, such that any use between them keeps a band (CAF).

        The band lets each hour end so much cooler or warmer than with `kwh`.
        """
        less = self._leeway(np.maximum(cooler_c, 0.0), kwh)
        more = self._leeway(np.maximum(warmer_c, 0.0), self.most_kwh - kwh)
        return kwh - less, kwh + more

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
