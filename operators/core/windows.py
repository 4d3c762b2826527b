"""Which intervals belong to an activation's lead, response and rebound."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import timedelta
from math import ceil

import numpy as np

from operators.core.arrays import Floats
from operators.core.grid import Grid
from schemas.inputs import Activation
from schemas.internal import Span
from schemas.outputs import Phase

_LONGEST_DEFAULT_REBOUND = timedelta(hours=6)
# How far past a window a two-sided baseline reads.
AFTER_DAYS = 2


@dataclass(frozen=True)
class Window:
    """An activation in slots. No load from `origin` on may shape a causal baseline.

    The lead runs from `first` to `start`, the response to `end`, and the rebound to `stop`. An
    interval that the activation covers only in part belongs to the response.
    """

    origin: int
    first: int
    start: int
    end: int
    stop: int
    exact_start: float
    exact_end: float

    @property
    def span(self) -> Span:
        return Span(self.origin, self.stop, self.start, self.end)

    @property
    def too_short(self) -> bool:
        return self.exact_end - self.exact_start < 1 - 1e-6

    def meets(self, other: "Window") -> bool:
        """Whether the two responses have an interval in common."""
        return self.start < other.end and other.start < self.end

    def phase(self, slot: int) -> Phase:
        if slot < self.start:
            return "lead"
        return "response" if slot < self.end else "rebound"

    def requested(self, slots: range | None = None) -> Floats:
        """The part of each slot that lies in the activation; by default, from `first` to `stop`."""
        starts = np.array(slots or range(self.first, self.stop))
        inside = np.minimum(starts + 1, self.exact_end) - np.maximum(starts, self.exact_start)
        return np.asarray(np.maximum(inside, 0.0))


def default_rebound(duration: timedelta) -> timedelta:
    return min(2 * duration, _LONGEST_DEFAULT_REBOUND)


def window(activation: Activation, grid: Grid) -> Window:
    """The window of an activation that has no neighbours."""
    if activation.rebound_minutes is None:
        rebound = default_rebound(activation.end - activation.start)
    else:
        rebound = timedelta(minutes=activation.rebound_minutes)
    origin = grid.slot(activation.start - timedelta(minutes=activation.lead_minutes or 0))
    start = grid.position(activation.start)
    end = grid.position(activation.end)
    stop = ceil(grid.position(activation.end + rebound))
    return Window(origin, origin, grid.slot(activation.start), ceil(end), stop, start, end)


def among(own: Window, others: Iterable[Window]) -> Window:
    """Cut the rebound where the next lead begins, and the lead where the last response ends."""
    first, stop = own.first, own.stop
    for other in others:
        if other.end > own.end:
            stop = min(stop, max(other.origin, own.end))
        if other.start < own.start:
            first = max(first, min(other.end, own.start))
    return replace(own, first=first, stop=stop)


def watched_until(own: Window) -> int:
    """Only the interval after a response can show that it was a fault, even with no rebound."""
    return max(own.stop, own.end + 1)


def reach(own: Window, grid: Grid, history_days: int) -> range:
    """The slots whose load can bear on an activation, under any method."""
    return range(own.origin - history_days * grid.per_day, own.stop + AFTER_DAYS * grid.per_day)


def homes_of(activation: Activation) -> tuple[str, ...] | str | None:
    """Equal for activations of the same set of a pool's homes, and None for the whole pool."""
    return activation.id if activation.dispatched else activation.households


def share_households(one: Activation, other: Activation) -> bool:
    """Whether two activations of a pool can touch the same household."""
    if one.households is None or other.households is None:
        return True
    return not set(one.households).isdisjoint(other.households)
