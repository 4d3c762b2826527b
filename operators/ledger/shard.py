"""One shard of the ledger, as a stage: `apply` messages, then `flush`."""

from math import ceil, inf

import numpy as np

from operators.admission.admission import Admission
from operators.admission.events import Events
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
from operators.intake.rejections import codes_by_household, rejection
from operators.ledger.erasures import ErasureQueue, Purge
from operators.ledger.meter_health import by_pool, silent_meters
from operators.ledger.recording.recorder import Recorder
from operators.ledger.reports import PoolReports
from operators.ledger.storage.households import HouseholdIndex
from operators.ledger.storage.retention import Retention
from operators.ledger.summing.activations import ShardActivations
from schemas.inputs import Activation, alias_of
from schemas.internal import (
    ActivationMessage,
    Admitted,
    AskedHomes,
    BoundsBatch,
    Claim,
    ContributionQuery,
    DeviceBatch,
    Erase,
    Erasing,
    ErasureMessage,
    EventMessage,
    Frame,
    Horizon,
    LedgerMessage,
    LiveQuery,
    MembershipBatch,
    Proposal,
    RejectedMeters,
    RequestMessage,
    SampleFrame,
    SilenceQuery,
    SpanFrame,
    Watermark,
    WeatherAndPrices,
    Withdrawn,
)
from schemas.limits import MAX_MEMBERSHIPS
from schemas.outputs import Erased, RejectionCode
from schemas.settings import Settings


