"""The sums that a shard owes the pools since it last sent any."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from operators.core.arrays import Ints
from operators.ledger.storage.households import HouseholdIndex
from operators.ledger.storage.profiles import LOOKBACK_DAYS


class PendingSums:
    def __init__(self, per_day: int) -> None:
        self._per_day = per_day
        self._rows: defaultdict[int, list[NDArray[np.int32]]] = defaultdict(list)
        self._slots: dict[int, range] = {}
        self._new_days: set[int] = set()
        self._pools: dict[str, range] = {}

    @property
    def changed_days(self) -> list[int]:
        return list(self._slots)

    def clear(self) -> None:
        for noted in (self._rows, self._slots, self._new_days, self._pools):
            noted.clear()

    def readings(self, day: int, slots: Ints, rows: Ints) -> None:
        self._rows[day].append(rows.astype(np.int32))
        # One slot more, since a reading decides whether the next one is a repeat.
        self._widen(day, range(int(slots.min()), min(int(slots.max()) + 2, self._per_day)))

    def due(self, day: int, slots: Ints) -> None:
        """New slots need sums from every pool, to count the meters that are silent in them."""
        self._new_days.add(day)
        self._widen(day, range(int(slots.min()), int(slots.max()) + 1))

    def members(self, pool: str, slots: range) -> None:
        self._pools[pool] = _hull(self._pools.get(pool), slots)

    def by_day(
        self, days: list[int], index: HouseholdIndex
    ) -> Iterator[tuple[int, range, set[str]]]:
        """For each day, the slots and pools to sum again."""
        if not (self._slots or self._pools):
            return
        last_change: dict[str, int] = {}
        for day in days:
            # Readings set the profiles of the days after them, and so those days' estimates.
            whole = {pool for pool, when in last_change.items() if day - when <= LOOKBACK_DAYS}
            first = day * self._per_day
            stop = (day + 1) * self._per_day
            whole |= {
                p for p, span in self._pools.items() if span.start < stop and span.stop > first
            }
            touched: list[str] = []
            if day in self._rows:
                chosen = np.zeros(len(index), dtype=np.bool_)
                chosen[np.concatenate(self._rows[day])] = True
                touched = index.pools_of(chosen)
                last_change |= dict.fromkeys(touched, day)
            partly = set(index.pools if day in self._new_days else touched) - whole
            if whole:
                yield day, range(self._per_day), whole
            if partly:
                yield day, self._slots[day], partly

    def _widen(self, day: int, slots: range) -> None:
        self._slots[day] = _hull(self._slots.get(day), slots)


def _hull(one: range | None, other: range) -> range:
    return other if one is None else range(min(one.start, other.start), max(one.stop, other.stop))
