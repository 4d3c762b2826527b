"""The admitted activations as one shard holds them, with the sets of households to sum for each."""

from collections import defaultdict
from collections.abc import Callable, Container, Iterable
from functools import cache, partial
from hashlib import sha256

import numpy as np

from operators.core.arrays import Bools, Ints
from operators.core.grid import NEVER, Grid
from operators.core.routing import State
from operators.core.scopes import LIVE_GROUP, activation_scope
from operators.core.windows import reach, window
from operators.ledger.storage.households import HouseholdIndex, Members
from operators.ledger.storage.masks import pack_mask, unpack_mask
from operators.ledger.storage.profiles import LOOKBACK_DAYS
from operators.ledger.summing import rosters
from operators.ledger.summing.rosters import FixedSet
from operators.ledger.summing.sums import SummedSet
from schemas.codec import pack, unpack
from schemas.inputs import Activation
from schemas.internal import Admitted, HouseholdCount, Roster, SharedHomes
from schemas.settings import Settings
from schemas.terms import Terms

_SERIAL = "admitted"

# From a pool to its roster, and to the sets that must be summed afresh, by scope.
MakeRoster = Callable[[str], tuple[Roster, dict[str, FixedSet]]]


class ShardActivations:
    """`serial` is that of the latest admission which the shard has applied."""

    def __init__(self, state: State, index: HouseholdIndex, settings: Settings, grid: Grid) -> None:
        self._state = state
        self._index = index
        self._grid = grid
        self.serial = unpack(state[_SERIAL], int) if _SERIAL in state else 0
        self.by_id: dict[str, Activation] = {}
        self.terms: dict[str, Terms] = {}
        self._by_pool: defaultdict[str, dict[str, Activation]] = defaultdict(dict)
        self._summed: dict[str, str] = {}
        for key in sorted(key for key in state if key.startswith("activations/")):
            held = unpack(state[key], Activation)
            # Format 1 kept no terms, so its activations take the settings of the upgrade.
            if f"terms/{held.id}" not in state:
                state[f"terms/{held.id}"] = pack(Terms.of(settings, held.pool))
            self._hold(held, unpack(state[f"terms/{held.id}"], Terms))
            if f"scopes/{held.id}" in state:
                self._summed[held.id] = unpack(state[f"scopes/{held.id}"], str)
        self._sets: dict[str, dict[str, FixedSet]] = {}
        self._unfinished: set[str] = set()
        self._stale = set(self._by_pool)

    def admit(self, message: Admitted) -> None:
        new = message.activation
        if (self.by_id.get(new.id), self.terms.get(new.id)) != (new, message.terms):
            if new.id in self.by_id:
                self._stale.add(self.by_id[new.id].pool)
                self.drop(new.id)
            self._hold(new, message.terms)
            self._state[f"activations/{new.id}"] = pack(new)
            self._state[f"terms/{new.id}"] = pack(message.terms)
        self._stale.add(new.pool)
        self.serial = max(self.serial, message.serial)
        self._state[_SERIAL] = pack(self.serial)

    def drop(self, name: str) -> None:
        self._note_sets(name, {})
        self._index.forget_named(self.by_id[name].households or ())
        del self._by_pool[self.by_id.pop(name).pool][name], self.terms[name]
        del self._state[f"activations/{name}"], self._state[f"terms/{name}"]
        if f"live/{name}" in self._state:
            del self._state[f"live/{name}"]

    def erase(self, household: str) -> None:
        for held in list(self.by_id.values()):
            if (new := held.without(household)) is not held:
                self._hold(new, self.terms[held.id])
                self._state[f"activations/{held.id}"] = pack(new)

    def fix_live(self, name: str, reporting: Bools) -> None:
        """Keep the first answer, so that the set and its baseline hold still."""
        if name in self.by_id and f"live/{name}" not in self._state:
            self._state[f"live/{name}"] = pack_mask(reporting)
            self._stale.add(self.by_id[name].pool)

    def members_changed(self, pools: Iterable[str]) -> None:
        self._stale.update(pools)

    def near(self, pool: str) -> list[Activation]:
        """Those of a pool, and of every pool that shares a household with it in this shard."""
        pools = sorted({pool, *self._index.neighbours[pool]})
        return [one for name in pools for one in self._by_pool.get(name, {}).values()]

    def control_pools(self) -> dict[str, set[str]]:
        """For each pool that has any, the control pools that its activations' terms name."""
        found = defaultdict(set)
        for name, terms in self.terms.items():
            if terms.control_pool not in (None, pool := self.by_id[name].pool):
                found[pool].add(str(terms.control_pool))
        return found

    def controls(self, pool: str, control_pool: str) -> Members:
        """The members of a control pool, each until it first joins the pool itself."""
        own = self._index.members(pool)
        joins = np.full(len(self._index), NEVER)
        np.minimum.at(joins, own.rows, own.since)
        members = self._index.members(control_pool)
        until = np.minimum(members.until, joins[members.rows])
        return Members(members.rows, members.since, until)[members.since < until]

    def sets_on(self, day: int, pools: set[str]) -> dict[tuple[str, str], SummedSet]:
        """The fixed sets of these pools that need sums of a day, by pool and scope."""
        return {
            (pool, scope): one.homes
            for name, sets in self._sets.items()
            if (pool := self.by_id[name].pool) in pools
            for scope, one in sets.items()
            if day in self._grid.days(one.slots.start, one.slots.stop)
        }

    def groups(self, activation: Activation, rows: Ints) -> list[str]:
        """For each row, the key of the other activations that count it too; empty if none does."""
        counted = partial(rosters.counted, index=self._index, grid=self._grid)
        keys = np.full(len(self._index), "", dtype=object)
        for shared, own in rosters.shared_homes(
            activation, self.near(activation.pool), self._grid, counted
        ):
            keys[own] = shared.key
        return list(keys[rows])

    def scopes(self) -> list[tuple[str, str]]:
        """The pool and scope of each fixed set."""
        return [(self.by_id[name].pool, scope) for name, own in self._sets.items() for scope in own]

    def note_summed(self, unfinished: set[str], held_pools: Container[str]) -> None:
        """Store of all other activations that their sets' history has been sent."""
        for name in self._unfinished - unfinished:
            if name in self._summed and self.by_id[name].pool not in held_pools:
                self._state[f"scopes/{name}"] = pack(self._summed[name])
        self._unfinished &= unfinished

    def sum_afresh(self, pool: str) -> None:
        self._stale.add(pool)
        for name in self._by_pool.get(pool, ()):
            self._summed.pop(name, None)

    def stale_rosters(self, stamp: float, shard: int) -> tuple[set[str], MakeRoster]:
        """The pools whose rosters may have changed, and the function that makes one."""
        stale = self._stale.union(*(self._index.neighbours[pool] for pool in self._stale))
        self._stale = set()
        control_pools = self.control_pools() if stale else {}
        stale |= {pool for pool, controls in control_pools.items() if controls & stale}
        counted = cache(partial(rosters.counted, index=self._index, grid=self._grid))

        def roster(pool: str) -> tuple[Roster, dict[str, FixedSet]]:
            near = self.near(pool)
            counts = {}
            fresh: dict[str, FixedSet] = {}
            for name, activation in self._by_pool.get(pool, {}).items():
                shared = rosters.shared_homes(activation, near, self._grid, counted)
                counts[name], sets = self._count(activation, shared)
                fresh |= self._note_sets(name, sets)
            others = [one for one in near if one.pool != pool]
            spans = rosters.spans_touching(
                self._index.members(pool), others, self._index, self._grid
            )
            busy = {
                span
                for control in control_pools.get(pool, ())
                for span in rosters.spans_touching(
                    self.controls(pool, control), self.near(control), self._index, self._grid
                )
            }
            members = len(self._index.pools.get(pool, ()))
            return Roster(stamp, pool, shard, counts, spans, sorted(busy), members), fresh

        return stale, roster

    def _count(
        self, activation: Activation, shared: list[tuple[SharedHomes, Ints]]
    ) -> tuple[HouseholdCount, dict[str, FixedSet]]:
        """History is summed over fixed sets, so that no join or departure looks like a response."""
        own = window(activation, self._grid)
        slots = reach(own, self._grid, self.terms[activation.id].history_days)
        bid, counted = rosters.bid_and_counted(activation, self._index, self._grid)
        absent = rosters.absent_if_steady(activation.pool, counted, slots, self._index)
        groups = {homes.key: rows for homes, rows in shared if len(rows) < len(counted)}
        if absent is None and len(counted):
            groups = {"": counted} | groups
        live = self._live(activation.id, counted)
        if live is not None and len(live):
            groups[LIVE_GROUP] = live
        # With less history kept, a meter may no longer be judged as it was for the pool's sums.
        exact = self.terms[activation.id].history_days >= LOOKBACK_DAYS
        pool = self._index.members(activation.pool) if exact else None
        sets = {key: FixedSet.of(rows, slots, pool, self._grid) for key, rows in groups.items()}
        count = HouseholdCount(
            households=len(bid),
            counted=len(counted),
            scoped=absent is None,
            absent=absent or 0,
            shared=tuple(homes for homes, _ in shared),
            live=None if live is None else len(live),
            by_difference=tuple(key for key, one in sets.items() if one.by_difference),
        )
        return count, {activation_scope(activation.id, key): one for key, one in sets.items()}

    def _live(self, name: str, counted: Ints) -> Ints | None:
        if (stored := self._state.get(f"live/{name}")) is None:
            return None
        return counted[unpack_mask(stored, len(self._index))[counted]]

    def _hold(self, activation: Activation, terms: Terms) -> None:
        self.by_id[activation.id] = self._by_pool[activation.pool][activation.id] = activation
        self.terms[activation.id] = terms

    def _note_sets(self, name: str, sets: dict[str, FixedSet]) -> dict[str, FixedSet]:
        """Returns those whose history has to be summed afresh."""
        before = self._sets.pop(name, {})
        if name not in self._summed:
            before = {}
        if not sets:
            self._summed.pop(name, None)
            self._state.pop(f"scopes/{name}", None)
            return {}
        self._sets[name] = sets
        each = [
            scope.removeprefix(activation_scope(name)) + one.fingerprint
            for scope, one in sets.items()
        ]
        fingerprint = each[0] if len(each) == 1 else sha256("".join(each).encode()).hexdigest()
        if self._summed.get(name) == fingerprint:
            return {}
        self._summed[name] = fingerprint
        self._state.pop(f"scopes/{name}", None)
        self._unfinished.add(name)
        held = {scope: one.fingerprint for scope, one in before.items()}
        return {scope: one for scope, one in sets.items() if held.get(scope) != one.fingerprint}
