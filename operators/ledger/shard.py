"""One shard of the ledger, as a stage: `apply` messages, then `flush`."""

from math import ceil

import numpy as np

from operators.core.arrays import Ints
from operators.core.grid import ALWAYS, NEVER, Grid
from operators.core.holds import Hold
from operators.core.routing import (
    ADMITTING_SHARD,
    Outgoing,
    Routed,
    State,
    WatermarkTracker,
    shard_of,
    to_admission,
    to_all,
    to_pool,
)
from operators.core.windows import window
from operators.intake.rejections import located, rejection
from operators.ledger.activations import ShardActivations
from operators.ledger.admission import Admission
from operators.ledger.households import HouseholdIndex
from operators.ledger.profiles import ProfileCache
from operators.ledger.readings import DailyReadings
from operators.ledger.reports import PoolReports
from operators.ledger.retention import Retention
from schemas.inputs import Activation, Reading
from schemas.internal import (
    ActivationMessage,
    Admitted,
    BoundsBatch,
    Claim,
    ContributionQuery,
    DeviceBatch,
    Frame,
    Horizon,
    LedgerMessage,
    MembershipBatch,
    Proposal,
    RequestMessage,
    Watermark,
    WeatherAndPrices,
    Withdrawn,
)
from schemas.limits import MAX_MEMBERSHIPS
from schemas.settings import Settings


