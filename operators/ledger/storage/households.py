"""A shard's households: the row of each, its first reading, and its memberships."""

from collections import defaultdict
from dataclasses import dataclass
from functools import lru_cache
from itertools import repeat

import numpy as np
from msgspec import Struct

from operators.core.arrays import Bools, Ints
from operators.core.grid import ALWAYS, NEVER
from operators.core.routing import State
from operators.intake.ids import Ids
from operators.ledger.storage.lookup import RowLookup
from operators.ledger.storage.masks import pack_mask, unpack_mask
from schemas.codec import pack, unpack

_BLOCK = 512

MembershipSlots = tuple[str, int, int]  # pool, from and until, in slots


class _Block(Struct):
    households: list[str]
    first_slots: list[int]
    records: list[tuple[MembershipSlots, ...]]


@dataclass(frozen=True)
class Members:
    """A set of households that varies in time: an entry for each unbroken stay."""

    rows: Ints
    since: Ints
    until: Ints

    @classmethod
    def fixed(cls, rows: Ints) -> "Members":
        return cls(rows, np.full(len(rows), ALWAYS), np.full(len(rows), NEVER))

    def __getitem__(self, chosen: Bools) -> "Members":
        return Members(self.rows[chosen], self.since[chosen], self.until[chosen])

    def throughout(self, first: int, stop: int) -> Bools:
        return (self.since <= first) & (self.until >= stop)

    def ever(self, first: int, stop: int) -> Bools:
        return (self.since < stop) & (self.until > first)


