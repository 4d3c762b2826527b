"""Sum the past days of sets that are new or changed, a few days in each round.

One pass over the stored days serves all the sets that wait, and reads only their rows.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from operators.core.arrays import Ints
from operators.ledger.storage.households import HouseholdIndex
from operators.ledger.storage.profiles import WEEK, ProfileCache
from operators.ledger.storage.readings import DailyReadings, SomeRows
from operators.ledger.summing.sums import SummedSet, sum_sets

# Of all the shard's rows. That is about 0.1 s of work, for which other pools have to wait.
_CELLS_A_ROUND = 8_000_000

Where = tuple[str, str]  # pool and scope


@dataclass
class _Owed:
    homes: SummedSet
    days: set[int]


class SetHistory:
    """Nothing of it is stored: after a restart, a set that was not finished is added again."""

    def __init__(self, days: DailyReadings, index: HouseholdIndex) -> None:
        self._days = days
        self._index = index
        self.owed: dict[Where, _Owed] = {}
        self._last_day = 0
        self._reading: tuple[SomeRows, ProfileCache] | None = None

    def add(self, where: Where, homes: SummedSet, days: range) -> None:
        if not self.owed:
            self._last_day = -1
        self.owed[where] = _Owed(homes, {day for day in days if day in self._days})
        self._reading = None

    def keep(self, wanted: Iterable[Where]) -> None:
        """Forget the sets that are done, and those that are not wanted any more."""
        self.owed = {one: own for one in wanted if (own := self.owed.get(one)) and own.days}
        if not self.owed:
            self._reading = None

    def forget(self, changed: Iterable[int]) -> None:
        """Call with the days whose readings have changed."""
        for part in self._reading or ():
            for day in changed:
                part.forget(day)

    def next_days(self) -> Iterator[tuple[int, list[Where]]]:
        """This round's days, each with the sets that wait for it. The pass goes on in a circle."""
        waiting = {day for owed in self.owed.values() for day in owed.days}
        count = max(_CELLS_A_ROUND // max(self._days.rows * self._days.per_day, 1), 1)
        for day in sorted(waiting, key=lambda day: (day <= self._last_day, day))[:count]:
            self._last_day = day
            wanted = [where for where, owed in self.owed.items() if day in owed.days]
            for where in wanted:
                self.owed[where].days.remove(day)
            if day in self._days:
                yield day, wanted

    def sums(self, day: int, wanted: list[Where]) -> Ints:
        if self._reading is None:
            rows = np.unique(np.concatenate([owed.homes.rows for owed in self.owed.values()]))
            self._reading = (part := SomeRows(self._days, rows, WEEK + 1)), ProfileCache(part)
        part, profiles = self._reading
        first_slots = self._index.first_slots[part.chosen]
        sets = [self.owed[where].homes.among(part.chosen) for where in wanted]
        slots = range(part.per_day)
        return sum_sets(part, profiles.before(day, first_slots), day, slots, sets, first_slots)
