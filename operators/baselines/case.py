"""What a baseline method is given, and what it has to do."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from hashlib import sha256

import numpy as np

from operators.core.arrays import Bools, Floats, Ints, known_mean, ratio, take
from operators.core.calendar import Calendar


@dataclass(frozen=True)
class Case:
    """A pool's series around one window whose load is to be estimated.

    `kw` is NaN wherever it is not known to be quiet, which includes the window. For a causal
    method it is NaN from `origin` on, so such a method cannot see the future. The series run at
    least a day past the window.
    """

    kw: Floats
    temperature_c: Floats
    irradiance_wm2: Floats
    activated: Bools
    calendar: Calendar
    origin: int
    length: int
    response: slice  # within the window
    padding: int = 0  # steps at the end that are there only to reach quiet load
    controls: Floats | None = None  # a row for each group of control households
    group: str = ""  # names a part of an activation's households, if that is what it is of

    @property
    def per_day(self) -> int:
        return self.calendar.per_day

    @property
    def per_hour(self) -> int:
        return self.per_day // 24

    def windows(self, origins: Ints) -> Ints:
        """The positions of windows as long as this one: a row for each origin."""
        return origins[:, None] + np.arange(self.length)

    def load(self, positions: Ints) -> Floats:
        return take(self.kw, positions)

    def control_load(self) -> Floats | None:
        """The controls' load as a share of its mean; NaN where most of their groups are unknown."""
        if self.controls is None:
            return None
        known = ~np.isnan(self.controls)
        level = known_mean(np.abs(self.controls[:, : self.origin]))
        usable = known & ~np.isnan(level)[:, None]
        weight = np.nan_to_num(level) @ usable
        # A silent group is taken to follow the others, at its own usual level.
        kw = ratio(np.where(usable, self.controls, 0.0).sum(axis=0), weight)
        return np.where(2 * weight > np.nansum(level), kw, np.nan)

    def fingerprint(self) -> bytes:
        """Equal for cases that any method answers alike."""
        digest = sha256(repr((self.origin, self.length, self.response, self.padding)).encode())
        days = self.calendar
        series = [self.kw, self.temperature_c, self.irradiance_wm2, self.activated, self.controls]
        for values in (*series, days.time, days.weekday, days.holiday, days.darkness):
            digest.update(b"" if values is None else values.tobytes())
        return digest.digest()

    def causal(self) -> "Case":
        """This case with no load from its origin on."""
        return replace(self, kw=np.where(np.arange(len(self.kw)) < self.origin, self.kw, np.nan))


@dataclass(frozen=True)
class Method:
    """A baseline method.

    `estimate(case, origins)` gives a row of kW for the window at each origin, NaN where it cannot.
    The last origin is the case's own; the others are quiet windows, used to measure the error. No
    row may draw on the load in its own window.

    A method that is not `causal` reads load after the window, so it applies to final results only.
    Raise `version` whenever the figures change.
    """

    estimate: Callable[[Case, Ints], Floats]
    causal: bool = True
    uses_controls: bool = False  # whether it cannot do without
    leans_on_controls: bool = False  # whether it takes them where there are any
    resists_inflation: bool = False  # a market's own rule is applied as it is written
    uses_weather: bool = False  # whether it cannot do without
    version: int = 2

    @property
    def reads_controls(self) -> bool:
        return self.uses_controls or self.leans_on_controls
