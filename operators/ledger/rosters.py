"""Which of a shard's households each activation is verified on."""

from dataclasses import dataclass
from hashlib import sha256

import numpy as np

from operators.core.arrays import Ints
from operators.core.grid import Grid
from operators.core.windows import reach, window
from operators.ledger.households import HouseholdIndex, Members
from schemas.inputs import Activation
from schemas.internal import HouseholdCount, Span
from schemas.settings import MIN_HISTORY_DAYS


@dataclass(frozen=True)
class FixedSet:
    """An activation's fixed set of households, where the pool's own sums will not do."""

    members: Members
    slots: range

    def fingerprint(self) -> str:
        return sha256(self.members.rows.tobytes() + repr(self.slots).encode()).hexdigest()


def steered(activation: Activation, index: HouseholdIndex, grid: Grid) -> Ints:
    """The rows that an activation may have touched."""
    own = window(activation, grid)
    members = index.members(activation.pool)
    return _named(activation, index, members.rows[members.ever(own.origin, own.stop)])


def bid_and_counted(activation: Activation, index: HouseholdIndex, grid: Grid) -> tuple[Ints, Ints]:
    """The rows that are members throughout an activation, and those with a week of readings."""
    own = window(activation, grid)
    members = index.members(activation.pool)
    bid = _named(activation, index, members.rows[members.throughout(own.origin, own.end)])
    return bid, bid[index.first_slots[bid] <= own.origin - MIN_HISTORY_DAYS * grid.per_day]


def count_households(
    activation: Activation, index: HouseholdIndex, grid: Grid, history_days: int
) -> tuple[HouseholdCount, FixedSet | None]:
    """History is summed over one fixed set, so that no join or departure looks like a response."""
    own = window(activation, grid)
    members = index.members(activation.pool)
    slots = reach(own, grid, history_days)
    bid, counted = bid_and_counted(activation, index, grid)
    absent = int((index.first_slots[bid] >= slots.stop).sum())
    present = members.ever(slots.start, slots.stop)
    steady = bool(members.throughout(slots.start, slots.stop)[present].all())
    if steady and len(counted) + absent == present.sum():
        return HouseholdCount(len(bid), len(counted), False, absent), None
    scope = FixedSet(Members.fixed(counted), slots) if len(counted) else None
    return HouseholdCount(len(bid), len(counted), True, 0), scope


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


def _named(activation: Activation, index: HouseholdIndex, rows: Ints) -> Ints:
    if activation.households is None:
        return rows
    named = [index.row[name] for name in activation.households if name in index.row]
    return rows[np.isin(rows, named)]
