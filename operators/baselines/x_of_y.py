"""X of Y: the mean of some of the latest like days, adjusted to the hours before the window."""

import re
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from operators.baselines.case import Case
from operators.baselines.days import LocalDays, by_profile
from operators.core.arrays import Floats, Ints, known_mean, ratio

Pick = Literal["high", "low", "mid"]
_NAME = re.compile(
    r"(high|low|mid)(?:dle)?-([1-9]\d?)-of-([1-9]\d?)(?:-(additive|multiplicative))?"
)
# A ratio to a baseline below this share of its usual size means nothing.
_NEAR_ZERO = 0.1


@dataclass(frozen=True)
class Choice:
    """`x` of the latest `y` days, of which at least `least` must exist."""

    pick: Pick
    x: int
    y: int
    least: int

    def of(self, energies: Floats) -> Ints:
        """Positions among `energies`. Short of days, as many are dropped as leaves one.

        >>> Choice("mid", 2, 4, 2).of(np.array([3.0, 9.0, 1.0, 4.0])).tolist()
        [0, 3]
        """
        order = np.argsort(energies, kind="stable")
        dropped = max(len(order) - self.x, 0)
        first = {"high": dropped, "low": 0, "mid": dropped // 2}[self.pick]
        return np.sort(order[first : first + self.x])


@dataclass(frozen=True)
class DayOfAdjustment:
    """Over the span from `first` to `stop` before the origin, in hours or else in intervals."""

    additive: bool
    first: int
    stop: int
    hours: bool = True
    cap: float = np.inf
    dead_band: float = 0.0

    def offsets(self, per_hour: int) -> Ints:
        unit = per_hour if self.hours else 1
        return np.arange(-self.first * unit, -self.stop * unit)

    def apply(self, baseline: Floats, expected: Floats, actual: Floats, usual: float) -> Floats:
        """`expected` and `actual` cover the span, with a row for each row of `baseline`."""
        expected = known_mean(np.where(np.isnan(actual), np.nan, expected))[:, None]
        gap = np.nan_to_num(known_mean(actual)[:, None] - expected)
        change = np.nan_to_num(ratio(gap, np.abs(expected), np.inf), posinf=1e9)
        share = np.clip(change, -self.cap, self.cap)
        shifted = baseline + gap * np.nan_to_num(ratio(share, change, 0.0))
        by_ratio = (expected > _NEAR_ZERO * usual) & (not self.additive)
        adjusted = np.where(by_ratio, baseline * (1 + share), shifted)
        return np.where(np.abs(change) > self.dead_band, adjusted, baseline)


@dataclass(frozen=True)
class Rule:
    working: Choice
    other: Choice
    adjustment: DayOfAdjustment | None = None
    within_days: int = 60
    by_event_hours: bool = False
    least_share: float = 0.0  # of the mean, below which a day is passed over
    skip_eves: bool = False
    skip_clock_changes: bool = False

    def __call__(self, case: Case, origins: Ints) -> Floats:
        days = LocalDays.of(case)
        days = replace(
            days, clean=days.clean & ~(case.calendar.clock_change & self.skip_clock_changes)
        )
        before = self.adjustment.offsets(case.per_hour) if self.adjustment else np.arange(0)
        positions = origins[:, None] + np.append(before, np.arange(case.length))
        rows = []
        # Quiet windows make do with fewer days than the rule asks, which only widens the band.
        for part, strict in ((slice(-1), False), (slice(-1, None), True)):
            profiler = partial(self._profile, days, strict)
            rows.append(
                by_profile(case, origins[part], profiler, positions[part], self.by_event_hours)
            )
        expected, baseline = np.hsplit(np.vstack(rows), [len(before)])
        if self.adjustment is None:
            return baseline
        actual = case.load(positions[:, : len(before)])
        usual = float(known_mean(np.abs(case.kw)))
        return self.adjustment.apply(baseline, expected, actual, usual)

    def _profile(
        self, days: LocalDays, strict: bool, day: int, before: int, hours: tuple[int, ...]
    ) -> Floats | None:
        choice = self.working if days.working[day] else self.other
        like = days.like(day, before)
        like = like[like >= day - self.within_days]
        if self.skip_eves:
            # Where activations are so frequent that no day would be left, the eves stay in.
            calm = like[(like + 1 != day) & ~days.activated[like + 1]]
            like = calm if len(calm) >= choice.least else like
        energies = days.kw[like][:, list(hours) or slice(None)].mean(axis=1)
        if len(like) and self.least_share > 0 and (usual := energies[-choice.y :].mean()) > 0:
            kept = energies >= self.least_share * usual
            like = like[kept]
            energies = energies[kept]
        if len(like) < (choice.least if strict else 1):
            return None
        chosen = like[-choice.y :][choice.of(energies[-choice.y :])]
        return np.asarray(days.kw[chosen].mean(axis=0))


def rule_named(name: str) -> Rule | None:
    """The rule that a name such as `high-5-of-10` or `mid-4-of-6-additive` spells out."""
    if not (match := _NAME.fullmatch(name)) or int(match[2]) > int(match[3]):
        return None
    picks: dict[str, Pick] = {"high": "high", "low": "low", "mid": "mid"}
    choice = Choice(picks[match[1]], int(match[2]), int(match[3]), min(int(match[2]), 3))
    adjustment = DayOfAdjustment(match[4] == "additive", 3, 1, hours=False, dead_band=0.05)
    return Rule(choice, choice, adjustment if match[4] else None)


CEPS = Rule(
    Choice("mid", 4, 6, 4), Choice("mid", 4, 6, 2), DayOfAdjustment(False, 3, 1, hours=False)
)
CAISO = Rule(
    Choice("high", 10, 10, 5), Choice("high", 4, 4, 2), DayOfAdjustment(False, 4, 1, cap=0.2), 45
)
PJM = Rule(
    Choice("high", 4, 5, 4),
    Choice("high", 2, 3, 2),
    DayOfAdjustment(True, 4, 1),
    within_days=45,
    by_event_hours=True,
    least_share=0.25,
)
NYISO = Rule(
    Choice("high", 5, 10, 5), Choice("high", 2, 3, 2), None, 30, by_event_hours=True, skip_eves=True
)
NYISO_ADJUSTED = replace(NYISO, adjustment=DayOfAdjustment(False, 4, 2, cap=0.2))
GB_DFS = Rule(Choice("high", 10, 10, 5), Choice("mid", 2, 4, 2), skip_clock_changes=True)
