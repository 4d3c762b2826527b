"""One shard of the ledger, as a stage: `apply` messages, then `flush`."""

from math import ceil

import numpy as np

from operators.core.arrays import Ints
from operators.core.columns import ACTIVATION_SCOPE, CONTROL_GROUPS, CONTROL_SCOPE, POOL_SCOPE
from operators.core.grid import ALWAYS, NEVER, Grid
from operators.core.routing import Outgoing, Routed, State, WatermarkTracker, shard_of, to_all
from operators.core.windows import window
from operators.intake.rejections import located, rejection
from operators.ledger import rosters
from operators.ledger.contributions import contributions
from operators.ledger.households import HouseholdIndex, Members
from operators.ledger.pending import PendingSums
from operators.ledger.profiles import ProfileCache
from operators.ledger.readings import DailyReadings
from operators.ledger.retention import Retention
from operators.ledger.sums import sum_controls, sum_sets
from schemas.codec import pack, unpack
from schemas.inputs import Activation, Reading
from schemas.internal import (
    ActivationMessage,
    BoundsBatch,
    ContributionQuery,
    DeviceBatch,
    Frame,
    Horizon,
    LedgerMessage,
    MembershipBatch,
    PoolMessage,
    RequestMessage,
    Roster,
    Sums,
    Watermark,
    WeatherAndPrices,
)
from schemas.limits import MAX_MEMBERSHIPS
from schemas.settings import Settings


