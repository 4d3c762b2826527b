"""One pool: what has changed, and what is due."""

from collections import defaultdict
from dataclasses import dataclass
from math import ceil, inf

from operators.baselines import METHODS
from operators.core.columns import ACTIVATION_SCOPE, POOL_SCOPE
from operators.core.grid import NEVER
from operators.core.routing import Outgoing, to_all
from operators.core.store import PoolStore
from operators.core.windows import window
from operators.intake.rejections import rejection
from operators.pools.clock import Clock
from operators.pools.dispatcher import Dispatcher
from operators.pools.facts import PoolFacts
from operators.pools.fits import FitCache, PendingError, Submit
from operators.pools.flexibility import FlexibilityForecast
from operators.pools.issued import IssuedResults
from operators.pools.live import LiveDetector
from operators.pools.timeline import ActivationInterval, Timeline
from operators.pools.weather import WeatherLog
from operators.verification.verdict import verify
from schemas.internal import ActivationMessage, Contributions, Horizon, Roster, Sums
from schemas.limits import MAX_DURATION
from schemas.outputs import Detection, Status, Verification
from schemas.settings import Settings

# A result waits for its inputs to be still, but a trickle of late readings cannot starve it.
_LONGEST_WAIT_SECONDS = 900
# The longest window: an activation, and a day on either side.
_WINDOW_DAYS = MAX_DURATION.days + 2


@dataclass
class _Changes:
    """The stamps of the first and last change that a result has yet to reflect."""

    first: float
    last: float


