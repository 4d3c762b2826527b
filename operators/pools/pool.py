"""One pool: it takes what the ledger sends, and has its parts do what is due."""

from collections.abc import Iterator
from math import inf

from operators.core.routing import Outgoing, to_admission, to_all
from operators.core.scopes import POOL_SCOPE, activation_of_scope
from operators.core.store import PoolStore
from operators.core.weather import WeatherLog
from operators.pools.health import PoolHealth
from operators.pools.intervals.timeline import Timeline
from operators.pools.intervals.views import Baseline
from operators.pools.requests.dispatcher import Dispatcher
from operators.pools.requests.flexibility import FlexibilityForecast
from operators.pools.state.clock import Clock
from operators.pools.state.facts import PoolFacts
from operators.pools.verdicts.fits import PendingError, Submit
from operators.pools.verdicts.issued import IssuedResults
from operators.pools.verdicts.live import LiveDetector
from operators.pools.verdicts.results import Results
from operators.pools.verdicts.states import ActivationStates
from schemas.internal import (
    Admitted,
    BoundsBatch,
    Contributions,
    Declined,
    Erasing,
    Horizon,
    PoolMessage,
    RejectedMeters,
    RequestMessage,
    Roster,
    ShardHold,
    SilentMeters,
    Sums,
    Withdrawal,
    Withdrawn,
)
from schemas.limits import MAX_DURATION
from schemas.outputs import Detection, Verification
from schemas.settings import Settings

# The longest window: an activation, and a day on either side.
_WINDOW_DAYS = MAX_DURATION.days + 2
_SHARD_HOLD = "shard-hold"


