"""Each household's part in a settlement. The parts add up exactly."""

from collections.abc import Sequence

import numpy as np

from operators.core.arrays import Floats, Ints
from operators.settlement.money import CENT
from schemas.internal import Contributions
from schemas.outputs import HouseholdShare, Settlement, Verification
from schemas.units import sign_of


def shares(
    record: Verification, settlement: Settlement, parts: Sequence[Contributions]
) -> list[HouseholdShare]:
    """A household has its own change, and by its size a part of what those changes leave over.

    Energy and payment go to those with a positive response. A penalty goes by size.
    """
    rows = sorted(r for p in parts for r in zip(p.households, p.saved_wh, p.level_wh, strict=True))
    if not rows:
        return []
    saved, level = np.array([row[1:] for row in rows], np.int64).T
    size = level.astype(np.float64)
    response = np.zeros(len(rows), np.int64)
    if record.response_kwh is not None:
        own = saved * sign_of(record.direction)
        response = own + split(round(record.response_kwh.value * 1000) - int(own.sum()), size)
    merit = np.maximum(response, 0).astype(np.float64)
    energy = split(round(settlement.energy_kwh * 1000), merit)
    cents = split(int(settlement.payment / CENT), merit) - split(
        int(settlement.penalty / CENT), size
    )
    return [
        HouseholdShare(
            activation=record.activation,
            pool=record.pool,
            revision=record.revision,
            household=row[0],
            of=len(rows),
            response_kwh=response_wh / 1000,
            energy_kwh=energy_wh / 1000,
            amount=amount * CENT,
        )
        for row, response_wh, energy_wh, amount in zip(
            rows, response.tolist(), energy.tolist(), cents.tolist(), strict=True
        )
    ]


def split(total: int, weights: Floats) -> Ints:
    """Whole parts that add up to `total` exactly, each within one of its exact share.

    >>> split(100, np.array([1.0, 1.0, 1.0])).tolist()
    [33, 34, 33]
    """
    running = np.cumsum(weights if weights.any() else np.ones(len(weights)))
    reached = np.rint(total * (running / running[-1])).astype(np.int64)
    reached[-1] = total
    return np.asarray(np.diff(reached, prepend=0))