class Pool:
    def __init__(
        self, name: str, store: PoolStore, weather: WeatherLog, settings: Settings, submit: Submit
    ) -> None:
        self._store, self._settings = store, settings
        self.facts = facts = PoolFacts(name, store, weather, settings)
        self.clock = Clock(store, facts.sums, settings, facts.grid)
        self.issued = IssuedResults(store, facts.settings, settings.shards)
        self.timeline = Timeline(store, facts)
        self.dispatcher = Dispatcher(store, facts)
        self._flexibility = FlexibilityForecast(store, facts)
        self._detectors = {one: LiveDetector(one, store, facts) for one in facts.activations}
        self._fits: defaultdict[str, FitCache] = defaultdict(lambda: FitCache(submit))
        self._final_slots = ceil(settings.final_after_hours / facts.grid.hours)
        methods = (facts.settings.baseline, *facts.settings.alternatives)
        self._two_sided = not all(METHODS[method].causal for method in methods)
        # What had changed before a restart is not known, so everything open is looked at again.
        self._stale = {one: _Changes(0.0, 0.0) for one in self._open()}
        self._unfinished: set[str] = set()
        self._terms_stamp: dict[str, float] = {}
        self._revised_stamp = 0.0
        self._views: dict[int, ActivationInterval] = {}
        self._outgoing: list[Outgoing] = []

    @property
    def kept_from(self) -> int:
        days = self._settings.history_days + _WINDOW_DAYS
        return self.clock.times.closed - days * self.facts.grid.per_day

    def take_sums(self, sums: Sums, stamp: float) -> None:
        if sums.first < self.kept_from or not (changed := self.facts.sums.write(sums)):
            return
        if sums.scope == POOL_SCOPE:
            self.clock.touch(changed, stamp)
            if not self.timeline.revisable:
                self._revised_stamp = stamp
            self.timeline.touch(changed)
        scoped = sums.scope.startswith(ACTIVATION_SCOPE)
        self.touch(changed, stamp, sums.scope.removeprefix(ACTIVATION_SCOPE) if scoped else None)

    def take_roster(self, roster: Roster, stamp: float) -> None:
        names, spans = self.facts.take_roster(roster)
        for name in names & self.facts.activations.keys():
            self._terms_stamp[name] = stamp
            self.touch(self.facts.reach(name), stamp, name)
        for slots in spans:
            self.touch(slots, stamp)

    def take_activation(self, message: ActivationMessage, stamp: float) -> None:
        new = message.activation
        facts = self.facts
        closed = self.clock.times.closed
        held = facts.activations.get(new.id)
        if held is not None and (held == new or (new.revision or 0) < (held.revision or 0)):
            return
        windows = [window(one, facts.grid) for one in (new, held or new)]
        if min(one.stop for one in windows) < closed:
            reason = f"results before {facts.grid.start(closed):%Y-%m-%dT%H:%MZ} are closed"
            self._outgoing.append(rejection("too_old", reason, message.source, new))
            return
        facts.admit(new)
        self._detectors.setdefault(new.id, LiveDetector(new.id, self._store, facts)).restart()
        self._terms_stamp[new.id] = stamp
        for one in windows:
            self.touch(range(one.origin, one.stop), stamp)

    def take_contributions(self, contributions: Contributions) -> None:
        self._outgoing += (shares := self.issued.collect(contributions))
        self._flexibility.learn_spread(shares)

    def touch(self, slots: range, stamp: float, only: str | None = None) -> None:
        """Note a change, for every open result that can depend on these slots."""
        for name in self._open() if only is None else {only} & set(self._open()):
            reach = self.facts.reach(name)
            # Only a final result by a two-sided method reads past its window.
            two_sided = self._two_sided and self._status(name) == "final"
            stop = reach.stop if two_sided else self.facts.windows[name].stop
            if slots.start < stop and slots.stop > reach.start:
                self._stale.setdefault(name, _Changes(stamp, stamp)).last = stamp

    def flush(self, watermark: float | None) -> list[Outgoing]:
        """A watermark of infinity is the end of all input."""
        self.clock.advance(watermark)
        if watermark is not None:
            self._show(watermark)
            for name in self._open():
                self._verify(name, watermark)
            self._outgoing += self.dispatcher.decide(watermark)
            if (latest := self.timeline.latest) is not None:
                self._outgoing += self._flexibility.publish(self.clock.times.now, latest.households)
            if watermark < inf and self.clock.follow(watermark, self._needed_from()):
                self._expire()
        outgoing = self._outgoing
        self._outgoing = []
        return outgoing

    def release(self) -> list[Outgoing]:
        return self.issued.release() + self.dispatcher.release()

    def _open(self) -> list[str]:
        """The activations whose results can still change, in order of time."""
        windows, closed = self.facts.windows, self.clock.times.closed
        names = (name for name, own in windows.items() if own.stop >= closed)
        return sorted(names, key=lambda name: (windows[name].start, name))

    def _status(self, name: str) -> Status:
        if self.facts.activations[name].cancelled:
            return "cancelled"
        ripe = self.clock.times.now >= self.facts.windows[name].stop + self._final_slots
        return "final" if ripe else "provisional"

    def _show(self, watermark: float) -> None:
        """Emit what is live. Intervals wait for the baseline of an activation that they are in."""
        now = until = self.clock.times.now
        for name in self._open():
            detector = self._detectors[name]
            fits = self._fits[name]
            if not detector.behind(now) or self.facts.activations[name].cancelled:
                continue
            try:
                settled = self._terms_stamp.get(name, 0.0) <= watermark and self.facts.ready(name)
                if fits.busy or not settled:
                    raise PendingError
                found, views = detector.look(now, fits)
            except PendingError:
                until = min(until, self.facts.windows[name].origin)
            else:
                self._outgoing += found
                self.timeline.restate(views.keys() - self._views.keys())
                self._views |= views
        if self.timeline.revisable and self._revised_stamp <= watermark:
            self._outgoing += self.timeline.revise(self._views)
        self._outgoing += self.timeline.advance(until, self._views)

    def _verify(self, name: str, watermark: float) -> None:
        now = self.clock.times.now
        status = self._status(name)
        issued = self.issued.status.get(name)
        changes = self._stale.get(name)
        fits = self._fits[name]
        if changes is None and issued == status and name not in self._unfinished:
            return
        if fits.busy or not self.facts.ready(name):
            return
        if changes is not None:
            still = changes.last + self._settings.settle_seconds
            if watermark < min(still, changes.first + _LONGEST_WAIT_SECONDS):
                return
        complete = now >= self.facts.windows[name].end and now >= self.facts.window(name).stop
        # A result that stands for terms that have since changed is withdrawn without waiting.
        outdated = issued is not None and changes is not None
        if not (complete or outdated or status == "cancelled" or watermark == inf):
            self._stale.pop(name, None)
            return
        if complete and watermark == inf and status == "provisional":
            status = "final"
        try:
            result = verify(self.facts.evidence(name), status, complete, fits)
        except PendingError:
            return
        self._stale.pop(name, None)
        if self.issued.offer(result):
            self._flexibility.learn(result)
            if "fault_scale" in result.flags:
                self._outgoing += self._detectors[name].announce([_scale_fault(result)])
        if not complete and status != "cancelled":
            self._unfinished.add(name)
        else:
            self._unfinished.discard(name)
        if status != "provisional":
            del self._fits[name]

    def _needed_from(self) -> int:
        """The slot from which results are still owed, and so cannot be closed."""
        owed = (
            self.facts.windows[name].stop
            for name in self._open()
            if name in self._stale or self.issued.status.get(name) != self._status(name)
        )
        return min(owed, default=NEVER)

    def _expire(self) -> None:
        times, facts = self.clock.times, self.facts
        horizon = Horizon(facts.pool, times.horizon, times.closed)
        self._outgoing += to_all("ledger", self._settings.shards, horizon)
        facts.sums.drop_before(self.kept_from)
        self.timeline.drop_before(times.closed)
        self.dispatcher.drop_before(times.closed)
        self._views = {slot: view for slot, view in self._views.items() if slot >= times.closed}
        for name in [name for name, own in facts.windows.items() if own.stop < self.kept_from]:
            self.issued.expire(name)
            self._store.drop("watch", name)
            facts.forget(name)
            for held in (self._detectors, self._fits, self._stale, self._terms_stamp):
                held.pop(name, None)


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
    )
