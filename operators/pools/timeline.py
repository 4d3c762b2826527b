"""A pool's closed intervals: their records, and what they show between activations."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from math import isnan
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from operators.core.arrays import Bools, Floats, known_mean
from operators.core.calendar import calendar
from operators.core.columns import POOL_SCOPE
from operators.core.grid import ALWAYS
from operators.core.load import Load
from operators.core.rounding import rounded, rounded_or_none
from operators.core.store import PoolStore
from operators.detection.expected import LEARNING_DAYS, ExpectedLoad, Moment
from operators.pools.facts import PoolFacts
from operators.verification.faults import interval_faults
from schemas.inputs import Activation
from schemas.outputs import Detection, DetectionKind, Phase, PoolInterval
from schemas.units import sign_of

EXPECTED = "expected"
# Rows of what is stored for each day: what was last said of each interval.
_KW, _COVERAGE, _MEMBERS, _FAULT, _BASELINE, _BAND = range(6)
_MEMBERSHIP_CHANGE = 0.02


@dataclass(frozen=True)
class ActivationInterval:
    """An activation's view of an interval. `gap_kw` is the baseline less the load."""

    activation: Activation
    phase: Phase
    part: float  # of the interval that is in the response
    method: str | None = None
    gap_kw: float = np.nan
    band_kw: float = np.nan

    def terms(self) -> dict[str, Any]:
        asked = self.activation
        during = self.phase == "response"
        return {
            "phase": self.phase,
            "promised_kw": rounded(asked.kw * self.part) if during and asked.kw else None,
            "delivered_kw": rounded_or_none(sign_of(asked.direction) * self.gap_kw),
            "limit_kw": asked.limit_kw if during else None,
            "rebound_limit_kw": asked.rebound_kw if self.phase == "rebound" else None,
        }


