"""Which of a shard's households each activation is verified on."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property
from hashlib import sha256

import numpy as np
from msgspec.structs import replace

from operators.core.arrays import Ints
from operators.core.grid import Grid
from operators.core.windows import homes_of, window
from operators.ledger.storage.households import HouseholdIndex, Members
from operators.ledger.summing.sums import SummedSet
from schemas.inputs import Activation
from schemas.internal import SharedHomes, Span
from schemas.limits import MAX_DURATION
from schemas.settings import MIN_HISTORY_DAYS

_LONGEST_INTERVAL = timedelta(hours=1)


@dataclass(frozen=True)
class FixedSet:
    """An activation's fixed set of households, where the pool's own sums will not do."""

    homes: SummedSet
    slots: range

    @classmethod
    def of(cls, rows: Ints, slots: range, pool: Members | None, grid: Grid) -> "FixedSet":
        """By its difference from the `pool`, if one is given and that is less work."""
        plain = cls(SummedSet(Members.fixed(rows)), slots)
        if pool is None:
            return plain
        days = grid.days(slots.start, slots.stop)
        span = days.start * grid.per_day, days.stop * grid.per_day
        same = pool.throughout(*span) & np.isin(pool.rows, rows)
        added = Members.fixed(rows[~np.isin(rows, pool.rows[same])])
        left_out = pool[pool.ever(*span) & ~same]
        if len(added.rows) + len(left_out.rows) >= len(rows):
            return plain
        return cls(SummedSet(added, left_out), slots)

    @property
    def by_difference(self) -> bool:
        return self.homes.others is not None

    @cached_property
    def fingerprint(self) -> str:
        others = vars(self.homes.others).values() if self.homes.others else ()
        arrays = b"".join(one.tobytes() for one in (self.homes.members.rows, *others))
        slots = repr(self.slots) + " by difference" * self.by_difference
        return sha256(arrays + slots.encode()).hexdigest()


def steered(activation: Activation, index: HouseholdIndex, grid: Grid) -> Ints:
    """The rows that an activation may have touched, among those that had begun to report."""
    own = window(activation, grid)
    members = index.members(activation.pool)
    rows = _named(activation, index, members.rows[members.ever(own.origin, own.stop)])
    return rows[index.first_slots[rows] < own.stop]


def bid_and_counted(activation: Activation, index: HouseholdIndex, grid: Grid) -> tuple[Ints, Ints]:
    """The rows that are members throughout an activation, and those with a week of readings.

    A household with no reading before the end has no part in it, whenever it was enrolled.
    """
    own = window(activation, grid)
    members = index.members(activation.pool)
    bid = _named(activation, index, members.rows[members.throughout(own.origin, own.end)])
    first = index.first_slots[bid]
    return bid[first < own.end], bid[first <= own.origin - MIN_HISTORY_DAYS * grid.per_day]


def counted(activation: Activation, index: HouseholdIndex, grid: Grid) -> Ints:
    return bid_and_counted(activation, index, grid)[1]


def absent_if_steady(pool: str, rows: Ints, slots: range, index: HouseholdIndex) -> int | None:
    """The members that never report, if the pool is just those and `rows` through these slots.

    The pool's own sums then serve for the rows. None if they do not.
    """
    members = index.members(pool)
    present = members.ever(slots.start, slots.stop)
    absent = int((index.first_slots[members.rows[present]] >= slots.stop).sum())
    steady = members.throughout(slots.start, slots.stop)[present].all()
    return absent if steady and len(rows) + absent == present.sum() else None


def shared_homes(
    activation: Activation,
    near: list[Activation],
    grid: Grid,
    rows_of: Callable[[Activation], Ints],
) -> list[tuple[SharedHomes, Ints]]:
    """An activation's rows that others count at the same time, grouped by which others do."""
    others = sorted(
        (one for one in near if _competes(activation, one, grid)), key=lambda one: one.id
    )
    if not others or not len(rows := rows_of(activation)):
        return []
    inside = np.array([np.isin(rows, rows_of(other)) for other in others])
    patterns, groups = np.unique(inside, axis=1, return_inverse=True)
    found = []
    for number, pattern in enumerate(patterns.T):
        if pattern.any():
            bare = tuple(replace(others[at], households=None) for at in np.flatnonzero(pattern))
            own = rows[groups == number]
            found.append((SharedHomes(bare, len(own)), own))
    return found


def spans_touching(
    members: Members, activations: list[Activation], index: HouseholdIndex, grid: Grid
) -> list[Span]:
    """The windows of those activations that steer any of `members`."""
    spans = set()
    for activation in activations:
        own = window(activation, grid)
        rows = members.rows[members.ever(own.origin, own.stop)]
        if np.isin(steered(activation, index, grid), rows).any():
            response_stop = own.start if activation.cancelled else own.end
            spans.add(Span(own.origin, own.stop, own.start, response_stop))
    return sorted(spans)


def _competes(own: Activation, other: Activation, grid: Grid) -> bool:
    """Activations of one pool with the same list of households need no sums to split by."""
    if abs(own.start - other.start) > MAX_DURATION + _LONGEST_INTERVAL:
        return False
    if own.cancelled or other.cancelled or own.direction != other.direction:
        return False
    if own.pool == other.pool and homes_of(own) == homes_of(other):
        return False
    return window(own, grid).meets(window(other, grid))


def _named(activation: Activation, index: HouseholdIndex, rows: Ints) -> Ints:
    if activation.dispatched:
        return rows[index.asked(activation.id)[rows]]
    if activation.households is None:
        return rows
    return rows[index.named(activation.households)[rows]]
