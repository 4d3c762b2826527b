"""Take households and their readings out of a shard's state, and make a state of them again."""

from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from operators.core.arrays import Ints
from operators.core.grid import Grid
from operators.core.routing import State
from operators.ledger.storage.cells import by_block
from operators.ledger.storage.households import HouseholdIndex, MembershipSlots
from operators.ledger.storage.readings import DailyReadings, IntervalReadings
from schemas.codec import unpack
from schemas.inputs import Activation
from schemas.terms import Terms

# Each day is read or written once.
_CACHE_BYTES = 0


@dataclass(frozen=True)
class StoredHousehold:
    name: str
    first_slot: int  # of its first reading, which may be long gone
    memberships: tuple[MembershipSlots, ...]


def is_extracted(key: str, days: Container[int]) -> bool:
    """Whether a key of a shard is needed for the readings of these days."""
    kind, _, rest = key.partition("/")
    if kind == "readings":
        return int(rest.partition("/")[0]) in days
    return kind in ("households", "activations", "terms", "asked")


def admitted(state: State) -> Iterator[tuple[Activation, Terms]]:
    """Every shard holds them all."""
    for key in sorted(key for key in state if key.startswith("activations/")):
        activation = unpack(state[key], Activation)
        yield activation, unpack(state[f"terms/{activation.id}"], Terms)


class ShardExtract:
    """The `households` of a shard that were ever in some pools."""

    def __init__(self, state: State, grid: Grid, pools: Iterable[str]) -> None:
        index = HouseholdIndex(state)
        rows = sorted({row for pool in pools for row in index.pools.get(pool, ())})
        self.households = [
            StoredHousehold(index.households[row], int(index.first_slots[row]), index.records[row])
            for row in rows
        ]
        self._rows = np.array(rows, np.int64)
        self._index = index
        self._days = DailyReadings(state, grid.per_day, _CACHE_BYTES)
        self._days.rows = len(index)

    def asked(self, activation: str) -> list[str]:
        """Those that it was `dispatched` to."""
        rows = self._rows[self._index.asked(activation)[self._rows]]
        return [self._index.households[row] for row in rows.tolist()]

    def readings(self, day: int) -> IntervalReadings:
        """Their rows are positions in `households`."""
        block = self._days.get(day)
        slots, of = np.nonzero(block.rank[:, self._rows])
        cells = slots, self._rows[of]
        columns = block.values[cells], block.rank[cells], block.flags_of(*cells)
        first = day * self._days.per_day
        return IntervalReadings(first + slots, of, *(one.astype(np.int64) for one in columns))


def shard_state(
    grid: Grid, households: list[StoredHousehold], batches: Iterable[IntervalReadings]
) -> dict[str, bytes]:
    """The readings are stored as they stood, and not judged again by only a part of their past."""
    state: dict[str, bytes] = {}
    index = HouseholdIndex(state)
    rows: Ints = index.rows([one.name for one in households])
    index.note_readings(rows, np.array([one.first_slot for one in households], np.int64))
    for row, household in zip(rows.tolist(), households, strict=True):
        for membership in household.memberships:
            index.enrol(row, membership)
    index.save()
    days = DailyReadings(state, grid.per_day, _CACHE_BYTES)
    days.rows = len(index)
    for readings in batches:
        for day, part, slots in by_block(readings.slots, grid.per_day):
            own = readings[part]
            days.put(day, (slots, rows[own.rows]), own.wh, own.ranks, own.marks)
        days.save()
    return state
