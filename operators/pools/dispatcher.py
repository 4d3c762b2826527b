"""A pool's bounds and requests. A request is decided once, and then becomes an activation."""

from collections import defaultdict

import msgspec
import numpy as np
from msgspec import Struct

from operators.core.routing import Outgoing, shard_of
from operators.core.store import PoolStore
from operators.intake.rejections import rejection
from operators.planning.dispatch import BeyondPoolError, HomeBounds, dispatch
from operators.pools.facts import PoolFacts
from schemas import limits
from schemas.inputs import Activation, Bounds, Request
from schemas.internal import RequestMessage
from schemas.outputs import Dispatch
from schemas.units import DAY_SECONDS, HOUR_SECONDS

# Keeps a stored value small, however many homes there are.
_BUCKETS = 32


class _Decision(Struct):
    request: Request
    households: list[str]
    kw: list[float]
    cost: float
    probability: float
    released: bool = False

    def dispatches(self) -> list[Dispatch]:
        return [
            Dispatch(
                household=household,
                kw=kw,
                request=self.request.id,
                pool=self.request.pool,
                start=self.request.start,
                end=self.request.end,
                of=len(self.households),
                cost=self.cost,
                probability=self.probability,
            )
            for household, kw in zip(self.households, self.kw, strict=True)
        ]

    def activation(self) -> Activation:
        """Too many homes to name are verified as the whole pool, to which the rest adds noise."""
        room = limits.MAX_ACTIVATION_BYTES - limits.MAX_MESSAGE_BYTES
        few = len(self.households) <= limits.MAX_NAMED_HOUSEHOLDS
        named = few and len(msgspec.json.encode(self.households)) < room
        return Activation(
            id=self.request.id,
            pool=self.request.pool,
            start=self.request.start,
            end=self.request.end,
            direction="reduce" if self.request.kw > 0 else "increase",
            kw=abs(self.request.kw),
            households=tuple(self.households) if named else None,
        )


class Dispatcher:
    """Like a verification, a decision is stored before it leaves, so a crash cannot give two."""

    def __init__(self, store: PoolStore, facts: PoolFacts) -> None:
        self._store, self._facts = store, facts
        self._waiting = {one.request.id: one for one in store.all(RequestMessage, "request")}
        self._unreleased = [one for one in store.all(_Decision, "decision") if not one.released]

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
        self._waiting[asked.request.id] = asked = msgspec.structs.replace(asked, stamp=stamp)
        self._store.put(asked, "request", asked.request.id)

    def decide(self, watermark: float) -> list[Outgoing]:
        """Decide the requests that no bounds can still be ahead of. Returns the refusals."""
        refusals: list[Outgoing] = []
        for asked in [one for one in self._waiting.values() if one.stamp <= watermark]:
            request = asked.request
            held = self._store.get(_Decision, "decision", request.id)
            try:
                if held is None and request.id not in self._facts.activations:
                    self._unreleased.append(decision := self._decision(request))
                    self._store.put(decision, "decision", request.id)
                elif held is None or held.request != request:
                    reason = f"the id {request.id!r} is taken: use a new one"
                    refusals.append(rejection("conflict", reason, asked.source, request))
            except BeyondPoolError as error:
                refusals.append(rejection("beyond_pool", str(error), asked.source, request))
            del self._waiting[request.id]
            self._store.drop("request", request.id)
        return refusals

    def release(self) -> list[Outgoing]:
        outgoing: list[Outgoing] = []
        for decision in self._unreleased:
            outgoing += [*decision.dispatches(), decision.activation()]
            decision.released = True
            self._store.put(decision, "decision", decision.request.id)
        self._unreleased = []
        return outgoing

    def drop_before(self, slot: int) -> None:
        closed = self._facts.grid.start(max(slot, 0))
        for key in self._store.parts("bounds"):
            if int(key[0]) + 2 <= closed.timestamp() // DAY_SECONDS:
                self._store.drop("bounds", *key)
        for decision in self._store.all(_Decision, "decision"):
            if decision.released and decision.request.end < closed:
                self._store.drop("decision", decision.request.id)

    def _decision(self, request: Request) -> _Decision:
        households, bounds = self._covering(request)
        hours = (request.end - request.start).total_seconds() / HOUR_SECONDS
        split = dispatch(bounds, request.kw, request.policy or "probability", hours)
        asked = np.flatnonzero(split.kw).tolist()
        parts = split.kw[asked].tolist()
        return _Decision(
            request, [households[at] for at in asked], parts, split.cost, split.probability
        )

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
