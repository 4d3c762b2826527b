"""A pool's status: its clock, and its meters that are silent or rejected. None of it is stored."""

from heapq import nsmallest
from itertools import takewhile
from math import inf

from operators.core import columns
from operators.core.columns import Column
from operators.core.grid import ALWAYS
from operators.core.rounding import rounded
from operators.core.routing import Outgoing, Routed
from operators.core.scopes import POOL_SCOPE
from operators.pools.state.clock import Clock
from operators.pools.state.facts import PoolFacts
from schemas.internal import RejectedMeters, SilenceQuery, SilentMeters
from schemas.outputs import RejectionCode
from schemas.status import MOST_NAMED, PoolStatus, RejectedMeter
from schemas.units import DAY_SECONDS

# So that a meter on a hub that delivers by the day stays listed from one delivery to the next.
_LISTED_SECONDS = DAY_SECONDS


class PoolHealth:
    """`status` is None until the pool has members."""

    def __init__(self, facts: PoolFacts, clock: Clock, shards: int) -> None:
        self._facts = facts
        self._clock = clock
        self._shards = shards
        self.status: PoolStatus | None = None
        self._counted: int | None = None  # the slot that the counts are of
        self._members = self._measuring = self._silent = 0
        self._named: dict[int, list[str]] = {}
        # The code and the stamp of each meter's latest rejection, oldest first.
        self._rejected: dict[str, tuple[RejectionCode, float]] = {}
        self._changed = True

    @property
    def next_stamp(self) -> float:
        """When the oldest rejection leaves the list."""
        return next((stamp + _LISTED_SECONDS for _, stamp in self._rejected.values()), inf)

    def touch(self, slots: range) -> None:
        """Note that the pool's sums have changed."""
        if self._counted is not None and self._counted in slots:
            self._counted = None

    def members_changed(self) -> None:
        self._changed = True

    def take_silent(self, answer: SilentMeters) -> None:
        if answer.shard in self._named:
            self._named[answer.shard] = answer.households
            self._changed = True

    def take_rejected(self, message: RejectedMeters, stamp: float) -> None:
        for household, code in message.codes.items():
            self._rejected.pop(household, None)
            self._rejected[household] = code, stamp
        self._changed = True

    def erase(self, household: str) -> None:
        self._rejected.pop(household, None)
        for names in self._named.values():
            if household in names:
                names.remove(household)
        self._changed = True

    def update(self, watermark: float) -> list[Outgoing]:
        """Returns its questions to the shards."""
        last = self._clock.times.now - 1
        queries = [] if last == self._counted else self._count(last)
        old = takewhile(
            lambda name: self._rejected[name][1] + _LISTED_SECONDS < watermark, self._rejected
        )
        for household in list(old):
            del self._rejected[household]
            self._changed = True
        if self._changed and self._facts.has_members:
            self._changed = False
            self.status = self._status()
        return queries

    def _count(self, slot: int) -> list[Outgoing]:
        self._counted, self._changed = slot, True
        if slot < ALWAYS:
            return []
        slots = range(slot, slot + 1)
        sums = self._facts.sums.read(POOL_SCOPE, slots)[:, 0]
        self._members = int(sums[Column.MEMBERS])
        self._measuring = int(sums[Column.REPORTING] - sums[Column.ESTIMATED])
        self._silent = self._members - int(columns.present(sums))
        shards = range(self._shards if self._silent else 0)
        parts = {shard: self._facts.sums.read(POOL_SCOPE, slots, shard)[:, 0] for shard in shards}
        asked = [n for n, part in parts.items() if columns.present(part) < part[Column.MEMBERS]]
        self._named = {shard: self._named.get(shard, []) for shard in asked}
        return [Routed("ledger", shard, SilenceQuery(self._facts.pool, slot)) for shard in asked]

    def _status(self) -> PoolStatus:
        facts, now = self._facts, self._clock.times.now
        silent = sorted(name for names in self._named.values() for name in names)
        rejected = nsmallest(MOST_NAMED, self._rejected)
        return PoolStatus(
            pool=facts.pool,
            timezone=facts.settings.timezone,
            clock=None if now == ALWAYS else facts.grid.start(now),
            households=facts.ever_members if now == ALWAYS else self._members,
            coverage=rounded(self._measuring / self._members) if self._members else None,
            silent_meters=self._silent,
            silent=tuple(silent[: min(MOST_NAMED, self._silent)]),
            rejected_meters=len(self._rejected),
            rejected=tuple(RejectedMeter(name, self._rejected[name][0]) for name in rejected),
        )
