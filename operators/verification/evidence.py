"""The facts behind one activation, and the case that they make for a baseline method."""

from dataclasses import dataclass, replace
from functools import cached_property
from hashlib import sha256
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from operators.baselines.case import Case, Method
from operators.core.arrays import Bools, Floats, Ints
from operators.core.calendar import calendar
from operators.core.columns import DIGESTED, Column
from operators.core.grid import Grid
from operators.core.load import Load
from operators.core.rounding import rounded
from operators.core.scopes import LIVE_GROUP
from operators.core.windows import AFTER_DAYS, Window, watched_until, window
from operators.verification.scale import Jump, ScaleBreaks, scale_breaks
from operators.verification.screening import Command, Screening, screen, suspect
from operators.verification.straddling import straddled
from schemas.inputs import Activation
from schemas.settings import MIN_HISTORY_DAYS, VERIFYING_SETTINGS, PoolSettings
from schemas.units import sign_of

_LEAST_QUIET_DAYS = 4
# A baseline starts from the last quiet interval, if there is one this near.
_BRIDGE_DAYS = 2
# An interval is not quiet if more of its load was measured together with the window's.
_MOST_STRADDLED = 0.05


@dataclass(frozen=True)
class SharedGroup:
    """Some of an activation's households, which other activations count at the same time."""

    key: str
    counted: int
    sums: Ints
    credit: Floats


@dataclass(frozen=True)
class Overlap:
    """How other activations of the same households bear on this one."""

    credit: Floats  # this activation's share of the change, in each interval of its window
    flags: tuple[str, ...]
    groups: tuple[SharedGroup, ...] = ()  # where its share is less than `credit`
    whole_group: str = ""  # the key of the one group that all its households are in, if so


