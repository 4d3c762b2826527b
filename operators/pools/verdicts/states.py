"""The published state of each of a pool's activations."""

from collections.abc import Callable, Container, Sequence
from datetime import datetime
from math import inf
from zlib import crc32

import msgspec

from operators.core.rounding import rounded
from operators.core.store import PoolStore
from operators.pools.intervals.views import Baseline
from operators.pools.state.clock import Clock
from operators.pools.state.facts import PoolFacts
from operators.pools.verdicts.issued import IssuedResults
from schemas.status import ActivationState, Progress, WaitingFor
from schemas.units import sign_of

_KIND = "state"


class ActivationStates:
    """`open` has the states that are neither final nor cancelled. `live` gives live baselines.

    At `next_stamp` a state changes by the wall clock alone.
    """

    def __init__(
        self,
        store: PoolStore,
        facts: PoolFacts,
        clock: Clock,
        issued: IssuedResults,
        live: Callable[[str], Sequence[Baseline]],
    ) -> None:
        self._store = store
        self._facts = facts
        self._clock = clock
        self._issued = issued
        self._live = live
        self.open: dict[str, ActivationState] = {}
        self._touched = set(facts.activations)
        self._basis: object = None
        self.next_stamp = inf

    def touch(self, name: str) -> None:
        self._touched.add(name)

    def forget(self, name: str) -> None:
        self._store.drop(_KIND, name)
        self._touched.discard(name)
        self.open.pop(name, None)

    def update(self, watermark: float, unsure: Container[str]) -> list[ActivationState]:
        """Those that have changed. The `unsure` are left for a later call."""
        basis = self._clock.shown, self._clock.times.now, self._facts.has_members
        if basis != self._basis or watermark >= self.next_stamp:
            self._basis, self.next_stamp = basis, inf
            self._touched.update(self.open)
        changed = []
        for name in sorted(self._touched):
            if name in unsure or not self._facts.ready(name) or self._issued.unreleased(name):
                continue
            self._touched.remove(name)
            state = self._state(name, watermark)
            if state.waiting_for is None:
                self.open.pop(name, None)
            else:
                self.open[name] = state
            checksum = crc32(msgspec.json.encode(state))
            if checksum != self._store.get(int, _KIND, name):
                self._store.put(checksum, _KIND, name)
                changed.append(state)
        return changed

    def _state(self, name: str, watermark: float) -> ActivationState:
        facts = self._facts
        asked = facts.activations[name]
        progress, waiting_for, due = self._progress(name, watermark)
        state = ActivationState(
            activation=name,
            pool=facts.pool,
            state=progress,
            waiting_for=waiting_for,
            due=due,
            revision=max(self._issued.revision(name), facts.admissions[name].issued),
            start=asked.start,
            end=asked.end,
            timezone=facts.terms[name].timezone,
            direction=asked.direction,
            requested_kw=asked.kw,
            limit_kw=asked.limit_kw,
            households=facts.households(name),
            interval_minutes=facts.grid.minutes,
        )
        return self._with_live(state) if progress in ("running", "rebound", "ended") else state

    def _progress(
        self, name: str, watermark: float
    ) -> tuple[Progress, WaitingFor | None, datetime | None]:
        facts, clock = self._facts, self._clock
        if facts.activations[name].cancelled:
            return "cancelled", None, None
        own = facts.window(name)
        if (held := self._issued.of_window(facts.activations[name])) is not None:
            if held.status == "final":
                return "final", None, None
            due = facts.grid.start(facts.windows[name].stop + clock.final_slots)
            return "provisional", "readings" if self._passed(due, watermark) else "corrections", due
        due = facts.grid.start(own.stop)
        if not facts.has_members:
            return "scheduled", "unknown_pool", due
        if clock.shown <= own.origin:
            begun = self._passed(facts.grid.start(own.origin), watermark)
            return "scheduled", "readings" if begun else "start", due
        if clock.shown < own.stop:
            return "running" if clock.shown <= own.end else "rebound", "readings", due
        return "ended", "verdict" if clock.times.now >= own.stop else "readings", due

    def _passed(self, time: datetime, watermark: float) -> bool:
        """By the wall clock. If it has not, the states are looked at again once it has."""
        if time.timestamp() > watermark:
            self.next_stamp = min(self.next_stamp, time.timestamp())
        return time.timestamp() <= watermark

    def _with_live(self, state: ActivationState) -> ActivationState:
        if not (baselines := self._live(state.activation)):
            return state
        grid, shown = self._facts.grid, self._clock.shown
        # That of the homes which report at once, while the last interval shown has only those.
        reaching = (b for b in baselines[1:] if grid.slot(b.intervals[-1].start) >= shown - 1)
        baseline = next(reaching, baselines[0])
        intervals = tuple(
            one if grid.slot(one.start) < shown else msgspec.structs.replace(one, measured_kw=None)
            for one in baseline.intervals
        )
        state = msgspec.structs.replace(state, intervals=intervals, live_share=baseline.live_share)
        last = next((one for one in intervals if grid.slot(one.start) == shown - 1), None)
        if last is None or last.measured_kw is None or last.baseline_kw is None:
            return state
        [part] = self._facts.windows[state.activation].requested(range(shown - 1, shown))
        promised = (state.requested_kw or 0.0) * part * (baseline.live_share or 1.0)
        return msgspec.structs.replace(
            state,
            seen_until=grid.start(shown),
            delivered_kw=rounded(sign_of(state.direction) * (last.baseline_kw - last.measured_kw)),
            promised_kw=rounded(promised) or None,
        )
