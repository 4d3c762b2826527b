"""How far back a shard takes readings, and how long it keeps them."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from operators.core.arrays import Bools, Ints
from operators.core.grid import ALWAYS, NEVER
from operators.core.routing import State
from operators.core.windows import AFTER_DAYS
from operators.ledger.storage.households import HouseholdIndex
from operators.ledger.storage.profiles import LOOKBACK_DAYS
from schemas.codec import pack, unpack
from schemas.internal import Horizon
from schemas.limits import MAX_SIDE_MINUTES
from schemas.units import DAY_MINUTES

# A home that leaves as an activation ends still counts in its rebound, and in the days after it.
_DAYS_PAST_A_STAY = MAX_SIDE_MINUTES // DAY_MINUTES + AFTER_DAYS


class Retention:
    """Follows the horizon that each pool reports. A shard has no clock of its own."""

    def __init__(
        self, state: State, index: HouseholdIndex, per_day: int, history_days: int
    ) -> None:
        self._state = state
        self._index = index
        self._per_day = per_day
        self._history_days = history_days
        stored = unpack(state["horizons"], list[Horizon]) if "horizons" in state else []
        self._horizons = {horizon.pool: horizon for horizon in stored}
        self._limits: Ints | None = None
        self._slowest: int | None = None
        self.moved = bool(self._horizons)

    def update(self, horizon: Horizon) -> None:
        held = self._of(horizon.pool)
        if (horizon.slot, horizon.closed) > (held.slot, held.closed):
            self._horizons[horizon.pool] = horizon
            self.members_changed()
            self.moved = True

    def members_changed(self) -> None:
        self._limits = self._slowest = None

    def keep_history(self, days: int) -> None:
        """An activation's terms can need more history than the present setting."""
        self._history_days = max(self._history_days, days)
        self._limits = None

    def closed(self, pool: str) -> int:
        return self._of(pool).closed

    def kept_from(self, pool: str) -> int:
        """Results that are still open need their history, and its estimates need theirs."""
        return self.closed(pool) - self._history_slots()

    def earliest(self) -> int:
        """The slot before which no pool of this shard needs new sums."""
        if self._slowest is None:
            self._slowest = min((self._of(p).slot for p in self._index.pools), default=ALWAYS)
        return self._slowest - self._history_slots()

    def limits(self, rows: Ints) -> Ints:
        """A line of the earliest slot that each row may fill, and one that it may correct.

        A household goes by its slowest pool, or with none, by the history that one could use. The
        row of a new one is -1.
        """
        if self._limits is None or self._limits.shape[1] != len(self._index) + 1:
            limits = np.full((2, len(self._index) + 1), NEVER)
            for pool in self._index.pools:
                own = self._index.members(pool).rows
                horizon = self._of(pool).slot
                of_pool = [[horizon - self._history_slots()], [horizon]]
                limits[:, own] = np.minimum(limits[:, own], of_pool)
            self._limits = np.where(limits == NEVER, self._newest_kept(), limits)
        return self._limits.take(rows, axis=1)

    def needed_rows(self, control_pools: dict[str, set[str]]) -> Callable[[int], Bools | None]:
        """For a day that the newest pool no longer needs, the rows that another does; else None.

        A pool whose clock has stopped needs its members and controls for ever, unless they leave.
        """
        newest = self._newest_kept()
        needs = [
            self._need(pool, of)
            for pool in {*self._index.pools, *control_pools}
            for of in (pool, *control_pools.get(pool, ()))
        ]
        rows, until, kept_from = np.hstack([np.empty((3, 0), np.int64), *needs])

        @lru_cache(maxsize=1)
        def of_day(day: int) -> Bools | None:
            if (stop := (day + 1) * self._per_day) > newest:
                return None
            stayed = (day - _DAYS_PAST_A_STAY) * self._per_day < until
            needed = np.zeros(len(self._index), np.bool_)
            needed[rows[stayed & (kept_from < stop)]] = True
            return needed

        return of_day

    def save(self) -> None:
        self._state["horizons"] = pack(list(self._horizons.values()))
        self.moved = False

    def _need(self, pool: str, of: str) -> Ints:
        """For each stay in the pool `of`: its row, its end, and from when `pool` needs it."""
        members = self._index.members(of)
        kept_from = np.full(len(members.rows), self.kept_from(pool))
        return np.array([members.rows, members.until, kept_from])

    def _history_slots(self) -> int:
        return (self._history_days + min(LOOKBACK_DAYS, self._history_days)) * self._per_day

    def _of(self, pool: str) -> Horizon:
        return self._horizons.get(pool) or Horizon(pool, ALWAYS, ALWAYS)

    def _newest_kept(self) -> int:
        return max(map(self.kept_from, self._horizons), default=ALWAYS)