class HouseholdIndex:
    def __init__(self, state: State) -> None:
        self._state = state
        self.households: list[str] = []
        self.records: list[tuple[MembershipSlots, ...]] = []
        first_slots: list[int] = []
        for key in sorted(key for key in state if key.startswith("households/")):
            block = unpack(state[key], _Block)
            self.households += block.households
            self.records += map(_shared, block.records)
            first_slots += block.first_slots
        self.row = {household: row for row, household in enumerate(self.households)}
        self.first_slots = np.array(first_slots, dtype=np.int64)
        self.pools: defaultdict[str, list[int]] = defaultdict(list)
        self.neighbours: defaultdict[str, set[str]] = defaultdict(set)
        for row, records in enumerate(self.records):
            pools = {record[0] for record in records}
            for pool in pools:
                self.pools[pool].append(row)
                self.neighbours[pool] |= pools
        self._members: dict[str, Members] = {}
        self._unsaved: set[int] = set()
        self._lookup = RowLookup([])
        self._lookup_misses = 0
        self._named: dict[tuple[str, ...], Bools] = {}

    def __len__(self) -> int:
        return len(self.households)

    def rows(self, households: list[str]) -> Ints:
        """The row of each household, adding those that are new."""
        try:
            return np.fromiter(map(self.row.__getitem__, households), np.int64, len(households))
        except KeyError:
            new = [name for name in dict.fromkeys(households) if name not in self.row]
        rows = range(len(self), len(self) + len(new))
        self.row.update(zip(new, rows, strict=True))
        self.households += new
        self.records += [()] * len(new)
        self.first_slots = np.append(self.first_slots, np.full(len(new), NEVER))
        self._unsaved.update(range(rows[0] // _BLOCK, rows[-1] // _BLOCK + 1))
        return self.rows(households)

    def known_rows(self, ids: Ids) -> Ints:
        """The row of each household, or -1 where it has none."""
        rows = self._lookup.rows(ids)
        if len(missed := np.flatnonzero(rows < 0)):
            rows[missed] = list(map(self.row.get, ids[missed].names(), repeat(-1)))
            self._lookup_misses += int((rows[missed] >= len(self._lookup)).sum())
        # To build it costs about as much as to find every household by its name once.
        if self._lookup_misses > len(self):
            self._lookup, self._lookup_misses = RowLookup(self.households), 0
        return rows

    def named(self, households: tuple[str, ...]) -> Bools:
        """For each row, whether it is one of these. Every roster asks again for the same."""
        if (found := self._named.get(households)) is None or len(found) != len(self):
            found = self._named[households] = np.zeros(len(self), np.bool_)
            found[[self.row[name] for name in households if name in self.row]] = True
        return found

    def forget_named(self, households: tuple[str, ...]) -> None:
        self._named.pop(households, None)

    def asked(self, activation: str) -> Bools:
        """For each row, whether a request that is too large to name its homes went to it."""
        return unpack_mask(self._state.get(f"asked/{activation}"), len(self))

    def add_asked(self, activation: str, rows: Ints) -> None:
        asked = self.asked(activation)
        asked[rows] = True
        self._state[f"asked/{activation}"] = pack_mask(asked)

    def forget_asked(self, activation: str) -> None:
        self._state.pop(f"asked/{activation}", None)

    def note_readings(self, rows: Ints, slots: Ints) -> tuple[Ints, range]:
        """Keep each household's earliest slot. Returns the rows where it moved, and over what."""
        earlier = slots < self.first_slots[rows]
        rows, slots = rows[earlier], slots[earlier]
        if not len(rows):
            return rows, range(0)
        moved = range(int(slots.min()), int(self.first_slots[rows].max()))
        np.minimum.at(self.first_slots, rows, slots)
        self._unsaved.update(np.unique(rows // _BLOCK).tolist())
        return rows, moved

    def enrol(self, row: int, record: MembershipSlots) -> range:
        """Apply a membership. Returns the slots in which the pool may have changed.

        A record replaces the one with the same pool and start, except that an open one never
        undoes a departure: feeds repeat their open memberships.
        """
        pool, since, until = record
        before = self.records[row]
        others = tuple(old for old in before if old[:2] != (pool, since))
        if record in before or (until == NEVER and len(others) < len(before)):
            return range(0)
        self.records[row] = _shared((*others, record))
        self._members.pop(pool, None)
        self._unsaved.add(row // _BLOCK)
        if all(old[0] != pool for old in before):
            self.pools[pool].append(row)
            self.neighbours[pool].add(pool)
            for old in before:
                self.neighbours[pool].add(old[0])
                self.neighbours[old[0]].add(pool)
            return range(since, until)
        moved = set(_stays(before, pool)) ^ set(_stays(self.records[row], pool))
        starts = {stay[0] for stay in moved}
        ends = {stay[1] for stay in moved}
        if len(moved) == 2 and len(starts) == 1:
            return range(min(ends), max(ends))
        return range(min(starts, default=0), max(ends, default=0))

    def erase(self, row: int) -> set[str]:
        """The row stays, with no name, since others go by their numbers. Returns its pools."""
        pools = {record[0] for record in self.records[row]}
        for pool in pools:
            self.pools[pool].remove(row)
            self._members.pop(pool, None)
        del self.row[self.households[row]]
        self.households[row] = ""
        self._lookup, self._named = RowLookup([]), {}
        self.records[row] = ()
        self.first_slots[row] = NEVER
        self._unsaved.add(row // _BLOCK)
        return pools

    def members(self, pool: str) -> Members:
        if pool not in self._members:
            entries = [
                (row, *stay)
                for row in sorted(self.pools.get(pool, ()))
                for stay in _stays(self.records[row], pool)
            ]
            self._members[pool] = Members(*np.array(entries, np.int64).reshape(-1, 3).T.copy())
        return self._members[pool]

    def pools_of(self, chosen: Bools) -> list[str]:
        """The pools that ever held one of the chosen rows."""
        return [pool for pool in self.pools if chosen[self.members(pool).rows].any()]

    def save(self) -> None:
        for number in sorted(self._unsaved):
            part = slice(number * _BLOCK, (number + 1) * _BLOCK)
            block = _Block(
                self.households[part], self.first_slots[part].tolist(), self.records[part]
            )
            self._state[f"households/{number:08}"] = pack(block)
        self._unsaved.clear()


@lru_cache(maxsize=4096)
def _shared(records: tuple[MembershipSlots, ...]) -> tuple[MembershipSlots, ...]:
    """Most households have the same records as many others, so keep one copy."""
    return records


@lru_cache(maxsize=4096)
def _stays(records: tuple[MembershipSlots, ...], pool: str) -> tuple[tuple[int, int], ...]:
    """The unbroken stays in a pool. A bare `until` closes the stay that it falls in."""
    own = sorted((since, until) for name, since, until in records if name == pool)
    if len(own) > 1 and own[0][0] == ALWAYS and own[1][0] < own[0][1] < NEVER:
        leaves = own.pop(0)[1]
        own = [(since, min(until, leaves) if since < leaves else until) for since, until in own]
    stays: list[tuple[int, int]] = []
    for since, until in own:
        if stays and since <= stays[-1][1]:
            open_ended = stays[-1][1] == NEVER
            stays[-1] = (stays[-1][0], until if open_ended else max(until, stays[-1][1]))
        else:
            stays.append((since, until))
    return tuple(stays)
