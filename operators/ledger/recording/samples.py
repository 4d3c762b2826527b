"""The samples that a shard keeps: a fixed few for each meter and interval, however many come.

Of registers those are an interval's first and last, and of power the first of each minute. Which
they are does not depend on the order of arrival. Times are milliseconds on the grid.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterator
from itertools import count

import numpy as np

from operators.core.arrays import Ints, counting
from operators.core.grid import Grid
from operators.core.routing import State
from operators.ledger.recording import curves
from operators.ledger.recording.curves import MINUTE_MS, Points, Stretches
from operators.ledger.storage.blocks import Block
from operators.ledger.storage.cells import CellLog, by_block
from operators.ledger.storage.readings import IntervalReadings, Mark

# Changes that are nearer than the first are worked out together, up to the second at a time.
_NEAR_SLOTS, _MOST_SLOTS = 8, 96
# Above any time within an interval.
_PREFERRED = 2**22


class Samples(ABC):
    """`kept` has the samples, a slot to a block; `present` the rows with any, a day to one."""

    source: Mark
    reach: int  # how many samples on either side an interval's reading depends on

    def __init__(self, state: State, grid: Grid, name: str, length: int, cache_bytes: int) -> None:
        self._slot_ms = grid.minutes * MINUTE_MS
        self.kept = CellLog(state, name, length, cache_bytes, "<i8")
        self.present = CellLog(state, f"has-{name}", grid.per_day, cache_bytes // 8, "<i1")
        self._changed: defaultdict[int, list[Ints]] = defaultdict(list)

    def take(self, rows: Ints, times: Ints, values: Ints) -> None:
        """`values` are as in `Points`."""
        for slot, part, within in by_block(times, self._slot_ms):
            positions, kept, ranks = self._cells(within, values[:, part])
            own = np.tile(rows[part], len(positions) // len(part))
            if len(changed := np.unique(own[self.kept.write(slot, (positions, own), kept, ranks)])):
                self._changed[slot].append(changed)
                day, at = divmod(slot, self.present.length)
                ones = np.ones(len(changed), np.int64)
                self.present.write(day, (at * ones, changed), ones, ones)

    def readings(self) -> Iterator[tuple[IntervalReadings, dict[str, Ints]]]:
        """All that the samples since the last call can have changed, and the samples at fault."""
        changed = self._changed
        self._changed = defaultdict(list)
        for slots in _runs(sorted(changed)):
            rows = np.unique(np.concatenate([one for n in slots for one in changed.get(n, ())]))
            before, first = self._beyond(rows, slots.start, -1)
            after, last = self._beyond(rows, slots[-1], 1)
            parts = [*before[::-1], *filter(None, (self._of(n, rows) for n in slots)), *after]
            stretches, wrong = self._stretches(_joined(parts))
            of, at = counting(last - first + 1)
            made = curves.readings_of(
                stretches, rows[of], first[of] + at, self._slot_ms, self.source
            )
            yield made, wrong

    def _beyond(self, rows: Ints, edge: int, step: int) -> tuple[list[Points], Ints]:
        """The samples on one side of a slot: those within reach, and those within reach of them.

        With each row's farthest slot that is within reach.
        """
        parts = []
        latest = np.full(len(rows), edge)
        farthest = latest.copy()
        near, far = np.zeros((2, len(rows)), np.int64)
        wanting = np.arange(len(rows))
        longest = self._longest_gap_ms() // self._slot_ms + 1
        give_up_at = longest
        for distance, slot in enumerate(count(edge + step, step), 1):
            if distance > give_up_at or not len(wanting):
                break
            if slot not in self.kept:
                continue
            wanting = wanting[abs(slot - latest[wanting]) <= longest]
            if (points := self._of(slot, rows[wanting])) is None:
                continue
            parts.append(points)
            give_up_at = distance + longest
            found = np.bincount(np.searchsorted(rows, points.rows), minlength=len(rows))
            within = near < self.reach
            latest[found > 0] = slot
            farthest[(found > 0) & within] = slot
            near += found * within
            far += found * ~within
            wanting = wanting[far[wanting] < self.reach]
        return parts, farthest

    def _of(self, slot: int, rows: Ints) -> Points | None:
        day, at = divmod(slot, self.present.length)
        if slot not in self.kept or day not in self.present:
            return None
        if not len(rows := rows[self.present.get(day).rank[at, rows] > 0]):
            return None
        points = self._points(self.kept.get(slot), rows)
        return Points(points.rows, points.times + slot * self._slot_ms, points.values)

    @abstractmethod
    def _cells(self, within: Ints, values: Ints) -> tuple[Ints, Ints, Ints]:
        """The positions, values and ranks that these samples of a slot compete with."""

    @abstractmethod
    def _points(self, block: Block, rows: Ints) -> Points:
        """Those of a slot, with their times within it."""

    @abstractmethod
    def _stretches(self, points: Points) -> tuple[Stretches, dict[str, Ints]]: ...

    @abstractmethod
    def _longest_gap_ms(self) -> int: ...


class RegisterSamples(Samples):
    """A slot's positions are its first import and export, and its last."""

    source = Mark.REGISTER
    reach = curves.REGISTER_REACH

    def __init__(self, state: State, grid: Grid, cache_bytes: int) -> None:
        super().__init__(state, grid, "registers", 4, cache_bytes)

    def _cells(self, within: Ints, values: Ints) -> tuple[Ints, Ints, Ints]:
        # A momentary zero then never displaces a count.
        counts = _PREFERRED * (values > 0).sum(axis=0)
        first, last = counts + self._slot_ms - within, counts + within + 1
        ranks = np.concatenate([first, first, last, last])
        return np.arange(4).repeat(len(within)), np.tile(values.ravel(), 2), ranks

    def _points(self, block: Block, rows: Ints) -> Points:
        first, last = block.rank[::2, rows].astype(np.int64) % _PREFERRED
        times = np.array([self._slot_ms - first, last - 1]).T
        distinct = np.array([first > 0, times[:, 0] < times[:, 1]]).T
        values = block.values[:, rows].reshape(2, 2, -1).transpose(1, 2, 0)
        return Points(rows.repeat(distinct.sum(axis=1)), times[distinct], values[:, distinct])

    def _stretches(self, points: Points) -> tuple[Stretches, dict[str, Ints]]:
        return curves.of_registers(points, self._slot_ms)

    def _longest_gap_ms(self) -> int:
        return curves.LONGEST_REGISTER_GAP_MS