class Ledger:
    """The caller stores the state together with what `flush` returns, and then calls `release`."""

    def __init__(self, shard: int, settings: Settings, state: State) -> None:
        self._shard = shard
        self._settings = settings
        self._state = state
        self._grid = grid = Grid.of(settings)
        self._index = HouseholdIndex(state)
        self._retention = Retention(state, self._index, grid.per_day, settings.history_days)
        self._activations = ShardActivations(state, self._index, settings, grid)
        for terms in self._activations.terms.values():
            self._retention.keep_history(terms.history_days)
        self._admission = Admission(state, settings, self._retention.closed)
        self._events = Events(state, settings.openadr, self._admission)
        cache_bytes = settings.cache_mb * 2**20 // settings.shards
        self._recorder = Recorder(state, grid, self._index, self._retention, cache_bytes)
        self._pending = self._recorder.pending
        self._reports = PoolReports(
            shard, settings, state, self._index, self._recorder, self._activations, self._retention
        )
        self._erasures = ErasureQueue(state)
        self._purge = Purge(state, self._recorder.logs)
        self._silence_queries: list[SilenceQuery] = []
        self.watermark = WatermarkTracker()
        self._sent_watermark: Watermark | None = None
        self._stamp = 0.0
        self._outgoing: list[Outgoing] = []

    @property
    def held(self) -> dict[str, Hold]:
        return self._reports.held

    @property
    def busy(self) -> bool:
        return self.summing or self._admission.busy

    @property
    def summing(self) -> bool:
        return self._reports.busy

    def apply(self, message: LedgerMessage) -> None:
        if not isinstance(message, Watermark):
            self._stamp = max(self._stamp, getattr(message, "stamp", 0.0))
        match message:
            case Watermark():
                self.watermark.update(message)
            case Horizon():
                self._retention.update(message)
            case ContributionQuery():
                self._reports.queries.append(message)
            case LiveQuery():
                self._activations.fix_live(
                    message.activation, self._recorder.reporting(message.slot)
                )
            case SilenceQuery():
                self._silence_queries.append(message)
            case RejectedMeters():
                self._name_rejected(message.codes)
            case ErasureMessage():
                self._erasures.add(message)
            case Erase():
                self._erase(message)
            case Frame() | SpanFrame() | SampleFrame():
                self._recorder.take(message)
            case MembershipBatch():
                self._enrol(message)
            case AskedHomes():
                self._index.add_asked(message.activation, self._recorder.rows(message.households))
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
        self._record()
        self._outgoing += self._purge.go_on()
        self._answer_silence_queries()
        for erase in self._erasures.due(self.watermark.get() or -inf):
            self._outgoing += to_all("ledger", self._settings.shards, erase)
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

    def _record(self) -> None:
        self._outgoing += (rejections := self._recorder.flush())
        self._name_rejected(codes_by_household(rejections))
        self._index.save()
        self._note_newcomers()

    def _name_rejected(self, codes: dict[str, RejectionCode]) -> None:
        for message in by_pool(codes, self._index):
            self._outgoing.append(to_pool(message.pool, self._settings.shards, message))

    def _answer_silence_queries(self) -> None:
        for query in self._silence_queries:
            answer = silent_meters(query, self._shard, self._index, self._recorder.days)
            self._outgoing.append(to_pool(query.pool, self._settings.shards, answer))
        self._silence_queries = []

    def _erase(self, message: Erase) -> None:
        household, shards = message.household, self._settings.shards
        alias = alias_of(household)
        self._activations.erase(household)
        pools: set[str] = set()
        if (row := self._index.row.get(household)) is not None:
            # Samples that are not yet readings would give the row a first reading again.
            self._record()
            pools = self._index.erase(row)
            controls = self._activations.control_pools()
            pools |= {pool for pool in controls if controls[pool] & pools}
            for pool in pools:
                self._pending.members(pool, range(ALWAYS, NEVER))
                self._activations.sum_afresh(pool)
            self._retention.members_changed()
            self._purge.add(alias, row)
        elif shard_of(household, shards) == self._shard and alias not in self._purge:
            self._outgoing.append(Erased(alias=alias, found=False))
        notice = Erasing(message.stamp, household, self._shard, sorted(pools))
        self._outgoing += to_all("pools", shards, notice)

    def _enrol(self, batch: MembershipBatch) -> None:
        rows = self._recorder.rows([membership.household for membership, _ in batch.memberships])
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
                self._activations.members_changed([pool])
        self._retention.members_changed()

    def _decide(
        self, message: ActivationMessage | EventMessage | Proposal | Withdrawn | Claim
    ) -> None:
        if self._shard != ADMITTING_SHARD:
            # Format 1 sent an activation to every shard, and one of them answered for it.
            if isinstance(message, ActivationMessage) and self._answered_for(message.activation):
                self._outgoing.append(to_admission(message))
            return
        if isinstance(message, EventMessage):
            decided = self._events.decide(message, self._activations.by_id)
        else:
            decided = self._admission.decide(message)
        for item in decided:
            match item:
                case Routed("ledger", self._shard, Admitted() | AskedHomes() as own):
                    self.apply(own)
                case _:
                    self._outgoing.append(item)

    def _answered_for(self, activation: Activation) -> bool:
        return shard_of(activation.id, self._settings.shards) == self._shard

    def _hold(self, message: Admitted) -> None:
        pool, control = message.activation.pool, message.terms.control_pool
        if control is not None and control not in self._activations.control_pools().get(pool, ()):
            self._pending.members(control, range(ALWAYS, NEVER))
        self._retention.keep_history(message.terms.history_days)
        self._activations.admit(message)

    def _note_newcomers(self) -> None:
        """A household's first reading decides what it counts in, and until when it is unstarted."""
        if not self._recorder.newcomers:
            return
        rows, moves = zip(*self._recorder.newcomers, strict=True)
        self._recorder.newcomers = []
        chosen = np.zeros(len(self._index), dtype=np.bool_)
        chosen[np.concatenate(rows)] = True
        slots = range(min(one.start for one in moves), max(one.stop for one in moves))
        pools = self._index.pools_of(chosen)
        for pool in pools:
            self._pending.members(pool, slots)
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
        self._recorder.expire(self._retention.needed_rows(self._activations.control_pools()))
        for activation in list(self._activations.by_id.values()):
            if window(activation, self._grid).stop < self._retention.kept_from(activation.pool):
                self._activations.drop(activation.id)
                self._index.forget_asked(activation.id)
        self._retention.save()
