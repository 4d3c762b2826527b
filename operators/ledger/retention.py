"""How far back a shard takes readings, and how long it keeps them."""

from collections.abc import Callable

import numpy as np

from operators.core.arrays import Ints
from operators.core.grid import ALWAYS, NEVER
from operators.core.routing import State
from operators.ledger.households import HouseholdIndex
from operators.ledger.profiles import LOOKBACK_DAYS, ProfileCache
from schemas.codec import pack, unpack
from schemas.internal import Horizon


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
        self._writable: Ints | None = None
        self.moved = bool(self._horizons)

    def update(self, horizon: Horizon) -> None:
        held = self._of(horizon.pool)
        if (horizon.slot, horizon.closed) > (held.slot, held.closed):
            self._horizons[horizon.pool] = horizon
            self._writable, self.moved = None, True

    def members_changed(self) -> None:
        self._writable = None

    def keep_history(self, days: int) -> None:
        """An activation's terms can need more history than the present setting."""
        self._history_days = max(self._history_days, days)

    def closed(self, pool: str) -> int:
        return self._of(pool).closed

    def kept_from(self, pool: str) -> int:
        """Results that are still open need their history, and its estimates need theirs."""
        days = self._history_days + min(LOOKBACK_DAYS, self._history_days)
        return self.closed(pool) - days * self._per_day

    def earliest(self) -> int:
        """The slot before which no pool of this shard needs new sums."""
        return min((self._of(pool).slot for pool in self._index.pools), default=ALWAYS)

    def writable(self, rows: Ints) -> Ints:
        """The earliest slot that each of these rows may still write; -1 is a new household."""
        if self._writable is None or len(self._writable) != len(self._index) + 1:
            by_row = self._by_row(lambda pool: self._of(pool).slot)
            self._writable = np.append(by_row, self._newest_kept())
        return self._writable[rows]

    def expired(self, days: list[int], profiles: ProfileCache) -> list[int]:
        """The days that no household with a reading in them needs any more."""
        needed_from = self._by_row(self.kept_from)
        newest = self._newest_kept()
        return [
            day
            for day in days
            if (stop := (day + 1) * self._per_day) <= newest
            and not (profiles.reported(day) & (needed_from < stop)).any()
        ]

    def save(self) -> None:
        self._state["horizons"] = pack(list(self._horizons.values()))
        self.moved = False

    def _of(self, pool: str) -> Horizon:
        return self._horizons.get(pool) or Horizon(pool, ALWAYS, ALWAYS)

    def _newest_kept(self) -> int:
        return max(map(self.kept_from, self._horizons), default=ALWAYS)

    def _by_row(self, limit: Callable[[str], int]) -> Ints:
        """A household goes by its slowest pool, or with none, by the history that one could use."""
        limits = np.full(len(self._index), NEVER)
        for pool in self._index.pools:
            rows = self._index.members(pool).rows
            limits[rows] = np.minimum(limits[rows], limit(pool))
        return np.where(limits == NEVER, self._newest_kept(), limits)