class PowerSamples(Samples):
    """A slot's positions are its minutes."""

    source = Mark.POWER
    reach = 1

    def __init__(self, state: State, grid: Grid, cache_bytes: int) -> None:
        super().__init__(state, grid, "power", grid.minutes, cache_bytes)

    def _cells(self, within: Ints, values: Ints) -> tuple[Ints, Ints, Ints]:
        return within // MINUTE_MS, values[0], MINUTE_MS - within % MINUTE_MS

    def _points(self, block: Block, rows: Ints) -> Points:
        of, minute = np.nonzero(block.rank[:, rows].T)
        cells = minute, rows[of]
        times = (minute + 1) * MINUTE_MS - block.rank[cells].astype(np.int64)
        return Points(rows[of], times, block.values[cells][None])

    def _stretches(self, points: Points) -> tuple[Stretches, dict[str, Ints]]:
        return curves.of_power(points, self._slot_ms), {}

    def _longest_gap_ms(self) -> int:
        return curves.LONGEST_POWER_GAPS * curves.gap_ms(self._slot_ms)


def _runs(slots: list[int]) -> Iterator[range]:
    first = 0
    for at, slot in enumerate(slots):
        following = slots[at + 1] if at + 1 < len(slots) else None
        if (
            following is None
            or following - slot > _NEAR_SLOTS
            or following - slots[first] >= _MOST_SLOTS
        ):
            yield range(slots[first], slot + 1)
            first = at + 1


def _joined(parts: list[Points]) -> Points:
    """The parts are in order of time."""
    rows = np.concatenate([part.rows for part in parts])
    order = np.argsort(rows, kind="stable")
    times = np.concatenate([part.times for part in parts])
    return Points(rows[order], times[order], np.hstack([part.values for part in parts])[:, order])
