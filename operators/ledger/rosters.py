"""Which of a shard's households each activation is verified on."""

from dataclasses import dataclass
from hashlib import sha256

import numpy as np

from operators.core.arrays import Ints
from operators.core.grid import Grid
from operators.core.windows import reach, window
from operators.ledger.households import Directory, Members
from schemas.inputs import Activation
from schemas.internal import Share, Span
from schemas.settings import MIN_HISTORY_DAYS


@dataclass(frozen=True)
class Scope:
    """An activation's fixed set of households, where the pool's own sums will not do."""

    members: Members
    slots: range

    def fingerprint(self) -> str:
        return sha256(self.members.rows.tobytes() + repr(self.slots).encode()).hexdigest()


def steered(activation: Activation, directory: Directory, grid: Grid) -> Ints:
    """The rows that an activation may have touched."""
    own, members = window(activation, grid), directory.members(activation.pool)
    return _named(activation, directory, members.rows[members.ever(own.origin, own.stop)])


def bid_and_counted(activation: Activation, directory: Directory, grid: Grid) -> tuple[Ints, Ints]:
    """The rows that are members throughout an activation, and those with a week of readings."""
    own, members = window(activation, grid), directory.members(activation.pool)
    bid = _named(activation, directory, members.rows[members.throughout(own.origin, own.end)])
    return bid, bid[directory.first_slots[bid] <= own.origin - MIN_HISTORY_DAYS * grid.per_day]


def share(
    activation: Activation, directory: Directory, grid: Grid, history_days: int
) -> tuple[Share, Scope | None]:
    """History is summed over one fixed set, so that no join or departure looks like a response."""
    own, members = window(activation, grid), directory.members(activation.pool)
    slots = reach(own, grid, history_days)
    bid, counted = bid_and_counted(activation, directory, grid)
    absent = int((directory.first_slots[bid] >= slots.stop).sum())
    present = members.ever(slots.start, slots.stop)
    steady = bool(members.throughout(slots.start, slots.stop)[present].all())
    if steady and len(counted) + absent == present.sum():
        return Share(len(bid), len(counted), False, absent), None
    scope = Scope(Members.fixed(counted), slots) if len(counted) else None
    return Share(len(bid), len(counted), True, 0), scope


def spans_touching(
    members: Members, activations: list[Activation], directory: Directory, grid: Grid
) -> list[Span]:
    """The windows of those activations that steer any of `members`."""
    spans = set()
    for activation in activations:
        own = window(activation, grid)
        rows = members.rows[members.ever(own.origin, own.stop)]
        if np.isin(steered(activation, directory, grid), rows).any():
            response_stop = own.start if activation.cancelled else own.end
            spans.add(Span(own.origin, own.stop, own.start, response_stop))
    return sorted(spans)


def _named(activation: Activation, directory: Directory, rows: Ints) -> Ints:
    if activation.households is None:
        return rows
    named = [directory.row[name] for name in activation.households if name in directory.row]
    return rows[np.isin(rows, named)]
