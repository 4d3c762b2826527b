"""A pool's event time, and the horizon that follows it."""

from math import ceil, inf

import numpy as np
from msgspec import Struct

from operators.core import columns
from operators.core.arrays import Ints
from operators.core.columns import Column
from operators.core.grid import ALWAYS, Grid
from operators.core.scopes import POOL_SCOPE
from operators.core.store import PoolStore
from operators.pools.state.sums import PoolSums
from schemas.settings import Settings

# After so long a silence, a day of readings is needed before the clock believes in the leap.
_LEAP_DAYS = 7
# Beyond the delay of any meter hub, so a minority that far ahead shows that the rest is lost.
_GIVE_UP_DAYS = 3
# Fewer meters than this say nothing of their pool.
LEAST_LIVE_SHARE = 0.1


class ClockState(Struct):
    """Slots. Intervals before `now` are closed, and a minority has reported those before `live`.

    The others are those of `Horizon`.
    """

    now: int = ALWAYS
    horizon: int = ALWAYS
    closed: int = ALWAYS
    live: int = ALWAYS


class _Proposals:
    def __init__(self) -> None:
        self._waiting: list[tuple[float, int]] = []

    def add(self, stamps: tuple[float, float], slots: tuple[int, int]) -> None:
        self._waiting += zip(stamps, slots, strict=True)

    @property
    def next_stamp(self) -> float:
        return min(self._waiting)[0] if self._waiting else inf

    def reached(self, slot: int, watermark: float) -> int:
        if not self._waiting:
            return slot
        slot = max([slot, *(wanted for stamp, wanted in self._waiting if stamp <= watermark)])
        self._waiting = [proposal for proposal in self._waiting if proposal[1] > slot]
        return slot


class Clock:
    """Each time moves in two steps: it is proposed, and holds once the watermark passes its stamp.

    By then every reading that was waiting in Kafka at the proposal has been counted.
    """

    def __init__(self, store: PoolStore, sums: PoolSums, settings: Settings, grid: Grid) -> None:
        self._store = store
        self._sums = sums
        self._settings = settings
        self._grid = grid
        self.times = store.get(ClockState, "times") or ClockState()
        # How far past a window the clock must be for its result to be final.
        self.final_slots = ceil(settings.final_after_hours / grid.hours)
        self._closing = _Proposals()
        self._showing = _Proposals()
        self._horizon: tuple[float, int] | None = None
        self._closings: list[tuple[float, int]] = []
        self._changed: float | None = 0.0

    @property
    def shown(self) -> int:
        """The slot before which intervals are shown and watched. No result goes by it."""
        return max(self.times.now, self.times.live)

    @property
    def next_stamp(self) -> float:
        """The watermark at which a time can next move, if no more sums come."""
        if self._horizon is None and self._wanted_horizon > self.times.horizon:
            return -inf
        stamps = [self._closing.next_stamp, self._showing.next_stamp]
        stamps += [waiting[0] for waiting in (self._horizon, *self._closings[:1]) if waiting]
        return min(stamps)

    @property
    def _wanted_horizon(self) -> int:
        per_day = self._grid.per_day
        return (self.times.now // per_day - self._settings.horizon_days) * per_day

    def touch(self, slots: range, stamp: float) -> None:
        """Note that the pool's sums have changed."""
        if slots.stop > self.times.now:
            self._changed = stamp
        if self._horizon is not None and slots.start < self._horizon[1]:
            self._horizon = stamp + self._settings.settle_seconds, self._horizon[1]

    def advance(self, watermark: float | None) -> None:
        if self._changed is not None:
            stamps = self._changed, self._changed + self._settings.settle_seconds
            closing, showing = self._reached()
            self._closing.add(stamps, closing)
            self._showing.add(stamps, showing)
            self._changed = None
        if watermark is not None:
            times = self.times
            now = self._closing.reached(times.now, watermark)
            live = self._showing.reached(times.live, watermark)
            if (now, live) != (times.now, times.live):
                times.now, times.live = now, live
                self._store.put(times, "times")

    def follow(self, watermark: float, needed_from: int) -> bool:
        """Move the horizon by whole days, and close results but none from `needed_from` on.

        Closing waits a while longer, for activations that trail a backlog of readings.
        """
        times = self.times
        settings = self._settings
        before = times.horizon, times.closed
        if self._horizon is None and (wanted := self._wanted_horizon) > times.horizon:
            self._horizon = watermark + settings.settle_seconds, wanted
        if self._horizon is not None and self._horizon[0] <= watermark:
            times.horizon = self._horizon[1]
            self._horizon = None
        if times.horizon > (self._closings[-1][1] if self._closings else times.closed):
            self._closings.append((watermark + settings.purge_after_seconds, times.horizon))
        while self._closings and self._closings[0][0] <= watermark:
            if self._closings[0][1] > needed_from:
                break
            times.closed = self._closings.pop(0)[1]
        if (times.horizon, times.closed) == before:
            return False
        self._store.put(times, "times")
        return True

    def _reached(self) -> tuple[tuple[int, int], tuple[int, int]]:
        """For `now` and for `live`: where it can go at once, and once stragglers have had time."""
        per_day, now = self._grid.per_day, self.times.now
        days = self._sums.days(now - 1)
        if not days:
            return (now, now), (ALWAYS, ALWAYS)
        spans = [range(max(day * per_day, now - 1), (day + 1) * per_day) for day in days]
        slots = np.concatenate([np.arange(span.start, span.stop) for span in spans])
        sums = np.concatenate([self._sums.read(POOL_SCOPE, span) for span in spans], axis=1)
        present = columns.present(sums)
        members = sums[Column.MEMBERS]
        most = self._last(slots[2 * present > members])
        some = self._last(slots[present >= np.maximum(LEAST_LIVE_SHARE * members, 2)])
        floor = max(now, some + 1 - _GIVE_UP_DAYS * per_day)

        def past(last: int, least: int) -> tuple[int, int]:
            if last == ALWAYS:
                return least, least
            at = int(slots.searchsorted(last))
            expected = min(present[at - 1], members[at]) if at else members[at]
            return max(least, last + int(present[at] >= expected)), max(least, last + 1)

        closing = past(most, floor)
        # A minority that is one interval ahead is only the first of that interval to arrive.
        return closing, past(some if some > closing[1] else ALWAYS, ALWAYS)

    def _last(self, slots: Ints) -> int:
        """The last of these slots that is no stray."""
        per_day = self._grid.per_day
        if not len(slots):
            return ALWAYS
        since = slots[0] if self.times.now == ALWAYS else self.times.now
        if slots[-1] - min(since, slots[0]) <= _LEAP_DAYS * per_day:
            return int(slots[-1])
        leaps = np.flatnonzero(np.diff(slots, prepend=since) > _LEAP_DAYS * per_day)
        for leap in leaps[::-1].tolist():
            if len(slots) - leap >= per_day:
                break
            slots = slots[:leap]
        return int(slots[-1]) if len(slots) else ALWAYS