@dataclass(frozen=True)
class Evidence:
    """The series start at slot `first`, and end `AFTER_DAYS` past the window."""

    activation: Activation
    window: Window
    grid: Grid
    settings: PoolSettings
    households: int
    counted: int  # the households in `sums`: those with enough history
    first: int
    sums: Ints
    activated: Bools
    temperature_c: Floats
    irradiance_wm2: Floats
    controls: Floats | None
    overlap: Overlap
    commands: tuple[Command, ...] = ()  # its own, and those of others to the same homes
    bystanders: Ints | None = None  # in the response, the sums of the homes that nobody asked
    set_aside: int = 0  # slots before the window that no baseline may follow
    group: str = ""  # the key of a `SharedGroup`, if this is the evidence of one

    @property
    def span(self) -> slice:
        """The lead, response and rebound, as positions in the series."""
        return slice(self.window.first - self.first, self.window.stop - self.first)

    @property
    def response(self) -> slice:
        """The response, as positions in `span`."""
        return slice(self.window.start - self.window.first, self.window.end - self.window.first)

    @property
    def watched_until(self) -> int:
        return watched_until(window(self.activation, self.grid)) - self.first

    @cached_property
    def screening(self) -> Screening:
        sums, trusting = self.sums[:, : self.watched_until], not self.settings.scale_fault_below
        return screen(sums, self.commands, self.grid.minutes, trusting)

    @cached_property
    def load(self) -> Load:
        """Zeros and flat lines that answer a command leave no doubt."""
        sums = self.sums[:, self.span].copy()
        sums[Column.DOUBT] -= np.where(self.screening.held[self.span], sums[Column.HELD_DOUBT], 0)
        return Load.of(sums, self.grid)

    @cached_property
    def straddled(self) -> Floats:
        """In the window, the share of the load that was measured together with another phase's."""
        edges = {self.window.first, self.window.start, self.window.end}
        return straddled(self.sums, [edge - self.first for edge in edges])[self.span]

    @property
    def scale_jump(self) -> Jump | None:
        """One that was still going on when the window began."""
        return self._history[1].ongoing

    @property
    def jumped_as_asked(self) -> bool:
        """Whether that jump would pass for a response."""
        jump = self.scale_jump
        return jump is not None and (1 - jump.factor) * sign_of(self.activation.direction) > 0

    @property
    def has_history(self) -> bool:
        quiet = np.flatnonzero(~np.isnan(self._history[0]))
        per_day = self.grid.per_day
        # An hour's grace, since the first readings may be the ones that are missing.
        began = len(self._history[0]) - MIN_HISTORY_DAYS * per_day + per_day // 24
        return len(quiet) >= _LEAST_QUIET_DAYS * per_day and bool(quiet[0] <= began)

    def of_group(self, group: SharedGroup) -> "Evidence":
        count = group.counted
        return replace(self, sums=group.sums, households=count, counted=count, group=group.key)

    def of_live(self, sums: Ints, count: int) -> "Evidence":
        """That of so many of its households, with their share of the promise."""
        return replace(
            self.of_group(SharedGroup(LIVE_GROUP, count, sums, self.overlap.credit)),
            activation=share_of(self.activation, count / self.households),
            overlap=replace(self.overlap, groups=()),
            bystanders=None,
        )

    def credits(self) -> dict[str, float]:
        """By the key of each group of households, the mean share of its response that counts."""
        each = {self.overlap.whole_group: self.overlap.credit}
        each |= {group.key: group.credit for group in self.overlap.groups}
        return {key: float(credit[self.response].mean()) for key, credit in each.items()}

    def case(self, method: Method) -> Case:
        """Its window ends with this one, but may begin earlier."""
        origin = self.window.origin - self.first
        response = range(self.window.start - self.first, self.window.end - self.first)
        return self._case(method, origin, response, self.span.stop)

    def case_before(self, method: Method, slots: int, skipped: int) -> Case:
        """The case for so many `slots`, which end `skipped` slots before the window."""
        stop = self.window.origin - self.first - skipped
        return self._case(method, stop - slots, range(stop - slots, stop), stop)

    def load_before(self, slots: int) -> Floats:
        return self._history[0][-slots:]

    def read_until(self, methods: list[Method]) -> int:
        """The position from which nothing bears on a verification under these methods."""
        return self.watched_until if all(one.causal for one in methods) else len(self.activated)

    def digested_sums(self, stop: int) -> Ints:
        """Zero where no meter reported, since other pools decide whether that was due."""
        return self.sums[DIGESTED, :stop] * (self.sums[Column.REPORTING, :stop] > 0)

    def surroundings(self, stop: int) -> bytes:
        """What bears on it of the homes that it shares, and of those that it does not ask."""
        series: list[NDArray[Any]] = []
        for group in self.overlap.groups:
            series += [group.credit, group.sums[Column.WH, :stop]]
        if (others := self.bystanders) is not None:
            halved = 2 * np.abs(others[Column.WH]) < others[Column.USUAL_REPORTING]
            series += [others[Column.ZEROS], others[Column.REPEATS], others[Column.WH] * halved]
        return b"".join(map(series_bytes, series))

    def digest(self, methods: list[Method]) -> str:
        """Covers all that a verification under these methods depends on, and nothing else."""
        stop = self.read_until(methods)
        contract = [getattr(self.settings, name) for name in VERIFYING_SETTINGS]
        # Only if set, so that the digests of earlier releases hold.
        contract += ["score_rebound"] if self.settings.score_rebound else []
        asked = self.activation
        plain = {name: getattr(asked, name) or None for name in ("lead_minutes", "cancelled")}
        asked = msgspec.structs.replace(asked, revision=None, openadr=None, **plain)
        terms = [asked, contract, self.households, self.counted, self.overlap.flags]
        digest = sha256(msgspec.json.encode([*terms, self.first, self.grid, self.window]))
        series = [self.temperature_c, self.irradiance_wm2, self.activated.astype(np.float64)]
        if self.controls is not None and any(method.reads_controls for method in methods):
            series.append(self.controls)
        digest.update(self.digested_sums(stop).astype("<i8").tobytes())
        for values in [self.overlap.credit, *(one[..., :stop] for one in series)]:
            digest.update(series_bytes(values))
        digest.update(self.surroundings(stop))
        return f"sha256:{digest.hexdigest()}"

    @cached_property
    def _history(self) -> tuple[Floats, ScaleBreaks]:
        """The quiet load before the window. No later reading has any part in it."""
        before = slice(0, self.window.origin - self.first)
        kw = self._quiet(before)
        kw[straddled(self.sums, [before.stop])[before] > _MOST_STRADDLED] = np.nan
        breaks = scale_breaks(self.sums[:, before], ~np.isnan(kw), self.grid.per_day)
        kw = np.where(breaks.off, np.nan, kw)
        kw[len(kw) - self.set_aside :] = np.nan
        return kw, breaks

    def _quiet(self, part: slice) -> Floats:
        load = Load.of(self.sums[:, part], self.grid)
        spoilt = self.activated[part] | suspect(self.sums[:, part])
        return np.where(spoilt | (load.coverage < self.settings.min_coverage), np.nan, load.kw)

    def _case(self, method: Method, origin: int, response: range, stop: int) -> Case:
        per_day = self.grid.per_day
        history = self._history[0][:origin]
        quiet = np.flatnonzero(~np.isnan(history))
        begin = max(int(quiet[0]) - 1, 0)
        origin = max(int(quiet[-1]) + 1, origin - _BRIDGE_DAYS * per_day)
        end = stop + AFTER_DAYS * per_day
        kw = np.concatenate([history, np.full(end - len(history), np.nan)])
        known = np.arange(end) < (stop if method.causal else end)
        if not method.causal:
            kw[stop:] = self._quiet(slice(stop, end))
        padding = int(np.argmax(~np.isnan(kw[stop : stop + per_day])))

        def cut(series: Floats) -> Floats:
            return np.where(known, series[..., :end], np.nan)[..., begin:]

        zone, region = self.settings.timezone, self.settings.holidays
        case = Case(
            kw=kw[begin:],
            temperature_c=cut(self.temperature_c),
            irradiance_wm2=cut(self.irradiance_wm2),
            activated=(self.activated[:end] & known)[begin:],
            calendar=calendar(self.grid, self.first + begin, self.first + end, zone, region),
            origin=origin - begin,
            length=stop + padding - origin,
            padding=padding,
            group=self.group,
            response=slice(response.start - origin, response.stop - origin),
        )
        if method.reads_controls and self.controls is not None:
            return replace(case, controls=cut(self.controls))
        return case


def share_of(asked: Activation, share: float) -> Activation:
    """What a share of the households owe of an activation. A capacity limit cannot be shared."""
    return msgspec.structs.replace(
        asked,
        kw=asked.kw and rounded(asked.kw * share),
        rebound_kw=asked.rebound_kw and rounded(asked.rebound_kw * share),
        limit_kw=None,
    )


def series_bytes(values: NDArray[Any]) -> bytes:
    """To three decimals, so that a digest is the same on any machine."""
    thousandths = np.nan_to_num(np.rint(values * 1000.0), nan=-(2.0**62))
    return bytes(thousandths.astype("<i8").tobytes())
