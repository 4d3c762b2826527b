"""What a shard tells each pool: its rosters, its sums, and what each household contributed.

An unforeseen error in that holds back the one pool. The shard keeps its readings, tells it to wait,
and at each new try works out all of it again.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from operators.core.arrays import Ints
from operators.core.columns import CONTROL_GROUPS, Column
from operators.core.grid import ALWAYS, NEVER, Grid
from operators.core.holds import Hold
from operators.core.routing import Outgoing, State, shard_of, to_pool
from operators.core.scopes import CONTROL_PREFIX, POOL_SCOPE, activation_of_scope
from operators.ledger.recording.recorder import Recorder
from operators.ledger.storage.households import HouseholdIndex
from operators.ledger.storage.retention import Retention
from operators.ledger.summing.activations import ShardActivations
from operators.ledger.summing.contributions import ContributionFinder
from operators.ledger.summing.history import SetHistory, Where
from operators.ledger.summing.sums import SummedSet, sum_controls, sum_sets
from schemas.codec import pack, unpack
from schemas.internal import ContributionQuery, PoolMessage, Roster, ShardHold, Sums
from schemas.settings import Settings

# The key of the number of columns that this shard's sums were sent with.
_COLUMNS = "columns"
_WAITING = "waiting"


class _Waiting(Struct, frozen=True):
    """The pools that were told to wait, and their queries."""

    pools: frozenset[str] = frozenset()
    queries: tuple[ContributionQuery, ...] = ()


class PoolReports:
    """The shard notes in `queries` what the pools ask."""

    def __init__(
        self,
        shard: int,
        settings: Settings,
        state: State,
        index: HouseholdIndex,
        recorder: Recorder,
        activations: ShardActivations,
        retention: Retention,
    ) -> None:
        self._shard = shard
        self._shards = settings.shards
        self._state = state
        self._grid = grid = Grid.of(settings)
        self._index = index
        self._days = days = recorder.days
        self._profiles = profiles = recorder.profiles
        self._pending = recorder.pending
        self._activations = activations
        self._retention = retention
        self._finder = ContributionFinder(shard, grid, index, days, profiles, activations)
        up_to_date = _COLUMNS in state and unpack(state[_COLUMNS], int) == len(Column)
        self._outdated_days = None if up_to_date else list(days.numbers())
        self._waiting = unpack(state[_WAITING], _Waiting) if _WAITING in state else _Waiting()
        self.queries = list(self._waiting.queries)
        self.held: dict[str, Hold] = {}
        self._earlier_holds: dict[str, Hold] = {}
        self._stamp = self._newest_stamp = 0.0
        self._history = SetHistory(days, index)
        # The rosters that said of an activation that its sets' history is still being summed.
        self._unfinished: dict[str, Roster] = {}
        self._outgoing: list[Outgoing] = []

    @property
    def busy(self) -> bool:
        return bool(self._history.owed)

    def flush(self, stamp: float, watermark: float | None) -> list[Outgoing]:
        self._stamp = stamp
        self._newest_stamp = max(stamp, watermark or 0.0)
        self._try_again(watermark or 0.0)
        self._send_rosters()
        self._send_new_columns()
        control_pools = self._activations.control_pools()
        for day, slots, pools in self._pending.by_day(self._days.numbers(), self._index):
            self._send_pools(day, slots, pools)
            for pool in sorted(control_pools.keys() - self.held.keys()):
                with self._work_of(pool):
                    for control in sorted(c for c in control_pools[pool] if pools & {pool, c}):
                        self._send_controls(day, slots, pool, control)
        self._pending.clear()
        self._answer_queries()
        self._send_holds()
        outgoing = self._outgoing
        self._outgoing = []
        return outgoing

    @contextmanager
    def _work_of(self, pool: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.held[pool] = Hold.after(self._earlier_holds.get(pool), error, self._newest_stamp)

    def _try_again(self, watermark: float) -> None:
        self._earlier_holds = self.held
        self.held = {pool: one for pool, one in self.held.items() if one.retry_at > watermark}
        for pool in self._waiting.pools - self.held.keys():
            self._pending.members(pool, range(ALWAYS, NEVER))
            self._activations.sum_afresh(pool)

    def _send_holds(self) -> None:
        for pool in sorted(self.held.keys() ^ self._waiting.pools):
            self._send(pool, ShardHold(self._stamp, pool, self._shard, pool in self.held))
        if (waiting := _Waiting(frozenset(self.held), tuple(self.queries))) != self._waiting:
            self._waiting = waiting
            self._state[_WAITING] = pack(waiting)

    def _send_rosters(self) -> None:
        """Each says which activations' sets are still being summed, and again once they are."""
        pools, roster_of = self._activations.stale_rosters(self._stamp, self._shard)
        rosters = {}
        for pool in sorted(pools - self.held.keys()):
            with self._work_of(pool):
                rosters[pool], sets = roster_of(pool)
                for scope, one in sets.items():
                    days = self._grid.days(one.slots.start, one.slots.stop)
                    self._history.add((pool, scope), one.homes, days)
        self._send_history()
        summing = {str(activation_of_scope(scope)) for _, scope in self._history.owed}
        self._activations.note_summed(summing, self.held)
        for pool, sent in self._unfinished.items():
            if any(one.summing and name not in summing for name, one in sent.shares.items()):
                rosters.setdefault(pool, sent)
        for pool, roster in rosters.items():
            shares = {n: replace(c, summing=n in summing) for n, c in roster.shares.items()}
            self._send(pool, sent := replace(roster, stamp=self._stamp, shares=shares))
            self._unfinished.pop(pool, None)
            if summing & {*shares}:
                self._unfinished[pool] = sent

    def _send_history(self) -> None:
        if not self._history.owed:
            return
        self._history.keep(one for one in self._activations.scopes() if one[0] not in self.held)
        self._history.forget(self._pending.changed_days)
        for day, wanted in self._history.next_days():
            self._together({pool for pool, _ in wanted}, partial(self._send_past_day, day, wanted))
        self._history.keep(list(self._history.owed))

    def _send_past_day(self, day: int, wanted: list[Where], pools: set[str]) -> None:
        own = [where for where in wanted if where[0] in pools]
        for (pool, scope), values in zip(own, self._history.sums(day, own), strict=True):
            self._send_values(pool, scope, day * self._grid.per_day, values)

    def _together(self, pools: set[str], work: Callable[[set[str]], None]) -> None:
        """All at once, which is fast, or else one by one, which tells whose error it is."""
        pools = pools - self.held.keys()
        try:
            work(pools)
        except Exception:
            for pool in sorted(pools):
                with self._work_of(pool):
                    work({pool})

    def _send_new_columns(self) -> None:
        """Sums of an earlier release lack columns, and a zero in one would hide a fault."""
        if self._outdated_days is not None:
            for day in self._outdated_days:
                self._send_pools(day, range(self._grid.per_day), set(self._index.pools))
            self._outdated_days = None
            self._state[_COLUMNS] = pack(len(Column))

    def _send_pools(self, day: int, slots: range, pools: set[str]) -> None:
        self._together(pools, lambda some: self._send_sets(day, slots, self._sets(day, some)))

    def _sets(self, day: int, pools: set[str]) -> dict[Where, SummedSet]:
        """The sets to sum, by pool and scope."""
        stop = (day + 1) * self._grid.per_day
        live = {pool for pool in pools if stop > self._retention.kept_from(pool)}
        members = {pool: self._index.members(pool) for pool in sorted(live)}
        whole = {(p, POOL_SCOPE): SummedSet(one) for p, one in members.items() if len(one.rows)}
        return whole | self._activations.sets_on(day, live)

    def _send_sets(self, day: int, slots: range, sets: dict[Where, SummedSet]) -> None:
        if sets:
            # Past the last slot that is due, the sums are all zero and always were.
            due = np.flatnonzero(self._days.get(day).seen[slots.start : slots.stop])
            slots = slots[: int(due.max(initial=0)) + 1]
            first_slots = self._index.first_slots
            profiles = self._profiles.before(day, first_slots)
            sums = sum_sets(self._days, profiles, day, slots, list(sets.values()), first_slots)
            for (pool, scope), values in zip(sets, sums, strict=True):
                self._send_values(pool, scope, day * self._grid.per_day + slots.start, values)

    def _send_controls(self, day: int, slots: range, pool: str, control: str) -> None:
        controls = self._activations.controls(pool, control)
        names = (self._index.households[row] for row in controls.rows.tolist())
        groups = np.array([shard_of(name, CONTROL_GROUPS) for name in names], np.int64)
        profiles = self._profiles.before(day, self._index.first_slots)
        values = sum_controls(self._days, profiles, day, slots, controls, groups)
        first = day * self._grid.per_day + slots.start
        self._send_values(pool, CONTROL_PREFIX + control, first, values)

    def _answer_queries(self) -> None:
        queries = list(dict.fromkeys(self.queries))
        for query in queries:
            if query.pool not in self.held:
                with self._work_of(query.pool):
                    for answer in self._finder.answer(query):
                        self._send(query.pool, answer)
        self.queries = [query for query in queries if query.pool in self.held]

    def _send_values(self, pool: str, scope: str, first: int, values: Ints) -> None:
        data = values.astype("<i8").tobytes()
        self._send(pool, Sums(self._stamp, pool, scope, self._shard, first, len(values), data))

    def _send(self, pool: str, message: PoolMessage) -> None:
        self._outgoing.append(to_pool(pool, self._shards, message))