class Pool:
    def __init__(
        self, name: str, store: PoolStore, weather: WeatherLog, settings: Settings, submit: Submit
    ) -> None:
        self._store = store
        self._settings = settings
        self.facts = facts = PoolFacts(name, store, weather, settings)
        self.clock = Clock(store, facts.sums, settings, facts.grid)
        self.issued = IssuedResults(store, settings.shards)
        self.results = Results(facts, self.clock, self.issued, settings, submit)
        self.timeline = Timeline(store, facts, self._baselines)
        self.states = ActivationStates(
            store, facts, self.clock, self.issued, lambda name: self._detectors[name].baselines
        )
        self.health = PoolHealth(facts, self.clock, settings.shards)
        self._flexibility = FlexibilityForecast(store, facts)
        self._dispatcher = Dispatcher(store, facts, self._flexibility.rebound_shape)
        self._detectors = {name: self._detector(name) for name in facts.activations}
        self._history_days = max(
            [settings.history_days, *(t.history_days for t in facts.terms.values())]
        )
        self._moving = {name for name, one in facts.admissions.items() if one.moving}
        self._terms_stamp: dict[str, float] = {}
        self._revised_stamp = 0.0
        self._undetected: set[str] = set()
        self._outgoing: list[Outgoing] = []

    @property
    def kept_from(self) -> int:
        days = self._history_days + _WINDOW_DAYS
        return self.clock.times.closed - days * self.facts.grid.per_day

    @property
    def caught_up(self) -> bool:
        return self.results.up_to_date

    @property
    def next_stamp(self) -> float:
        """After a flush, the watermark below which another does nothing unless a message comes."""
        if self._moving or self._terms_stamp or self._undetected or self.issued.owed:
            return -inf
        if self.results.busy or self.timeline.revisable or self._dispatcher.busy:
            return -inf
        return min(self.clock.next_stamp, self.states.next_stamp, self.health.next_stamp)

    @property
    def waits_for_shard(self) -> bool:
        return bool(self._store.parts(_SHARD_HOLD))

    def apply(self, message: PoolMessage, stamp: float) -> list[Outgoing]:
        match message:
            case Sums():
                self._take_sums(message, stamp)
            case Roster():
                self._take_roster(message, stamp)
            case Admitted():
                self._take_activation(message, stamp)
            case Withdrawal():
                self._take_withdrawal(message)
            case Contributions():
                self._outgoing += (shares := self.issued.collect(message))
                self._flexibility.learn_spread(shares)
            case BoundsBatch():
                self._dispatcher.bounds.add(message.bounds)
            case Declined():
                self._dispatcher.bookings.drop(message.request)
            case RequestMessage():
                self._dispatcher.take_request(message, stamp)
            case SilentMeters():
                self.health.take_silent(message)
            case RejectedMeters():
                self.health.take_rejected(message, stamp)
            case Erasing():
                self._erase(message, stamp)
            case ShardHold(held=True):
                self._store.put(None, _SHARD_HOLD, str(message.shard))
            case ShardHold():
                self._store.drop(_SHARD_HOLD, str(message.shard))
        return self._taken()

    def note_weather(self, changed: list[range], stamp: float) -> None:
        for slots in changed:
            self.results.touch(slots, stamp)

    def restate(self, slots: range, stamp: float) -> None:
        """Have the records of closed intervals checked, once all shards have passed `stamp`."""
        if not self.timeline.revisable:
            self._revised_stamp = stamp
        self.timeline.touch(range(max(slots.start, self.clock.times.closed), slots.stop))

    def slots_to_show(self, watermark: float) -> range | None:
        """Those that a flush at this watermark is likely to begin with."""
        if self.waits_for_shard:
            return None
        self.clock.advance(watermark)
        return self.timeline.ahead(self.clock.shown)

    def flush(self, watermark: float | None) -> list[Outgoing]:
        """A watermark of infinity is the end of all input."""
        if self.waits_for_shard:
            return []
        self.clock.advance(watermark)
        if watermark is not None:
            for name in sorted(self._moving):
                self._move_out(name, watermark)
            if self.timeline.erasing and self._revised_stamp <= watermark:
                self.timeline.revise()
            self._undetected = waiting = self._detect(watermark)
            for name in self.results.open():
                # A fit can end at any moment, and a result must not overtake its detections.
                if name not in waiting:
                    self._note_result(self.results.update(name, watermark), watermark)
            # An interval's record has the load of its activation's homes too.
            summing = self.facts.summing & self.facts.windows.keys()
            if self.timeline.revisable and self._revised_stamp <= watermark and not summing:
                self._outgoing += self.timeline.revise()
            running = {n for n in summing if self._slots(n).stop > self.timeline.shown_until}
            origins = [self.facts.windows[name].origin for name in waiting | running]
            self._outgoing += self.timeline.advance(min([self.clock.shown, *origins]))
            self._outgoing += self._dispatcher.propose(watermark)
            if (latest := self.timeline.latest) is not None:
                self._outgoing += self._flexibility.publish(self.clock.times.now, latest.households)
            if watermark < inf and self.clock.follow(watermark, self.results.needed_from()):
                self._expire()
            unsure = {n for n, stamp in self._terms_stamp.items() if stamp > watermark}
            self._terms_stamp = {name: self._terms_stamp[name] for name in unsure}
            self._outgoing += self.states.update(watermark, unsure | waiting | self._moving)
            self._outgoing += self.health.update(watermark)
        return self._taken()

    def _taken(self) -> list[Outgoing]:
        outgoing = self._outgoing
        self._outgoing = []
        return outgoing

    def _take_sums(self, sums: Sums, stamp: float) -> None:
        if sums.first < self.kept_from or not (changed := self.facts.sums.write(sums)):
            return
        if sums.scope == POOL_SCOPE:
            self.clock.touch(changed, stamp)
            self.health.touch(changed)
            self.restate(changed, stamp)
        self.results.touch(changed, stamp, activation_of_scope(sums.scope))

    def _take_roster(self, roster: Roster, stamp: float) -> None:
        names, spans = self.facts.take_roster(roster)
        self.health.members_changed()
        for name in names & self.facts.activations.keys():
            self._terms_stamp[name] = stamp
            self.states.touch(name)
            self.restate(self._slots(name), stamp)
            # Those that overlap it split the change by its number of households.
            self.results.touch(self._slots(name), stamp)
        for slots in spans:
            self.results.touch(slots, stamp)

    def _take_activation(self, message: Admitted, stamp: float) -> None:
        name = message.activation.id
        if not self.facts.is_news(name, message.version):
            return
        before = [self._slots(name)] if name in self.facts.windows else []
        for slots in before:
            self.restate(slots, stamp)
        if not self.facts.admit(message):
            return
        self._history_days = max(self._history_days, message.terms.history_days)
        self._detectors.setdefault(name, self._detector(name)).restart()
        self._terms_stamp[name] = stamp
        self.states.touch(name)
        self.results.note_change(name, stamp)
        for slots in (*before, self._slots(name)):
            self.results.touch(slots, stamp)

    def _erase(self, message: Erasing, stamp: float) -> None:
        for part in (self.facts, self.issued, self._dispatcher, self.health):
            part.erase(message.household)
        if self.facts.pool not in message.pools:
            return
        self._outgoing += [] if self.timeline.erasing else self.timeline.revise()
        self.timeline.note_erasure()
        per_day = self.facts.grid.per_day
        for day in self.facts.sums.days():
            self.restate(slots := range(day * per_day, (day + 1) * per_day), stamp)
            self.health.touch(slots)
        self._revised_stamp = stamp
        self.results.note_erasure(stamp)
        self.facts.sums.drop_shard(message.shard)

    def _take_withdrawal(self, message: Withdrawal) -> None:
        name = message.activation
        if name not in self.facts.activations:
            self._confirm_withdrawal(name, message.version, message.stamp)
        elif self.facts.is_news(name, message.version):
            self.facts.start_moving(name, message.version)
            self._moving.add(name)

    def _detector(self, name: str) -> LiveDetector:
        return LiveDetector(name, self._store, self.facts, self._settings.shards)

    def _slots(self, name: str) -> range:
        own = self.facts.windows[name]
        return range(own.origin, own.stop)

    def _detect(self, watermark: float) -> set[str]:
        """Returns the activations that still wait for their baseline."""
        now = self.clock.shown
        waiting = set()
        for name in self.results.open():
            detector = self._detectors[name]
            fits = self.results.fits[name]
            if self.facts.activations[name].cancelled:
                continue
            if not (
                detector.behind(now) or (detector.lacks_baseline(now) and not self._verified(name))
            ):
                continue
            try:
                settled = self._terms_stamp.get(name, 0.0) <= watermark and self.facts.ready(name)
                if fits.busy or not settled:
                    raise PendingError
                self._outgoing += detector.look(now, fits)
            except PendingError:
                waiting.add(name)
            else:
                self.restate(self._slots(name), watermark)
                self.states.touch(name)
        return waiting

    def _verified(self, name: str) -> Verification | None:
        return self.issued.of_window(self.facts.activations[name])

    def _baselines(self, slots: range) -> Iterator[Baseline]:
        """Those of the activations that touch these slots, in order of time."""
        facts = self.facts
        names = [
            n
            for n, own in facts.windows.items()
            if own.origin < slots.stop and slots.start < own.stop
        ]
        for name in sorted(names, key=lambda name: (facts.windows[name].start, name)):
            if facts.activations[name].cancelled or name in self._moving:
                continue
            if (held := self._verified(name)) is not None:
                yield Baseline(name, held.baseline.method, held.intervals)
            else:
                yield from self._detectors[name].baselines

    def _note_result(self, result: Verification | None, watermark: float) -> None:
        if result is not None:
            self._flexibility.learn(result, self._dispatcher.bookings.is_gradual(result.activation))
            self.states.touch(result.activation)
            self.restate(self._slots(result.activation), watermark)
            if "fault_scale" in result.flags:
                self._outgoing += self._detectors[result.activation].announce(
                    [_scale_fault(result)]
                )

    def _move_out(self, name: str, watermark: float) -> None:
        """The new pool hears of the activation only once its withdrawal here is published."""
        self._note_result(self.results.withdraw(name), watermark)
        if name not in self.issued.owed:
            slots = self._slots(name)
            self.restate(slots, watermark)
            self._confirm_withdrawal(name, self.facts.admissions[name].version, watermark)
            self._forget(name)
            self.results.touch(slots, watermark)

    def _confirm_withdrawal(self, name: str, version: int, stamp: float) -> None:
        answer = Withdrawn(stamp, name, version, self.issued.revision(name))
        self._outgoing.append(to_admission(answer))

    def _expire(self) -> None:
        times, facts = self.clock.times, self.facts
        horizon = Horizon(facts.pool, times.horizon, times.closed)
        self._outgoing += to_all("ledger", self._settings.shards, horizon)
        facts.sums.drop_before(self.kept_from)
        self.timeline.drop_before(times.closed)
        self._dispatcher.drop_before(facts.grid.start(max(times.closed, 0)))
        for name in [name for name, own in facts.windows.items() if own.stop < self.kept_from]:
            if name not in self._moving:
                self._forget(name)

    def _forget(self, name: str) -> None:
        self._detectors.pop(name).forget()
        self._terms_stamp.pop(name, None)
        self._moving.discard(name)
        self.states.forget(name)
        self.results.forget(name)
        self.issued.forget(name)
        self.facts.forget(name)


def _scale_fault(result: Verification) -> Detection:
    """Only a whole window shows some wrong factors, so they are raised with its result."""
    return Detection(
        pool=result.pool,
        activation=result.activation,
        kind="data_fault",
        at=result.start,
        kw=0.0,
        method=result.baseline.method,
        detail="scale",
        seen="; ".join(one.seen for one in result.faults if one.kind == "scale"),
    )
