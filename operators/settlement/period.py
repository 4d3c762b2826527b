"""Settling by period: a pool's total is proved and paid, and not each of its activations.

The SQL function `statement_totals` repeats these rules for the dashboard.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
from msgspec.structs import replace

from operators.core.arrays import Floats
from operators.core.rounding import rounded
from operators.settlement.money import CENT, money, promised_kwh
from operators.settlement.shares import split
from operators.settlement.totals import total
from operators.verification.verdict import verdict
from schemas.outputs import Settlement, Verdict, Verification


@dataclass(frozen=True)
class Result:
    """One revision of an activation."""

    verification: Verification
    settlement: Settlement

    @property
    def by_period(self) -> bool:
        return self.settlement.settle_by == "period" and self.verification.response_kwh is not None


def settle_period(results: Sequence[Result]) -> tuple[Verdict, list[Settlement]]:
    """For one pool and currency: the verdict on the total, and each activation's part of it."""
    records = [one.verification for one in results]
    terms = [one.settlement for one in results]
    whole = total(records, lambda one: one.response_kwh)
    each = np.array([one.response_kwh.value if one.response_kwh else 0.0 for one in records])
    promised = np.array([promised_kwh(one) for one in records])
    # As with η: the miss beyond the interval may use up this much of the tolerance.
    slack = promised @ [(1 - (one.min_performance or 0)) * (one.tolerance or 0) for one in terms]
    outcome = verdict(whole, promised.sum(), promised.sum() - whole.high <= slack, False)
    proven = whole.value if whole.low > 0 else 0.0

    capped = (promised > 0) & [not one.pay_overdelivery for one in terms]
    caps = np.where(capped, promised, np.maximum(each, 0.0))
    # While a lead or a rebound is unmeasured, the net energy is unknown.
    nets = [
        (r.net_kwh or 0.0) if t.settle_rebound else kwh
        for r, t, kwh in zip(records, terms, each, strict=True)
    ]
    energy = rounded(max(min(proven, caps.sum(), sum(nets)), 0.0))
    failed = outcome in ("partial", "not_delivered")
    shortfall = rounded(max(promised.sum() - proven, 0.0)) if failed else 0.0

    paid = _parts(energy, np.clip(each, 0.0, caps), [one.price_per_kwh for one in terms])
    missed = _parts(shortfall, promised, [one.penalty_per_kwh for one in terms])
    return outcome, [
        replace(
            one,
            energy_kwh=energy_kwh,
            shortfall_kwh=shortfall_kwh,
            payment=payment,
            penalty=penalty,
            amount=payment - penalty,
        )
        for one, (energy_kwh, payment), (shortfall_kwh, penalty) in zip(
            terms, paid, missed, strict=True
        )
    ]


def _parts(kwh: float, weights: Floats, prices: list[float | None]) -> list[tuple[float, Decimal]]:
    """Spread an energy by weight, each part at its own price. Money is rounded once, in all."""
    worth = weights * [price or 0.0 for price in prices]
    mean_price = round(float(worth.sum() / weights.sum()), 9) if kwh else 0.0
    cents = split(int(money(kwh, mean_price) / CENT), worth).tolist()
    wh = split(round(kwh * 1000), weights).tolist()
    return [(part / 1000, amount * CENT) for part, amount in zip(wh, cents, strict=True)]
