"""A pool's bounds, and how they would meet each request."""

from collections import defaultdict
from datetime import datetime
from hashlib import sha256

import msgspec
import numpy as np
from msgspec.structs import replace

from operators.core.routing import Outgoing, shard_of, to_admission
from operators.core.store import PoolStore
from operators.intake.rejections import failed
from operators.planning.dispatch import BeyondPoolError, HomeBounds, dispatch
from schemas.codec import pack
from schemas.inputs import Bounds, Request
from schemas.internal import Decision, Proposal, RequestMessage
from schemas.limits import MAX_INTERNAL_BYTES
from schemas.units import DAY_SECONDS, HOUR_SECONDS

# Keeps a stored value small, however many homes there are.
_BUCKETS = 32
# A milliwatt. Far below it, every home's part is rounded to nothing.
_LEAST_KW = 1e-6


class Dispatcher:
    """A pool only proposes a split. Admission decides, and then tells the homes."""

    def __init__(self, store: PoolStore) -> None:
        self._store = store
        stored = zip(store.parts("request"), store.all(RequestMessage, "request"), strict=True)
        # Any watermark from now on is later than these, even if the wall clock has been put back.
        self._waiting = {
            key: replace(asked, stamp=0.0)
            for key, asked in sorted(stored, key=lambda item: item[1].stamp)
        }

    @property
    def busy(self) -> bool:
        return bool(self._waiting)

    def take_bounds(self, batch: list[Bounds]) -> None:
        groups: defaultdict[tuple[str, str], list[Bounds]] = defaultdict(list)
        for one in batch:
            day = int(one.start.timestamp()) // DAY_SECONDS
            groups[str(day), str(shard_of(one.household, _BUCKETS))].append(one)
        for key, new in groups.items():
            every = [*(self._store.get(list[Bounds], "bounds", *key) or ()), *new]
            latest = {(one.household, one.start): one for one in every}
            self._store.put(list(latest.values()), "bounds", *key)

    def take_request(self, asked: RequestMessage, stamp: float) -> None:
        # Two different requests with one id both go to admission, which rejects the second.
        key = asked.request.id, sha256(msgspec.json.encode(asked.request)).hexdigest()
        self._waiting[key] = replace(asked, stamp=stamp)
        self._store.put(self._waiting[key], "request", *key)

    def propose(self, watermark: float) -> list[Outgoing]:
        """Split the requests that no bounds can still be ahead of."""
        outgoing: list[Outgoing] = []
        for key, asked in sorted(self._waiting.items(), key=lambda item: item[1].stamp):
            if asked.stamp <= watermark:
                # No later message can take a request back, so it must not hold its pool back.
                try:
                    outgoing.append(to_admission(self._proposal(asked)))
                except Exception as error:
                    outgoing.append(failed(error, asked.source, asked.request))
                del self._waiting[key]
                self._store.drop("request", *key)
        return outgoing

    def erase(self, household: str) -> None:
        for key in self._store.parts("bounds"):
            if key[1] == str(shard_of(household, _BUCKETS)):
                held = self._store.get(list[Bounds], "bounds", *key) or []
                if len(kept := [one for one in held if one.household != household]) < len(held):
                    self._store.put(kept, "bounds", *key)

    def drop_before(self, closed: datetime) -> None:
        for key in self._store.parts("bounds"):
            if int(key[0]) + 2 <= closed.timestamp() // DAY_SECONDS:
                self._store.drop("bounds", *key)

    def _proposal(self, asked: RequestMessage) -> Proposal:
        request = asked.request
        households, bounds = self._covering(request)
        if abs(request.kw) < _LEAST_KW:
            return Proposal(asked.stamp, request, asked.source, None, "it is too small to split")
        hours = (request.end - request.start).total_seconds() / HOUR_SECONDS
        try:
            split = dispatch(bounds, request.kw, request.policy or "probability", hours)
        except BeyondPoolError as error:
            return Proposal(asked.stamp, request, asked.source, None, str(error))
        chosen = np.flatnonzero(split.kw).tolist()
        names = [households[at] for at in chosen]
        decision = Decision(
            request, names, split.kw[chosen].tolist(), split.cost, split.probability
        )
        if len(pack(decision)) > MAX_INTERNAL_BYTES:
            reason = f"{len(names)} homes are too many for one request"
            return Proposal(asked.stamp, request, asked.source, None, reason)
        return Proposal(asked.stamp, request, asked.source, decision)

    def _covering(self, request: Request) -> tuple[list[str], HomeBounds]:
        """A home counts if its bounds cover the whole request, and at their tightest."""
        days = range(
            int(request.start.timestamp()) // DAY_SECONDS - 1,
            int(request.end.timestamp()) // DAY_SECONDS + 1,
        )
        by_home: defaultdict[str, list[Bounds]] = defaultdict(list)
        for key in (key for key in self._store.parts("bounds") if int(key[0]) in days):
            for one in self._store.get(list[Bounds], "bounds", *key) or ():
                if one.start < request.end and one.end > request.start:
                    by_home[one.household].append(one)
        rows = {}
        for household, own in sorted(by_home.items()):
            reached = request.start
            for one in sorted(own, key=lambda one: one.start):
                if one.start <= reached:
                    reached = max(reached, one.end)
            if reached >= request.end:
                least = max(one.min_kw for one in own)
                most = min(one.max_kw for one in own)
                dearest = max(one.cost_per_kwh for one in own)
                rows[household] = least, most, dearest, max(one.error_std_kw for one in own)
        return list(rows), HomeBounds(*np.array(list(rows.values())).reshape(-1, 4).T)
