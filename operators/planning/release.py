"""The rebound of a thermal pool, and a gradual release that keeps it under a cap."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from operators.core.arrays import Floats, Ints, ratio
from operators.planning.response import PastResponse
from schemas.limits import RELEASE_MINUTES

# Whole homes do not split a share exactly, so plans for these parts of a cap are tried in turn.
_CAP_PARTS = (1.0, 0.98, 0.9, 0.75, 0.5)


@dataclass(frozen=True)
class ReboundShape:
    """As shares of the response: what homes give while held, and their change once let go."""

    minutes: int
    held: float
    released: Floats

    @classmethod
    def fit(cls, past: Sequence[PastResponse]) -> "ReboundShape | None":
        """The mean of the activations with a rebound, each weighted by how clear it was."""
        usable = [one for one in past if len(one.shape) > 1 and one.minutes == past[-1].minutes]
        if not usable:
            return None
        sums, weights = np.zeros((2, max(len(one.shape) for one in usable)))
        for one in usable:
            sums[: len(one.shape)] += one.kw / one.error_kw * np.array(one.shape)
            weights[: len(one.shape)] += one.kw / one.error_kw
        mean = ratio(sums, weights)
        return cls(usable[0].minutes, float(mean[0]), mean[1:])

    @classmethod
    def assumed(cls, minutes: int, intervals: int) -> "ReboundShape":
        """With nothing learnt, a home wins its energy back as fast as it gave it."""
        return cls(minutes, 1.0, -np.ones(intervals))

    def shaped(self, release: Floats) -> Floats:
        """The change in each interval from the end on, if these shares are let go in them.

        >>> ReboundShape(5, 1.0, np.array([-2.0, -1.0])).shaped(np.array([0.5, 0.5])).tolist()
        [-0.5, -1.5, -0.5]
        """
        return self._effects(len(release)) @ release

    def plan(self, cap: float, longest_minutes: int) -> Floats:
        """The earliest release whose rebound stays under `cap`, or else the one with the least."""
        from scipy.optimize import linprog

        steps = longest_minutes // self.minutes + 1
        effects = self._effects(steps)
        # The last variable is the excess over the cap, which outweighs any delay.
        solved = linprog(
            np.append(np.arange(steps), 1e3 * steps),
            A_ub=np.column_stack([-effects, -np.ones(len(effects))]),
            b_ub=np.full(len(effects), cap),
            A_eq=[[1] * steps + [0]],
            b_eq=[1],
        )
        return np.asarray(np.trim_zeros(solved.x[:-1].round(9), "b"))

    def plan_homes(self, kw: Floats, cap_kw: float) -> tuple[Ints, float]:
        """How many intervals each of these homes is held, in their order; and the rebound's peak.

        If that cannot be kept under the cap, it is the least that was found.
        """
        middles = (kw.cumsum() - kw / 2) / kw.sum()
        plans = []
        for part in _CAP_PARTS:
            release = self.plan(part * cap_kw / kw.sum(), RELEASE_MINUTES)
            held = np.minimum(release.cumsum().searchsorted(middles), len(release) - 1)
            plans.append(
                (
                    held,
                    max(-float(self.shaped(np.bincount(held, kw).astype(np.float64)).min()), 0.0),
                )
            )
            if plans[-1][1] <= cap_kw + 1e-6:
                break
        return min(plans, key=lambda plan: plan[1])

    def _effects(self, steps: int) -> Floats:
        """A column for each interval of release."""
        return np.column_stack(
            [
                np.concatenate([np.full(at, self.held), self.released, np.zeros(steps - 1 - at)])
                for at in range(steps)
            ]
        )
