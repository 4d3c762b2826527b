"""Each household's part in a settlement. The parts add up exactly."""

from collections.abc import Iterator, Mapping, Sequence, Set

import numpy as np
from msgspec.structs import replace

from operators.core.arrays import Floats, Ints
from operators.settlement.money import CENT
from schemas.inputs import alias_of
from schemas.internal import Contributions
from schemas.outputs import HouseholdShare, Settlement, Verification
from schemas.units import sign_of


def shares(
    record: Verification,
    settlement: Settlement,
    parts: Sequence[Contributions],
    credits: Mapping[str, float],
) -> list[HouseholdShare]:
    """A household has its own change, and by its size a part of what those changes leave over.

    Energy and payment go to those with a positive response. A penalty goes by size. `credits` has
    the share of each group's change that is this activation's.
    """
    rows = sorted(row for part in parts for row in _rows(part))
    if not rows:
        return []
    households, groups, *figures = zip(*rows, strict=True)
    saved_wh, level_wh, noise_wh = np.array(figures, np.float64)
    # A large pool's shares make a worker's peak of memory.
    del rows, figures
    credit = np.array([credits.get(group, 1.0) for group in groups])
    size = level_wh * credit
    response = np.zeros(count := len(households), np.int64)
    if record.response_kwh is not None:
        own = np.rint(saved_wh * credit).astype(np.int64) * sign_of(record.direction)
        response = own + split(round(record.response_kwh.value * 1000) - int(own.sum()), size)
    merit = np.maximum(response, 0).astype(np.float64)
    energy = split(round(settlement.energy_kwh * 1000), merit)
    cents = split(int(settlement.payment / CENT), merit) - split(
        int(settlement.penalty / CENT), size
    )
    amounts = {one: one * CENT for one in np.unique(cents).tolist()}
    noise_kwh = np.rint(noise_wh * credit) / 1000
    mean_kw = np.rint(level_wh * 60 / record.interval_minutes) / 1000
    return [
        HouseholdShare(
            activation=record.activation,
            pool=record.pool,
            revision=record.revision,
            household=household,
            of=count,
            response_kwh=int(response[at]) / 1000,
            energy_kwh=int(energy[at]) / 1000,
            amount=amounts[cents[at]],
            noise_kwh=float(noise_kwh[at]),
            mean_kw=float(mean_kw[at]),
        )
        for at, household in enumerate(households)
    ]


def hidden(share: HouseholdShare, erased: Set[str]) -> HouseholdShare:
    """A share must add up with the others, so one of an `erased` alias only loses its id."""
    if not erased or (alias := alias_of(share.household)) not in erased:
        return share
    return replace(share, household=alias)


def _rows(part: Contributions) -> Iterator[tuple[str, str, int, int, int]]:
    """An answer of format 1 has no groups, and its level stands in for the noise."""
    groups = part.groups or [""] * len(part.households)
    noise = part.noise_wh or part.level_wh
    return zip(part.households, groups, part.saved_wh, part.level_wh, noise, strict=True)


def split(total: int, weights: Floats) -> Ints:
    """Whole parts that add up to `total` exactly, each within one of its exact share.

    >>> split(100, np.array([1.0, 1.0, 1.0])).tolist()
    [33, 34, 33]
    """
    running = np.cumsum(weights if weights.any() else np.ones(len(weights)))
    reached = np.rint(total * (running / running[-1])).astype(np.int64)
    reached[-1] = total
    return np.asarray(np.diff(reached, prepend=0))
