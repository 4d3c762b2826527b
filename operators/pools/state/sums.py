"""The sums that the shards have sent for one pool."""

import numpy as np
from msgspec import Struct

from operators.core.arrays import Ints
from operators.core.columns import CONTROL_GROUPS, Column
from operators.core.grid import Grid
from operators.core.scopes import CONTROL_PREFIX, POOL_SCOPE, activation_of_scope
from operators.core.store import PoolStore
from schemas.internal import Sums

# To store a whole day for each new interval would be most of a small pool's cost. So the latest
# sums are stored in blocks of so many slots, which divides every day.
_TAIL_SLOTS = 12
_COLUMNS = len(Column)


class _StoredTail(Struct, array_like=True):
    first: int
    values: list[int]  # a column at a time


class PoolSums:
    """They are stored by scope, shard and day. A shard's tail stands over its day's pool sums."""

    def __init__(self, store: PoolStore, grid: Grid, shards: int) -> None:
        self._store = store
        self._per_day = grid.per_day
        self._grid = grid
        self._shards = shards
        self._tails: dict[int, tuple[int, Ints]] = {}
        stored = store.all(_StoredTail, "sums-tail")
        for (shard,), tail in zip(store.parts("sums-tail"), stored, strict=True):
            values = np.array(tail.values, np.int64).reshape(-1, _TAIL_SLOTS)
            self._tails[int(shard)] = tail.first, _widened(values, _COLUMNS)
        self._days = self._stored_days()
        # Over all shards, of the two days that were read last. Each interval reads them again.
        self._totals: dict[int, Ints] = {}

    @property
    def exist(self) -> bool:
        return bool(self._days)

    def days(self, since: int | None = None) -> list[int]:
        """The days for which the pool has sums, from the one that holds slot `since`."""
        least = -1 if since is None else since // self._per_day
        return sorted([day for day in self._days if day >= least])

    def write(self, sums: Sums) -> range:
        """Returns the slots that have changed."""
        scope, shard = sums.scope, sums.shard
        sent = np.frombuffer(sums.values, "<i8").reshape(sums.columns, -1)
        new = _widened(sent, _columns(scope))
        change = new - self._held(scope, shard, sums.first, new.shape[1])
        if not (changed := np.logical_or.reduce(change).nonzero()[0].tolist()):
            return range(0)
        own = slice(changed[0], changed[-1] + 1)
        slots = range(sums.first + own.start, sums.first + own.stop)
        day, at = divmod(slots.start, self._per_day)
        if scope != POOL_SCOPE:
            self._write_day(scope, shard, slots.start, new[:, own])
            return slots
        self._write_pool(shard, slots, new[:, own])
        self._days.add(day)
        if day in self._totals:
            self._totals[day][:, at : at + len(slots)] += change[:, own]
        return slots

    def read(self, scope: str, slots: range, shard: int | None = None) -> Ints:
        """By column and slot, for one shard or all. Zero where nothing was sent."""
        parts = []
        for day in self._grid.days(slots.start, max(slots.stop, slots.start + 1)):
            start = day * self._per_day
            first, stop = max(slots.start - start, 0), min(slots.stop - start, self._per_day)
            if shard is None:
                parts.append(self._total(scope, day)[:, first:stop])
            else:
                parts.append(self._held(scope, shard, start + first, stop - first))
        return np.concatenate(parts, axis=1)

    def drop_before(self, slot: int) -> None:
        least = slot // self._per_day
        self._days = {day for day in self._days if day >= least}
        self._totals = {day: total for day, total in self._totals.items() if day >= least}
        for shard, (first, _) in list(self._tails.items()):
            if first // self._per_day < least:
                self._drop_tail(shard)
        for parts in self._store.parts("sums"):
            if int(parts[2]) < least:
                self._store.drop("sums", *parts)

    def drop_shard(self, shard: int) -> None:
        self._drop_tail(shard)
        for parts in self._store.parts("sums"):
            if parts[1] == str(shard):
                self._store.drop("sums", *parts)
        self._days = self._stored_days()
        self._totals = {}

    def drop_activation(self, name: str) -> None:
        for parts in self._store.parts("sums"):
            if activation_of_scope(parts[0]) == name:
                self._store.drop("sums", *parts)

    def _stored_days(self) -> set[int]:
        whole = {int(day) for scope, _, day in self._store.parts("sums") if scope == POOL_SCOPE}
        return whole | {first // self._per_day for first, _ in self._tails.values()}

    def _write_pool(self, shard: int, slots: range, values: Ints) -> None:
        first = slots.start - slots.start % _TAIL_SLOTS
        tail_first, tail = self._tails.get(shard, (-1, None))
        if tail is not None and first == tail_first and slots.stop <= first + _TAIL_SLOTS:
            self._write_tail(shard, first, tail, slots.start, values)
            return
        if tail is not None and slots.stop > tail_first:
            self._write_day(POOL_SCOPE, shard, tail_first, tail)
            self._drop_tail(shard)
        if shard not in self._tails and slots.stop <= first + _TAIL_SLOTS:
            tail = self._held(POOL_SCOPE, shard, first, _TAIL_SLOTS).copy()
            self._write_tail(shard, first, tail, slots.start, values)
        else:
            self._write_day(POOL_SCOPE, shard, slots.start, values)

    def _write_tail(self, shard: int, first: int, tail: Ints, slot: int, values: Ints) -> None:
        tail[:, slot - first : slot - first + values.shape[1]] = values
        self._tails[shard] = first, tail
        stored = _StoredTail(first, tail.ravel().tolist())
        self._store.put(stored, "sums-tail", str(shard))

    def _drop_tail(self, shard: int) -> None:
        self._tails.pop(shard, None)
        self._store.drop("sums-tail", str(shard))

    def _write_day(self, scope: str, shard: int, slot: int, values: Ints) -> None:
        day, at = divmod(slot, self._per_day)
        table = self._day(scope, shard, day)
        table[:, at : at + values.shape[1]] = values
        self._store.put(table.astype("<i8").tobytes(), "sums", scope, str(shard), str(day))

    def _total(self, scope: str, day: int) -> Ints:
        if scope == POOL_SCOPE and day in self._totals:
            return self._totals[day]
        total = self._day(scope, 0, day)
        for shard in range(1, self._shards):
            total += self._day(scope, shard, day)
        if scope == POOL_SCOPE:
            self._totals[day] = total
            if len(self._totals) > 2:
                del self._totals[next(iter(self._totals))]
        return total

    def _held(self, scope: str, shard: int, slot: int, count: int) -> Ints:
        """One shard's sums of so many slots within a day. They are not to be changed."""
        if scope == POOL_SCOPE and shard in self._tails:
            first, tail = self._tails[shard]
            if first <= slot and slot + count <= first + _TAIL_SLOTS:
                return tail[:, slot - first : slot - first + count]
        day, at = divmod(slot, self._per_day)
        return self._day(scope, shard, day)[:, at : at + count]

    def _day(self, scope: str, shard: int, day: int) -> Ints:
        table = np.zeros((_columns(scope), self._per_day), np.int64)
        if (data := self._store.get(bytes, "sums", scope, str(shard), str(day))) is not None:
            held = np.frombuffer(data, "<i8").reshape(-1, self._per_day)
            table[: len(held)] = held
        if scope == POOL_SCOPE and shard in self._tails:
            first, tail = self._tails[shard]
            if first // self._per_day == day:
                table[:, first % self._per_day :][:, :_TAIL_SLOTS] = tail
        return table


def _columns(scope: str) -> int:
    return 2 * CONTROL_GROUPS if scope.startswith(CONTROL_PREFIX) else _COLUMNS


def _widened(values: Ints, columns: int) -> Ints:
    """Sums of an earlier format have fewer columns."""
    return (
        values if len(values) == columns else np.pad(values, [(0, columns - len(values)), (0, 0)])
    )
