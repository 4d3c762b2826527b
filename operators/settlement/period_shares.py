"""Each household's part in a statement. The parts add up exactly to their pool's."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from operators.core.arrays import Floats, ratio
from operators.settlement.money import CENT
from operators.settlement.shares import split
from schemas.outputs import HouseholdShare
from schemas.statement import Line, PeriodShare

# A home that did nothing still shows a positive total half the time. So a total is discounted by
# this many times its noise's variance, as a share of its own square. On real homes that halves
# what goes to idle ones, and brings the others' parts closer to the truth as well.
_NOISE_DISCOUNT = 2.0


@dataclass(slots=True)
class _Account:
    """A household's sums. The last three are over the activations that are settled by period."""

    response_wh: int = 0
    energy_wh: int = 0
    cents: int = 0
    period_kwh: float = 0.0
    variance: float = 0.0
    size_kw: float = 0.0


def period_shares(lines: list[Line], shares: Iterable[HouseholdShare]) -> list[PeriodShare]:
    """`shares` may hold any revisions and repeats; those of the lines are picked out."""
    by_revision = {(one.pool, one.activation, one.revision): one for one in lines}
    accounts: defaultdict[tuple[str, str], defaultdict[str, _Account]]
    accounts = defaultdict(lambda: defaultdict(_Account))
    seen: defaultdict[tuple[str, str], set[str]] = defaultdict(set)
    for share in shares:
        line = by_revision.get((share.pool, share.activation, share.revision))
        if line is not None and share.household not in seen[share.pool, share.activation]:
            seen[share.pool, share.activation].add(share.household)
            _add(accounts[line.pool, line.currency][share.household], share, line)
    groups: defaultdict[tuple[str, str], list[Line]] = defaultdict(list)
    for line in lines:
        groups[line.pool, line.currency].append(line)
    return [row for key in sorted(groups) for row in _rows(*key, groups[key], accounts[key])]


def _add(account: _Account, share: HouseholdShare, line: Line) -> None:
    account.response_wh += round(share.response_kwh * 1000)
    account.energy_wh += round(share.energy_kwh * 1000)
    account.cents += int(share.amount / CENT)
    if line.settle_by == "period" and line.response_kwh is not None:
        account.period_kwh += share.response_kwh
        account.variance += (share.noise_kwh or 0.0) ** 2
        account.size_kw += share.mean_kw or 0.0


def _rows(
    pool: str, currency: str, lines: list[Line], accounts: dict[str, _Account]
) -> list[PeriodShare]:
    households = sorted(accounts)
    own = [accounts[name] for name in households]
    energy = np.array([one.energy_wh for one in own], np.int64)
    cents = np.array([one.cents for one in own], np.int64)
    size = np.array([one.size_kw for one in own])
    if size.any():
        pooled = [one for one in lines if one.settle_by == "period"]
        merit = _merit(
            np.array([one.period_kwh for one in own]), np.array([o.variance for o in own])
        )
        energy += split(sum(round(one.energy_kwh * 1000) for one in pooled), merit)
        cents += split(sum(int(one.payment / CENT) for one in pooled), merit)
        cents -= split(sum(int(one.penalty / CENT) for one in pooled), size)
    rows = [
        PeriodShare(pool, name, wh / 1000, amount * CENT, currency, one.response_wh / 1000)
        for name, one, wh, amount in zip(
            households, own, energy.tolist(), cents.tolist(), strict=True
        )
    ]
    left_wh = sum(round(one.energy_kwh * 1000) for one in lines) - int(energy.sum())
    left_cents = sum(int(one.amount / CENT) for one in lines) - int(cents.sum())
    if left_wh or left_cents:
        rows.append(PeriodShare(pool, "", left_wh / 1000, left_cents * CENT, currency, 0.0))
    return rows


def _merit(net_kwh: Floats, variance: Floats) -> Floats:
    """Each home is netted over the period before the floor at zero."""
    positive = np.maximum(net_kwh, 0.0)
    discounted = positive * np.maximum(1 - _NOISE_DISCOUNT * ratio(variance, positive**2, 1.0), 0.0)
    return discounted if discounted.any() else positive