class Ledger:
    """The caller must deliver what `flush` returns before it makes the state's writes durable.

    Input that is applied again after a crash then either finds the old state and sends again, or
    finds the new state, whose results are already delivered.
    """

    def __init__(self, shard: int, settings: Settings, state: State) -> None:
        self._shard = shard
        self._settings = settings
        self._state = state
        self._grid = grid = Grid(settings.interval_minutes, settings.grid_offset_minutes)
        keys = sorted(state)

        def under(prefix: str) -> list[str]:
            return [key for key in keys if key.startswith(prefix)]

        self._index = HouseholdIndex(state, under("households/"))
        cache_bytes = settings.cache_mb * 2**20 // settings.shards
        self._days = DailyReadings(state, under("readings/"), grid.per_day, cache_bytes)
        self._days.rows = len(self._index)
        self._profiles = ProfileCache(self._days)
        self._retention = Retention(state, self._index, grid.per_day, settings.history_days)
        stored = (unpack(state[key], Activation) for key in under("activations/"))
        self._activations = {activation.id: activation for activation in stored}
        self._summed = {key.partition("/")[2]: unpack(state[key], str) for key in under("scopes/")}
        self._scopes: dict[str, rosters.FixedSet] = {}
        self._pending = PendingSums(grid.per_day)
        self._stale_rosters = {activation.pool for activation in self._activations.values()}
        self._newcomers: list[Ints] = []
        self._queries: list[ContributionQuery] = []
        self.watermark = WatermarkTracker()
        self._sent_watermark: float | None = None
        self._stamp = 0.0
        self._outgoing: list[Outgoing] = []

    def apply(self, message: LedgerMessage) -> None:
        if isinstance(message, Watermark):
            self.watermark.update(message)
        elif isinstance(message, Horizon):
            self._retention.update(message)
        elif isinstance(message, ContributionQuery):
            self._queries.append(message)
        else:
            self._stamp = max(self._stamp, message.stamp)
            match message:
                case Frame():
                    self._record(message)
                case MembershipBatch():
                    self._enrol(message)
                case ActivationMessage():
                    self._admit(message)
                case BoundsBatch() | RequestMessage() | DeviceBatch():
                    self._send(message.pool, message)
                case WeatherAndPrices():
                    self._outgoing += to_all("pools", self._settings.shards, message)

    def flush(self) -> list[Outgoing]:
        """All that the input so far has changed, followed by a watermark if there is a new one."""
        self._index.save()
        self._days.save()
        for day, scope in self._send_rosters():
            self._send_sums(day, range(self._grid.per_day), {scope: self._scopes[scope[1]].members})
        for day, slots, pools in self._pending.by_day(self._days.numbers(), self._index):
            self._send_sums(day, slots, self._sets(day, pools))
            self._send_controls(day, slots, pools)
        self._pending = PendingSums(self._grid.per_day)
        for query in self._queries:
            activation = self._activations.get(query.activation)
            for answer in contributions(
                query, self._shard, activation, self._grid, self._index, self._days, self._profiles
            ):
                self._send(query.pool, answer)
        self._queries = []
        if self._retention.moved:
            self._expire()
        stamp = self.watermark.get()
        shards = self._settings.shards
        if stamp is not None and stamp != self._sent_watermark:
            self._sent_watermark = stamp
            self._outgoing += to_all("pools", shards, Watermark(stamp, [str(self._shard)], shards))
        outgoing = self._outgoing
        self._outgoing = []
        return outgoing

    def release(self) -> list[Outgoing]:
        """A shard holds nothing back for after its state is durable."""
        return []

    def households(self, pool: str) -> list[str]:
        return [self._index.households[row] for row in self._index.pools.get(pool, ())]

    def _record(self, frame: Frame) -> None:
        codes, slots, wh, seen = (
            np.frombuffer(column, "<i4").astype(np.int64)
            for column in (frame.codes, frame.slots, frame.wh, frame.seen)
        )
        ranks = np.frombuffer(frame.ranks, "<u4").astype(np.int64)
        rows = self._rows(frame.households)[codes]
        fresh = slots >= self._retention.writable()[rows]
        if not fresh.all():
            self._reject_old(frame, np.flatnonzero(~fresh), rows, slots, wh, ranks)
            rows = rows[fresh]
            slots = slots[fresh]
            wh = wh[fresh]
            ranks = ranks[fresh]
        if len(earlier := self._index.note_readings(rows, slots)):
            self._newcomers.append(earlier)

        per_day = self._grid.per_day
        seen = np.union1d(seen[seen >= self._retention.earliest()], slots)
        days, edges = np.unique(seen // per_day, return_index=True)
        order = np.argsort(slots // per_day, kind="stable")
        parts = np.split(order, np.searchsorted(slots[order] // per_day, days[1:]))
        for day, own, part in zip(days.tolist(), np.split(seen, edges[1:]), parts, strict=False):
            if len(due := self._days.see(day, own % per_day)):
                self._pending.due(day, due)
            within = slots[part] % per_day
            if len(part) and self._days.write(day, within, rows[part], wh[part], ranks[part]):
                self._profiles.forget(day)
                self._pending.readings(day, within, rows[part])

    def _reject_old(
        self, frame: Frame, old: Ints, rows: Ints, slots: Ints, wh: Ints, ranks: Ints
    ) -> None:
        places = np.frombuffer(frame.places, "<i8")
        limits = self._retention.writable()
        for at in old.tolist():
            revision, measured = divmod(int(ranks[at]) - 1, 2)
            reading = Reading(
                self._index.households[rows[at]],
                self._grid.start(int(slots[at])),
                int(wh[at]) / 1000,
                quality=None if measured else "estimated",
                revision=revision or None,
            )
            horizon = self._grid.start(int(limits[rows[at]]))
            reason = f"the reading is older than the horizon, {horizon:%Y-%m-%dT%H:%MZ}"
            source = located(frame.source, int(places[at]))
            self._outgoing.append(rejection("too_old", reason, source, reading))

    def _rows(self, households: list[str]) -> Ints:
        rows = self._index.rows(households)
        self._days.rows = len(self._index)
        return rows

    def _enrol(self, batch: MembershipBatch) -> None:
        rows = self._rows([membership.household for membership, _ in batch.memberships])
        for row, (membership, source) in zip(rows.tolist(), batch.memberships, strict=True):
            pool = membership.pool
            since = membership.since
            until = membership.until
            record = (
                pool,
                ALWAYS if since is None else ceil(self._grid.position(since)),
                NEVER if until is None else ceil(self._grid.position(until)),
            )
            held = self._index.records[row]
            if len(held) >= MAX_MEMBERSHIPS and all(old[:2] != record[:2] for old in held):
                reason = f"a household has at most {MAX_MEMBERSHIPS} memberships"
                self._outgoing.append(rejection("too_large", reason, source, membership))
            elif changed := self._index.enrol(row, record):
                self._pending.members(pool, changed)
                self._stale_rosters.add(pool)
        self._retention.members_changed()

    def _admit(self, message: ActivationMessage) -> None:
        """Every shard hears of every activation, and one of them answers for it."""
        new = message.activation
        held = self._activations.get(new.id, new)
        answers = shard_of(new.id, self._settings.shards) == self._shard
        if held.pool != new.pool:
            reason = f"activation {new.id!r} belongs to pool {held.pool!r}: use a new id"
            if answers:
                self._outgoing.append(rejection("conflict", reason, message.source, new))
        elif (new.revision or 0) >= (held.revision or 0):
            control = self._settings.of(new.pool).control_pool
            if control and all(old.pool != new.pool for old in self._activations.values()):
                self._pending.members(control, range(ALWAYS, NEVER))
            self._activations[new.id] = new
            self._state[f"activations/{new.id}"] = pack(new)
            self._stale_rosters.add(new.pool)
            # A replay may pass through other sets of households and end on the stored one.
            self._summed.pop(new.id, None)
            if answers:
                self._send(new.pool, message)

    def _send_rosters(self) -> list[tuple[int, tuple[str, str]]]:
        """Returns the days to sum, by pool and activation, for sets that are new or changed."""
        index = self._index
        if self._newcomers and self._activations:
            chosen = np.zeros(len(index), dtype=np.bool_)
            chosen[np.concatenate(self._newcomers)] = True
            self._stale_rosters.update(index.pools_of(chosen))
        stale = self._stale_rosters.union(*(index.neighbours[p] for p in self._stale_rosters))
        self._newcomers = []
        self._stale_rosters = set()
        by_pool: dict[str, list[Activation]] = {}
        for activation in self._activations.values() if stale else ():
            by_pool.setdefault(activation.pool, []).append(activation)
        owed = []
        for pool in sorted({*by_pool, *index.pools} if stale else ()):
            control = self._settings.of(pool).control_pool
            if pool not in stale and control not in stale:
                continue
            counts = {}
            for activation in by_pool.get(pool, ()):
                counts[activation.id], scope = rosters.count_households(
                    activation, index, self._grid, self._settings.history_days
                )
                if self._rescope(activation, scope) and scope is not None:
                    days = self._grid.days(scope.slots.start, scope.slots.stop)
                    owed += [(day, (pool, activation.id)) for day in days if day in self._days]
            near = [a for p in index.neighbours[pool] - {pool} for a in by_pool.get(p, ())]
            shared = rosters.spans_touching(index.members(pool), near, index, self._grid)
            busy = []
            if control is not None and control != pool:
                near = [a for p in index.neighbours[control] for a in by_pool.get(p, ())]
                busy = rosters.spans_touching(self._controls(pool), near, index, self._grid)
            self._send(pool, Roster(self._stamp, pool, self._shard, counts, shared, busy))
        return sorted(owed)

    def _rescope(self, activation: Activation, scope: rosters.FixedSet | None) -> bool:
        """Note an activation's set. Returns whether its history has to be summed afresh."""
        name = activation.id
        key = f"scopes/{activation.id}"
        if scope is None:
            self._scopes.pop(name, None)
            self._summed.pop(name, None)
            self._state.pop(key, None)
            return False
        self._scopes[name] = scope
        fingerprint = scope.fingerprint()
        if self._summed.get(name) == fingerprint:
            return False
        self._summed[name] = fingerprint
        self._state[key] = pack(fingerprint)
        return True

    def _sets(self, day: int, pools: set[str]) -> dict[tuple[str, str], Members]:
        """The sets to sum, by pool and activation; a pool's own has no activation."""
        stop = (day + 1) * self._grid.per_day
        live = {pool for pool in pools if stop > self._retention.kept_from(pool)}
        sets = {(pool, ""): self._index.members(pool) for pool in sorted(live)}
        for name, scope in self._scopes.items():
            pool = self._activations[name].pool
            if pool in live and day in self._grid.days(scope.slots.start, scope.slots.stop):
                sets[pool, name] = scope.members
        return sets

    def _send_sums(self, day: int, slots: range, sets: dict[tuple[str, str], Members]) -> None:
        if sets:
            profiles = self._profiles.before(day, self._index.first_slots)
            sums = sum_sets(self._days, profiles, day, slots, list(sets.values()))
            for (pool, name), values in zip(sets, sums, strict=True):
                scope = ACTIVATION_SCOPE + name if name else POOL_SCOPE
                self._send_values(pool, scope, day * self._grid.per_day + slots.start, values)

    def _send_controls(self, day: int, slots: range, changed: set[str]) -> None:
        for pool in sorted({activation.pool for activation in self._activations.values()}):
            control = self._settings.of(pool).control_pool
            if control not in (None, pool) and changed & {pool, control}:
                controls = self._controls(pool)
                names = (self._index.households[row] for row in controls.rows.tolist())
                groups = np.array([shard_of(name, CONTROL_GROUPS) for name in names], np.int64)
                profiles = self._profiles.before(day, self._index.first_slots)
                values = sum_controls(self._days, profiles, day, slots, controls, groups)
                first = day * self._grid.per_day + slots.start
                self._send_values(pool, CONTROL_SCOPE, first, values)

    def _controls(self, pool: str) -> Members:
        """The members of a pool's control pool that were never in the pool itself."""
        members = self._index.members(self._settings.of(pool).control_pool or pool)
        apart = ~np.isin(members.rows, self._index.members(pool).rows)
        return Members(members.rows[apart], members.since[apart], members.until[apart])

    def _send_values(self, pool: str, scope: str, first: int, values: Ints) -> None:
        data = values.astype("<i8").tobytes()
        self._send(pool, Sums(self._stamp, pool, scope, self._shard, first, len(values), data))

    def _send(self, pool: str, message: PoolMessage) -> None:
        self._outgoing.append(Routed("pools", shard_of(pool, self._settings.shards), message))

    def _expire(self) -> None:
        for day in self._retention.expired(self._days.numbers(), self._profiles):
            self._days.drop(day)
            self._profiles.forget(day)
        for activation in list(self._activations.values()):
            if window(activation, self._grid).stop < self._retention.kept_from(activation.pool):
                self._rescope(activation, None)
                del self._activations[activation.id], self._state[f"activations/{activation.id}"]
        self._retention.save()