class Ledger:
    """The caller stores the state together with what `flush` returns, and then calls `release`."""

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
        self._activations = ShardActivations(state, self._index, settings, grid)
        for terms in self._activations.terms.values():
            self._retention.keep_history(terms.history_days)
        self._admission = Admission(state, settings, self._retention.closed)
        self._reports = PoolReports(
            shard,
            settings,
            state,
            self._index,
            self._days,
            self._profiles,
            self._activations,
            self._retention,
        )
        self._newcomers: list[tuple[Ints, range]] = []
        self.watermark = WatermarkTracker()
        self._sent_watermark: Watermark | None = None
        self._stamp = 0.0
        self._outgoing: list[Outgoing] = []

    @property
    def held(self) -> dict[str, Hold]:
        return self._reports.held

    def apply(self, message: LedgerMessage) -> None:
        if not isinstance(message, Watermark | Horizon | ContributionQuery):
            self._stamp = max(self._stamp, message.stamp)
        match message:
            case Watermark():
                self.watermark.update(message)
            case Horizon():
                self._retention.update(message)
            case ContributionQuery():
                self._reports.queries.append(message)
            case Frame():
                self._record(message)
            case MembershipBatch():
                self._enrol(message)
            case Admitted():
                self._hold(message)
            case BoundsBatch() | RequestMessage() | DeviceBatch():
                self._outgoing.append(to_pool(message.pool, self._settings.shards, message))
            case WeatherAndPrices():
                self._outgoing += to_all("pools", self._settings.shards, message)
            case _:
                self._decide(message)

    def flush(self) -> list[Outgoing]:
        """All that the input so far has changed, followed by a watermark if there is a new one."""
        self._index.save()
        self._days.save()
        self._note_newcomers()
        self._outgoing += self._reports.flush(self._stamp, self.watermark.get())
        if self._retention.moved:
            self._expire()
        self._send_watermark()
        outgoing = self._outgoing
        self._outgoing = []
        return outgoing

    def release(self) -> list[Outgoing]:
        return list(self._admission.release())

    def households(self, pool: str) -> list[str]:
        return [self._index.households[row] for row in self._index.pools.get(pool, ())]

    def _record(self, frame: Frame) -> None:
        codes, slots, wh, seen = (
            np.frombuffer(column, "<i4").astype(np.int64)
            for column in (frame.codes, frame.slots, frame.wh, frame.seen)
        )
        ranks = np.frombuffer(frame.ranks, "<u4").astype(np.int64)
        known = self._index.known_rows(frame.households)
        limits = self._retention.writable(known)[codes]
        fresh = slots >= limits
        if not fresh.all():
            self._reject_old(frame, np.flatnonzero(~fresh), limits)
            codes, slots, wh, ranks = (column[fresh] for column in (codes, slots, wh, ranks))
        # A household whose readings are all rejected gets no row.
        if len(new := np.unique(codes[known[codes] < 0])):
            known[new] = self._rows([frame.households[code] for code in new.tolist()])
        rows = known[codes]
        earlier, moved = self._index.note_readings(rows, slots)
        if len(earlier):
            self._newcomers.append((earlier, moved))

        per_day = self._grid.per_day
        seen = np.union1d(seen[seen >= self._retention.earliest()], slots)
        days, edges = np.unique(seen // per_day, return_index=True)
        order = np.argsort(slots // per_day, kind="stable")
        parts = np.split(order, np.searchsorted(slots[order] // per_day, days[1:]))
        for day, own, part in zip(days.tolist(), np.split(seen, edges[1:]), parts, strict=False):
            if len(due := self._days.see(day, own % per_day)):
                self._reports.pending.due(day, due)
            within = slots[part] % per_day
            if len(part) and self._days.write(day, within, rows[part], wh[part], ranks[part]):
                self._profiles.forget(day)
                self._reports.pending.readings(day, within, rows[part])

    def _reject_old(self, frame: Frame, old: Ints, limits: Ints) -> None:
        codes, slots, wh = (
            np.frombuffer(one, "<i4") for one in (frame.codes, frame.slots, frame.wh)
        )
        ranks = np.frombuffer(frame.ranks, "<u4")
        places = np.frombuffer(frame.places, "<i8")
        for at in old.tolist():
            revision, measured = divmod(int(ranks[at]) - 1, 2)
            reading = Reading(
                frame.households[codes[at]],
                self._grid.start(int(slots[at])),
                int(wh[at]) / 1000,
                quality=None if measured else "estimated",
                revision=revision or None,
            )
            horizon = self._grid.start(int(limits[at]))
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
                self._reports.pending.members(pool, changed)
                self._activations.members_changed([pool])
        self._retention.members_changed()

    def _decide(self, message: ActivationMessage | Proposal | Withdrawn | Claim) -> None:
        if self._shard != ADMITTING_SHARD:
            # Format 1 sent an activation to every shard, and one of them answered for it.
            if isinstance(message, ActivationMessage) and self._answered_for(message.activation):
                self._outgoing.append(to_admission(message))
            return
        for item in self._admission.decide(message):
            if (
                isinstance(item, Routed)
                and isinstance(item.message, Admitted)
                and self._is_own(item)
            ):
                self._hold(item.message)
            else:
                self._outgoing.append(item)

    def _answered_for(self, activation: Activation) -> bool:
        return shard_of(activation.id, self._settings.shards) == self._shard

    def _is_own(self, routed: Routed) -> bool:
        return (routed.stage, routed.partition) == ("ledger", self._shard)

    def _hold(self, message: Admitted) -> None:
        pool, control = message.activation.pool, message.terms.control_pool
        if control is not None and control not in self._activations.control_pools().get(pool, ()):
            self._reports.pending.members(control, range(ALWAYS, NEVER))
        self._retention.keep_history(message.terms.history_days)
        self._activations.admit(message)

    def _note_newcomers(self) -> None:
        """A household's first reading decides what it counts in, and until when it is unstarted."""
        if not self._newcomers:
            return
        rows, moves = zip(*self._newcomers, strict=True)
        self._newcomers = []
        chosen = np.zeros(len(self._index), dtype=np.bool_)
        chosen[np.concatenate(rows)] = True
        slots = range(min(one.start for one in moves), max(one.stop for one in moves))
        pools = self._index.pools_of(chosen)
        for pool in pools:
            self._reports.pending.members(pool, slots)
        if self._activations.by_id:
            self._activations.members_changed(pools)

    def _send_watermark(self) -> None:
        if (stamp := self.watermark.get()) is not None:
            shards = self._settings.shards
            watermark = Watermark(stamp, [str(self._shard)], shards, self._activations.serial)
            if watermark != self._sent_watermark:
                self._sent_watermark = watermark
                self._outgoing += to_all("pools", shards, watermark)

    def _expire(self) -> None:
        control_pools = self._activations.control_pools()
        for day, needed in self._retention.old_days(self._days.numbers(), control_pools):
            if self._days.keep_only(day, needed):
                self._profiles.forget(day)
        for activation in list(self._activations.by_id.values()):
            if window(activation, self._grid).stop < self._retention.kept_from(activation.pool):
                self._activations.drop(activation.id)
        self._retention.save()
