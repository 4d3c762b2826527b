"""Which of a pool's results are due, and working them out."""

from collections import defaultdict
from dataclasses import dataclass
from math import inf

from msgspec.structs import replace

from operators.baselines import METHODS
from operators.core.grid import NEVER
from operators.core.windows import watched_until
from operators.pools.state.clock import Clock
from operators.pools.state.facts import PoolFacts
from operators.pools.verdicts.fits import FitCache, PendingError, Submit
from operators.pools.verdicts.issued import IssuedResults
from operators.verification.revisions import FactsDigest
from operators.verification.verdict import verify
from schemas.outputs import Status, Verification
from schemas.settings import Settings

# A result waits for its inputs to be still, but a trickle of late readings cannot starve it.
_LONGEST_WAIT_SECONDS = 900


@dataclass
class _Changes:
    """The stamps of the first and last change that a result has yet to reflect."""

    first: float
    last: float


class Results:
    def __init__(
        self,
        facts: PoolFacts,
        clock: Clock,
        issued: IssuedResults,
        settings: Settings,
        submit: Submit,
    ) -> None:
        self._facts = facts
        self._clock = clock
        self._issued = issued
        self._settle_seconds = settings.settle_seconds
        self.fits: defaultdict[str, FitCache] = defaultdict(lambda: FitCache(submit))
        self._unfinished: set[str] = set()
        self._fitting: set[str] = set()
        self._stale: dict[str, _Changes] = {}
        # What had changed before a restart is not known, so everything open is looked at again.
        self._stale = {name: _Changes(0.0, 0.0) for name in self.open()}

    @property
    def up_to_date(self) -> bool:
        return not self._stale

    @property
    def busy(self) -> bool:
        """Whether one waits for its inputs to be still, or for a fit."""
        return bool(self._stale or self._fitting)

    def open(self) -> list[str]:
        """The activations whose results can still change, in order of time."""
        windows = self._facts.windows
        return sorted(filter(self._is_open, windows), key=lambda name: (windows[name].start, name))

    def touch(self, slots: range, stamp: float, only: str | None = None) -> None:
        """Note a change, for every open result that can depend on these slots."""
        names = self._facts.windows.keys()
        for name in filter(self._is_open, names if only is None else names & {only}):
            reach = self._facts.reach(name)
            stop = (
                reach.stop
                if self._reads_past_window(name)
                else watched_until(self._facts.windows[name])
            )
            if slots.start < stop and slots.stop > reach.start:
                self.note_change(name, stamp)

    def note_change(self, name: str, stamp: float) -> None:
        changes = self._stale.setdefault(name, _Changes(stamp, stamp))
        # A restart leaves no stamp, which must not pass for a change that has waited long enough.
        changes.first = changes.first or stamp
        changes.last = stamp

    def note_erasure(self, stamp: float) -> None:
        """The sums are about to lose a household, and that is no reason to revise a final."""
        for name in self.open():
            self._issued.note_erasure(name)
            self.note_change(name, stamp)

    def update(self, name: str, watermark: float) -> Verification | None:
        """The new revision, if one is due. A watermark of infinity is the end of all input."""
        self._fitting.discard(name)
        if (due := self._due(name, watermark)) is None:
            return None
        status, complete = due
        evidence = self._facts.evidence(name)
        # A provisional result follows the present release; any other only its own facts.
        digest = None
        if status != "provisional":
            digest = FactsDigest.of(evidence, self._facts.admissions[name].changed)
        result = None
        if digest is None or not self._stands(name, status, digest):
            try:
                result = verify(evidence, status, complete, self.fits[name])
            except PendingError:
                self._fitting.add(name)
                return None
            if not self._offer(result, evidence.credits()):
                result = None
            self._issued.note_checked(name, digest)
        self._issued.end_erasure(name)
        self._stale.pop(name, None)
        self._unfinished.discard(name)
        if status == "provisional" and not complete:
            self._unfinished.add(name)
        if status != "provisional":
            self.fits.pop(name, None)
        if status == "final":
            self._facts.keep_weather_site(name)
        return result

    def withdraw(self, name: str) -> Verification | None:
        """Cancel what stands for an activation that moves to another pool, if anything does."""
        if self._issued.status.get(name, "cancelled") == "cancelled":
            return None
        cancelled = verify(self._facts.evidence(name), "cancelled", False, self.fits[name])
        self._offer(result := replace(cancelled, flags=("moved",)), {})
        return result

    def forget(self, name: str) -> None:
        self.fits.pop(name, None)
        self._stale.pop(name, None)
        self._unfinished.discard(name)
        self._fitting.discard(name)

    def needed_from(self) -> int:
        """The slot from which results or shares are still owed, and so cannot be closed."""
        owed = {*self._stale, *self._issued.owed}
        owed |= {
            name for name in self.open() if self._issued.status.get(name) != self._status(name)
        }
        return min((self._facts.windows[name].stop for name in owed), default=NEVER)

    def _is_open(self, name: str) -> bool:
        """Admission hears of a closing a moment late, and what it has admitted is honoured."""
        if self._facts.admissions[name].moving:
            return False
        unsettled = name in self._stale or name not in self._issued.status
        return unsettled or self._facts.windows[name].stop >= self._clock.times.closed

    def _reads_past_window(self, name: str) -> bool:
        terms = self._facts.terms[name]
        causal = all(METHODS[method].causal for method in (terms.baseline, *terms.alternatives))
        return not causal and self._status(name) == "final"

    def _status(self, name: str) -> Status:
        """A final stays final even if `final_after_hours` is raised, unless its times change."""
        asked = self._facts.activations[name]
        if asked.cancelled:
            return "cancelled"
        if self._clock.times.now >= self._facts.windows[name].stop + self._clock.final_slots:
            return "final"
        if self._issued.status.get(name) == "final" and (held := self._issued.standing(name)):
            same_times = (held.start, held.end) == (asked.start, asked.end)
            return "final" if same_times and self._complete(name) else "provisional"
        return "provisional"

    def _complete(self, name: str) -> bool:
        now = self._clock.times.now
        return now >= self._facts.windows[name].end and now >= self._facts.window(name).stop

    def _due(self, name: str, watermark: float) -> tuple[Status, bool] | None:
        """The status to verify with and whether the window is over, if now is the time."""
        status = self._status(name)
        issued = self._issued.status.get(name)
        changes = self._stale.get(name)
        ending = watermark == inf and status == "provisional"
        if changes is None and issued == status and not ending and name not in self._unfinished:
            return None
        if self.fits[name].busy:
            self._fitting.add(name)
        if name in self._fitting or not self._facts.ready(name):
            return None
        if changes is not None:
            still = changes.last + self._settle_seconds
            if watermark < min(still, changes.first + _LONGEST_WAIT_SECONDS):
                return None
        complete = self._complete(name)
        # A result that stands for terms that have since changed is withdrawn without waiting.
        outdated = issued is not None and changes is not None
        if not (complete or outdated or status == "cancelled" or watermark == inf):
            self._stale.pop(name, None)
            return None
        return "final" if ending and complete else status, complete

    def _stands(self, name: str, status: Status, digest: FactsDigest) -> bool:
        return self._issued.status.get(name) == status and self._issued.stands_for(name, digest)

    def _offer(self, result: Verification, credits: dict[str, float]) -> bool:
        name = result.activation
        earlier = self._facts.admissions[name].issued
        return self._issued.offer(result, self._facts.terms[name], credits, earlier)