class Timeline:
    def __init__(self, store: PoolStore, facts: PoolFacts) -> None:
        self._store = store
        self._facts = facts
        self._grid = facts.grid
        self.shown_until = store.get(int, "shown-until") or ALWAYS
        self.latest = store.get(PoolInterval, "latest")
        self._model: ExpectedLoad | None = None
        self._members = 0
        self._restated: set[int] = set()
        days = facts.sums.days()
        self._changed: dict[int, range] = {day: self._slots(day) for day in days[-3:]}

    def touch(self, slots: range) -> None:
        if slots.start < self.shown_until:
            day = slots.start // self._grid.per_day
            self._changed[day] = self._slots(day)

    def restate(self, slots: Iterable[int]) -> None:
        """Say these intervals again even if their load is the same: an activation has come late."""
        for slot in (slot for slot in slots if slot < self.shown_until):
            self._restated.add(slot)
            self.touch(range(slot, slot + 1))

    def revise(self, views: dict[int, ActivationInterval]) -> list[PoolInterval | Detection]:
        """Say again the closed intervals whose load has changed."""
        changed = self._changed
        self._changed = {}
        outputs: list[PoolInterval | Detection] = []
        for _, slots in sorted(changed.items()):
            if past := range(slots.start, min(slots.stop, self.shown_until)):
                outputs += self._show(past, views, learn=False)
        self._restated.clear()
        return outputs

    @property
    def revisable(self) -> bool:
        return bool(self._changed)

    def advance(
        self, until: int, views: dict[int, ActivationInterval]
    ) -> list[PoolInterval | Detection]:
        outputs: list[PoolInterval | Detection] = []
        if until > self.shown_until:
            for slots in self._days(self.shown_until, until):
                outputs += self._show(slots, views, learn=True)
            self.shown_until = until
            self._store.put(until, "shown-until")
        return outputs

    def drop_before(self, slot: int) -> None:
        for (day,) in self._store.parts("shown"):
            if int(day) < slot // self._grid.per_day:
                self._store.drop("shown", day)

    def _slots(self, day: int) -> range:
        return range(day * self._grid.per_day, (day + 1) * self._grid.per_day)

    def _days(self, first: int, stop: int) -> Iterator[range]:
        for slots in map(self._slots, self._facts.sums.days(first)):
            if part := range(max(slots.start, first), min(slots.stop, stop)):
                yield part

    def _read(self, slots: range) -> tuple[Load, dict[str, Bools]]:
        """The load and faults of these slots and of the day before them."""
        lookback = range(slots.start - self._grid.per_day, slots.stop)
        sums = self._facts.sums.read(POOL_SCOPE, lookback)
        return Load.of(sums, self._grid), interval_faults(sums)

    def _show(
        self, slots: range, views: dict[int, ActivationInterval], learn: bool
    ) -> list[PoolInterval | Detection]:
        per_day = self._grid.per_day
        day = str(slots.start // self._grid.per_day)
        load, faults = self._read(slots)
        faulty = np.any(list(faults.values()), axis=0)
        table = self._store.floats(6, "shown", day)
        table = np.full((6, per_day), np.nan) if table is None else table
        shown = table[:, slots.start % per_day :][:, : len(slots)]
        fresh = np.array([load.kw, load.coverage, load.members, faulty])[:, per_day:].round(3)
        same = (fresh == shown[:_BASELINE]) | (np.isnan(fresh) & np.isnan(shown[:_BASELINE]))
        same[:, [slot - slots.start for slot in self._restated if slot in slots]] = False
        news = np.flatnonzero(~same.all(axis=0) & ((fresh[_MEMBERS] > 0) | (shown[_MEMBERS] > 0)))
        # Before a pool's first reading there is nothing to say, nor later of an empty past.
        if self.latest is None:
            news = news[np.logical_or.accumulate(~np.isnan(fresh[_KW]))[news]]
        elif not learn:
            news = news[~(np.isnan(fresh[_KW]) & np.isnan(shown[_MEMBERS]))[news]]
        newly_faulty = (faulty[1:] & ~faulty[:-1])[per_day - 1 :] & (shown[_FAULT] != 1)
        drifts = self._expect(slots, load, faulty, shown) if learn else []
        if not len(news):
            return []
        shown[:_BASELINE, news] = fresh[:, news]
        rolling = _rolling(load.kw, per_day)
        outputs: list[PoolInterval | Detection] = []
        for at in news.tolist():
            slot = slots[at]
            view = views.get(slots[at])
            if view is not None and view.method is not None and not isnan(view.gap_kw):
                shown[_BASELINE:, at] = fresh[_KW, at] + view.gap_kw, view.band_kw
            outputs.append(self._record(slot, shown[:, at].tolist(), rolling[at], view))
            if newly_faulty[at]:
                kinds = ", ".join(kind for kind in faults if faults[kind][per_day + at])
                outputs.append(self._detection("data_fault", slot, shown[:, at], view, kinds))
            elif at in drifts:
                outputs.append(self._detection("unscheduled_deviation", slot, shown[:, at], None))
        self._store.put_floats(table, "shown", day)
        last = next(one for one in reversed(outputs) if isinstance(one, PoolInterval))
        if self.latest is None or last.start >= self.latest.start:
            self.latest = last
            self._store.put(last, "latest")
        return outputs

    def _expect(self, slots: range, load: Load, faulty: Bools, shown: Floats) -> list[int]:
        """Fill in the expected load, learning as it goes. Returns the positions of drifts."""
        if self._model is None:
            self._model = ExpectedLoad(self._grid.per_day)
            for past in self._days(slots.start - LEARNING_DAYS * self._grid.per_day, slots.start):
                earlier, faults = self._read(past)
                spoilt = np.any(list(faults.values()), axis=0)
                self._expect(past, earlier, spoilt, np.zeros((6, len(past))))
        facts = self._facts
        own = slice(self._grid.per_day, None)
        zone, region = facts.settings.timezone, facts.settings.holidays
        days = calendar(self._grid, slots.start, slots.stop, zone, region)
        warmth = facts.weather(slots)[0]
        moments = map(Moment, days.time.tolist(), days.working[days.day].tolist(), warmth.tolist())
        quiet = ~facts.activated(slots) & ~faulty[own]
        quiet &= load.coverage[own] >= facts.settings.min_coverage
        drifts = []
        rows = zip(moments, load.kw[own].tolist(), load.members[own].tolist(), strict=True)
        for at, (moment, kw, members) in enumerate(rows):
            if not members:
                continue
            if abs(members - self._members) > _MEMBERSHIP_CHANGE * members:
                self._model.silence(24)
            self._members = members
            if (expected := self._model.get(moment)) is not None:
                shown[_BASELINE:, at] = expected[0] * members, expected[1] * members
            if quiet[at] and self._model.update(moment, kw / members):
                drifts.append(at)
        shown[_BAND] = load.band(np.concatenate([np.zeros(own.start), shown[_BAND]]))[own]
        return drifts

    def _record(
        self, slot: int, shown: list[float], rolling: list[float], view: ActivationInterval | None
    ) -> PoolInterval:
        baseline = shown[_BASELINE]
        band = shown[_BAND]
        mean_1h, peak_1h, mean_24h, peak_24h = map(rounded_or_none, rolling)
        return PoolInterval(
            pool=self._facts.pool,
            start=self._grid.start(slot),
            minutes=self._grid.minutes,
            households=int(shown[_MEMBERS]),
            coverage=shown[_COVERAGE],
            measured_kw=rounded_or_none(shown[_KW]),
            baseline_kw=rounded_or_none(baseline),
            low_kw=rounded_or_none(baseline - band),
            high_kw=rounded_or_none(baseline + band),
            mean_1h_kw=mean_1h,
            peak_1h_kw=peak_1h,
            mean_24h_kw=mean_24h,
            peak_24h_kw=peak_24h,
            activation=view.activation.id if view else None,
            method=(view.method if view else None) or (None if isnan(baseline) else EXPECTED),
            **(view.terms() if view else {}),
        )

    def _detection(
        self,
        kind: DetectionKind,
        slot: int,
        shown: Floats,
        view: ActivationInterval | None,
        detail: str | None = None,
    ) -> Detection:
        return Detection(
            pool=self._facts.pool,
            activation=view.activation.id if view else None,
            kind=kind,
            at=self._grid.start(slot),
            kw=rounded(np.nan_to_num(shown[_KW] - shown[_BASELINE])),
            method=(view.method if view else None) or EXPECTED,
            detail=detail,
        )


def _rolling(kw: Floats, per_day: int) -> list[list[float]]:
    """Mean and peak over 1 h and over 24 h, for each interval after the first day."""
    day = sliding_window_view(kw[1:], per_day)
    spans = day[:, -per_day // 24 :], day
    figures = [f for span in spans for f in (known_mean(span), np.fmax.reduce(span, axis=1))]
    rows: list[list[float]] = np.array(figures).T.tolist()
    return rows
