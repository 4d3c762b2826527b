"""A pool's requests, and how its homes would meet each."""

import dataclasses
from collections.abc import Callable
from datetime import datetime, timedelta
from hashlib import sha256
from math import ceil

import msgspec
import numpy as np
from msgspec.structs import replace

from operators.core.arrays import Floats
from operators.core.rounding import rounded
from operators.core.routing import Outgoing, to_admission
from operators.core.store import PoolStore
from operators.intake.rejections import failed
from operators.planning.dispatch import BeyondPoolError, HomeBounds, Split, dispatch
from operators.planning.release import ReboundShape
from operators.pools.requests.bookings import Bookings
from operators.pools.requests.bounds import BoundsLog
from operators.pools.state.facts import PoolFacts
from schemas.inputs import Request
from schemas.internal import Decision, Proposal, RequestMessage
from schemas.limits import RELEASE_MINUTES
from schemas.units import Direction

# A milliwatt. Far below it, every home's part is rounded to nothing.
_LEAST_KW = 1e-6
# Keeps a part of a decision to a few megabytes, however long the ids are.
_HOMES_A_PART = 5000
# How long a request waits to hear whether an earlier one keeps its homes. An answer may be lost.
_ANSWER_SECONDS = 60
_MOST_NAMED_REQUESTS = 3


class Dispatcher:
    """A pool only proposes a split. Admission decides, and then tells the homes.

    `shape_of` gives the rebound that the pool has learnt, if any.
    """

    def __init__(
        self,
        store: PoolStore,
        facts: PoolFacts,
        shape_of: Callable[[Direction], ReboundShape | None],
    ) -> None:
        self._store = store
        self._facts = facts
        self._shape_of = shape_of
        self.bounds = BoundsLog(store)
        self.bookings = Bookings(store, facts.activations)
        stored = zip(store.parts("request"), store.all(RequestMessage, "request"), strict=True)
        # Any watermark from now on is later than these, even if the wall clock has been put back.
        self._waiting = {
            key: replace(asked, stamp=0.0)
            for key, asked in sorted(stored, key=lambda item: item[1].stamp)
        }
        self._proposed_at: dict[str, float] = {}

    @property
    def busy(self) -> bool:
        return bool(self._waiting)

    def take_request(self, asked: RequestMessage, stamp: float) -> None:
        # Two different requests with one id both go to admission, which rejects the second.
        key = asked.request.id, sha256(msgspec.json.encode(asked.request)).hexdigest()
        self._waiting[key] = replace(asked, stamp=stamp)
        self._store.put(self._waiting[key], "request", *key)

    def propose(self, watermark: float) -> list[Outgoing]:
        """Split the requests that no bounds can still be ahead of, in their order."""
        outgoing: list[Outgoing] = []
        self._proposed_at = {
            name: stamp
            for name, stamp in self._proposed_at.items()
            if name not in self._facts.activations and watermark < stamp + _ANSWER_SECONDS
        }
        for key, asked in sorted(self._waiting.items(), key=lambda item: item[1].stamp):
            if asked.stamp > watermark:
                break
            request = asked.request
            held = timedelta(minutes=0 if request.rebound_kw is None else RELEASE_MINUTES)
            others = self.bookings.during(request.start, request.end + held)
            if not self._proposed_at.keys().isdisjoint(others):
                break
            # No later message can take a request back, so it must not hold its pool back.
            try:
                outgoing += map(to_admission, self._proposals(asked, others, watermark))
            except Exception as error:
                outgoing.append(failed(error, asked.source, request))
            del self._waiting[key]
            self._store.drop("request", *key)
        return outgoing

    def erase(self, household: str) -> None:
        self.bounds.erase(household)
        self.bookings.erase(household)

    def drop_before(self, closed: datetime) -> None:
        self.bounds.drop_before(closed)
        self.bookings.drop_before(closed)

    def _proposals(self, asked: RequestMessage, others: list[str], now: float) -> list[Proposal]:
        request = asked.request
        refusal = Proposal(asked.stamp, request, asked.source, None)
        if request.id in self.bookings:
            return [replace(refusal, reason="another request has its id")]
        if abs(request.kw) < _LEAST_KW:
            return [replace(refusal, reason="it is too small to split")]
        households, bounds = self.bounds.covering(request)
        taken = self.bookings.taken_kw(others, households, 1 if request.kw > 0 else -1)
        bounds = _unbooked(bounds, taken, request.kw)
        hours = (request.end - request.start) / timedelta(hours=1)
        try:
            split = dispatch(bounds, request.kw, request.policy or "probability", hours)
        except BeyondPoolError as error:
            named = ", ".join(map(repr, others[:_MOST_NAMED_REQUESTS]))
            booked = f", beside what is booked by {named}" if taken.any() else ""
            return [replace(refusal, reason=f"{error}{booked}")]
        if not (parts := self._decision(request, households, bounds, split)):
            return [refusal]
        self.bookings.add(parts)
        self._proposed_at[request.id] = now
        return [replace(refusal, decision=part, more=part is not parts[-1]) for part in parts]

    def _decision(
        self, request: Request, households: list[str], bounds: HomeBounds, split: Split
    ) -> list[Decision]:
        chosen = np.flatnonzero(split.kw)
        held, peak = np.zeros(0, np.int64), None
        if request.rebound_kw is not None and len(chosen):
            # A home with little room to spare is released first.
            room = bounds.max_kw if request.kw > 0 else bounds.min_kw
            chosen = chosen[np.argsort(np.abs(room - split.kw)[chosen], kind="stable")]
            shape = self._shape(request)
            intervals, peak = shape.plan_homes(np.abs(split.kw[chosen]), request.rebound_kw)
            held, peak = intervals * shape.minutes, rounded(peak)
        parts = (slice(at, at + _HOMES_A_PART) for at in range(0, len(chosen), _HOMES_A_PART))
        return [
            Decision(
                request,
                households=[households[at] for at in chosen[part].tolist()],
                kw=split.kw[chosen[part]].tolist(),
                cost=split.cost,
                probability=split.probability,
                of=len(chosen),
                expected_kw=split.expected_kw,
                p5_kw=split.p5_kw,
                held_minutes=held[part].tolist(),
                rebound_peak_kw=peak,
            )
            for part in parts
        ]

    def _shape(self, request: Request) -> ReboundShape:
        minutes = self._facts.grid.minutes
        intervals = ceil((request.end - request.start) / timedelta(minutes=minutes))
        learnt = self._shape_of("reduce" if request.kw > 0 else "increase")
        return learnt or ReboundShape.assumed(minutes, intervals)


def _unbooked(bounds: HomeBounds, taken: Floats, kw: float) -> HomeBounds:
    """The homes that are not booked, if they are enough. Else the others add what is left."""
    room = bounds.max_kw if kw > 0 else -bounds.min_kw
    free = room * (taken == 0)
    left = free if free.sum() >= abs(kw) else np.maximum(room - taken, 0.0)
    if kw > 0:
        return dataclasses.replace(bounds, max_kw=left, min_kw=bounds.min_kw * (taken == 0))
    return dataclasses.replace(bounds, min_kw=-left, max_kw=bounds.max_kw * (taken == 0))
