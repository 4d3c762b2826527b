"""How activations that ask the same homes at the same time split the change between them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from operators.core.arrays import Floats, ratio
from operators.core.windows import Window


@dataclass(frozen=True)
class Claimant:
    """One of those activations. `households` is only needed within the pool that is verified."""

    pool: str
    kw: float | None
    window: Window
    households: int = 1


def credit(claimants: Sequence[Claimant]) -> Floats:
    """The first one's share of the homes' change, in each interval of its window.

    Pools split it by their promises. Within a pool, activations split it by their promise for each
    household, so that a small set is not crowded out by a whole pool. If any made no promise, the
    parts are equal. Every claimant works this out alike, so their shares add up to one.
    """
    own = claimants[0]
    slots = range(own.window.first, own.window.stop)
    asked = np.array([one.window.requested(slots) for one in claimants])
    # In a lead or a rebound nobody is asked, and the change goes to those whose window it is in.
    beside = np.array(
        [[one.window.first <= s < one.window.stop for s in slots] for one in claimants]
    )
    present = np.where(asked.any(axis=0), asked, beside)
    promises = per_home = np.ones(len(claimants))
    if all(one.kw for one in claimants):
        promises = np.array([one.kw for one in claimants])
        per_home = promises / [max(one.households, 1) for one in claimants]
    same_pool = np.array([one.pool == own.pool for one in claimants])
    of_pool = ratio(promises[same_pool] @ present[same_pool], promises @ present, 1.0)
    within = ratio(per_home[0] * present[0], per_home[same_pool] @ present[same_pool], 1.0)
    return of_pool * within
