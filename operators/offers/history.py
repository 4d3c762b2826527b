"""What is remembered of a device: its operations, or a heat pump's hours."""

from collections.abc import Sequence
from math import isnan, nan
from statistics import fmean

import numpy as np
from msgspec import Struct

from operators.core.arrays import Floats, bridge
from operators.offers.power import charging_kw
from schemas.devices import Charge, DeviceReading, Kind
from schemas.units import HOUR_SECONDS

_MOST_OPERATIONS = 120
_MOST_HOURS = 28 * 24
# A dishwasher soaks and dries for this long at next to no power.
_PAUSE_MINUTES = 30
_GAP_MINUTES = 15
_LEAST_MINUTES = 4
_LEAST_KWH = 0.02
_SPIKE_FACTOR = 5
# No meter tells less than a Wh, and far less would take no time at all.
_LEAST_CHARGE_KWH = 0.001


class Operation(Struct, frozen=True):
    """Times are seconds. `kwh` is by hour from `start`. It has to be done by `until`, if known."""

    start: float
    end: float
    kwh: list[float]
    until: float | None = None


class History(Struct):
    kind: Kind
    operations: list[Operation] = []
    # A heat pump's start of the hour, kWh, indoor °C at that start, and mean outdoor °C or NaN.
    hours: list[tuple[float, float, float, float]] = []
    peak_kwh: float = 0.0  # in a minute
    standby_kwh: float | None = None
    # A vehicle's power: that of its `operations`, and the latest that a plug-in has declared.
    kw: float | None = None
    declared_kw: float | None = None

    @classmethod
    def of_meter(cls, readings: Sequence[DeviceReading]) -> "History":
        return cls("heat_pump" if any(one.indoor_c is not None for one in readings) else "wet")

    @property
    def last_second(self) -> float:
        """Zero if nothing has been seen."""
        if self.hours:
            return self.hours[-1][0]
        return self.operations[-1].end if self.operations else 0.0

    def add_charges(self, charges: Sequence[Charge]) -> None:
        """A vehicle is taken to have charged at once, at its own power or as fast as it had to."""
        known = {one.start: one for one in self.operations}
        new = {
            one.plug_in.timestamp(): (one.plug_out.timestamp(), one.kwh)
            for one in charges
            if one.kwh >= _LEAST_CHARGE_KWH
        }
        stays = {start: (one.until or one.end, sum(one.kwh)) for start, one in known.items()} | new
        starts = sorted(stays)[-_MOST_OPERATIONS:]
        until, kwh = np.array([stays[start] for start in starts]).reshape(-1, 2).T
        kw = self.declared_kw or charging_kw(kwh, (until - starts) / HOUR_SECONDS)
        for start in new if kw == self.kw else starts:
            known[start] = _charging(start, *stays[start], kw)
        self.operations = [known[start] for start in starts]
        self.kw = kw

    def add_readings(self, readings: Sequence[DeviceReading]) -> None:
        """Takes one day's readings, after those of the days before."""
        first, kwh = by_minute(readings)
        if self.kind == "heat_pump":
            self._add_hours(readings, first, kwh)
            return
        if np.isnan(kwh := cleaned(kwh)).all():
            return
        # Most of a day a wet appliance stands by, and it must not do otherwise for a whole day.
        resting, peak = np.quantile(kwh[~np.isnan(kwh)], [0.25, 0.995]).tolist()
        self.standby_kwh = (
            resting if self.standby_kwh is None else min(resting, 2 * self.standby_kwh + 1e-4)
        )
        self.peak_kwh = max(peak, 0.95 * self.peak_kwh)
        for begin, stop in operating_minutes(kwh, self.standby_kwh, self.peak_kwh):
            self._add_operation(60.0 * (first + begin), np.nan_to_num(kwh[begin:stop]))

    def _add_operation(self, start: float, kwh: Floats) -> None:
        last = self.operations[-1] if self.operations else None
        if last is not None and start < last.end:
            return
        # One that ran over midnight comes in two parts.
        joined = last is not None and start - last.end <= 60 * _PAUSE_MINUTES
        before = self.operations.pop() if joined else Operation(start, start, [])
        hour = (np.arange(len(kwh)) + int(start - before.start) // 60) // 60
        by_hour = np.bincount(hour, kwh).astype(np.float64)
        by_hour[: len(before.kwh)] += before.kwh
        self.operations.append(Operation(before.start, start + 60 * len(kwh), by_hour.tolist()))
        del self.operations[:-_MOST_OPERATIONS]

    def _add_hours(self, readings: Sequence[DeviceReading], first: int, kwh: Floats) -> None:
        by_hour: dict[int, list[DeviceReading]] = {}
        for one in sorted(readings, key=lambda one: one.start):
            by_hour.setdefault(int(one.start.timestamp()) // HOUR_SECONDS, []).append(one)
        known = {row[0]: row for row in self.hours}
        whole = -first % 60
        hours = bridge_short(kwh)[whole:]
        energies = hours[: len(hours) // 60 * 60].reshape(-1, 60).sum(axis=1).tolist()
        for hour, energy in enumerate(energies, (first + whole) // 60):
            own = by_hour.get(hour, [])
            outdoor = [one.outdoor_c for one in own if one.outdoor_c is not None]
            if own and own[0].indoor_c is not None and not isnan(energy):
                second = float(HOUR_SECONDS * hour)
                known[second] = second, energy, own[0].indoor_c, fmean(outdoor) if outdoor else nan
        self.hours = [known[second] for second in sorted(known)][-_MOST_HOURS:]


def _charging(start: float, until: float, kwh: float, kw: float) -> Operation:
    hours = min(kwh / kw, (until - start) / HOUR_SECONDS)
    by_hour = np.diff(np.minimum(np.arange(np.ceil(round(hours, 9)) + 1), hours)) * kwh / hours
    return Operation(start, start + HOUR_SECONDS * hours, by_hour.tolist() or [kwh], until)


def by_minute(readings: Sequence[DeviceReading]) -> tuple[int, Floats]:
    """The first minute since 1970, and the kWh of each from there; NaN where there is none."""
    starts = [int(one.start.timestamp()) // 60 for one in readings]
    first = min(starts)
    stop = max(at + (one.minutes or 1) for at, one in zip(starts, readings, strict=True))
    kwh = np.full(stop - first, np.nan)
    for at, one in zip(starts, readings, strict=True):
        kwh[at - first : at - first + (one.minutes or 1)] = one.kwh / (one.minutes or 1)
    return first, kwh


def cleaned(kwh: Floats) -> Floats:
    """Without short gaps, or single minutes far above anything that the device keeps up."""
    padded = np.nan_to_num(np.pad(kwh, 1))
    sustained = np.minimum(padded[1:], padded[:-1]).max()
    return bridge_short(
        np.where(kwh > _SPIKE_FACTOR * sustained + 1e-3, np.nan, kwh) if len(kwh) > 1 else kwh
    )


def bridge_short(kwh: Floats) -> Floats:
    from scipy.ndimage import binary_opening

    if not np.isnan(kwh).any():
        return kwh
    return np.where(binary_opening(np.isnan(kwh), np.ones(_GAP_MINUTES + 1)), np.nan, bridge(kwh))


def operating_minutes(kwh: Floats, standby: float, peak: float) -> list[tuple[int, int]]:
    """The first and stop minute of each operation. The threshold follows the device."""
    active = np.flatnonzero(kwh > 1.5 * standby + 0.005 * peak)
    groups = np.split(active, np.flatnonzero(np.diff(active) > _PAUSE_MINUTES) + 1)
    real = (
        one
        for one in groups
        if len(one) >= _LEAST_MINUTES and (kwh[one] - standby).sum() >= _LEAST_KWH
    )
    return [(int(one[0]), int(one[-1]) + 1) for one in real]
