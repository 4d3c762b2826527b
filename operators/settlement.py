"""From a verification to energy and money, for the pool and for each household."""

from collections.abc import Sequence
from datetime import timedelta
from decimal import ROUND_HALF_UP, Decimal

import numpy as np

from operators.arrays import Floats, Ints
from operators.comparison import rounded
from schemas.internal import Contributions
from schemas.outputs import HouseholdShare, Settlement, Verification
from schemas.settings import PoolSettings

_CENT = Decimal("0.01")


def settle(record: Verification, contract: PoolSettings, previous: Settlement | None) -> Settlement:
    """Only a proven response is paid, and only a proven failure is penalised."""
    promised = (record.requested_kw or 0.0) * ((record.end - record.start) / timedelta(hours=1))
    response = record.response_kwh.value if record.responded and record.response_kwh else 0.0
    energy = min(response, promised) if promised and not contract.pay_overdelivery else response
    if contract.settle_rebound:
        # While the lead or the rebound is unmeasured, the net energy is unknown.
        energy = min(energy, max(record.net_kwh or 0.0, 0.0))
    failed = record.verdict in ("partial", "not_delivered")
    energy, shortfall = rounded(energy), rounded(max(promised - response, 0.0) * failed)
    payment = _money(energy, contract.price_per_kwh)
    penalty = _money(shortfall, contract.penalty_per_kwh)
    return Settlement(
        activation=record.activation,
        pool=record.pool,
        revision=record.revision,
        status=record.status,
        verdict=record.verdict,
        start=record.start,
        energy_kwh=energy,
        shortfall_kwh=shortfall,
        currency=contract.currency,
        payment=payment,
        penalty=penalty,
        amount=payment - penalty,
        energy_change_kwh=rounded(energy - (previous.energy_kwh if previous else 0.0)),
        amount_change=payment - penalty - (previous.amount if previous else 0),
    )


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
    size, response = level.astype(np.float64), np.zeros(len(rows), np.int64)
    if record.response_kwh is not None:
        own = saved * (1 if record.direction == "reduce" else -1)
        response = own + split(round(record.response_kwh.value * 1000) - int(own.sum()), size)
    merit = np.maximum(response, 0).astype(np.float64)
    energy = split(round(settlement.energy_kwh * 1000), merit)
    cents = split(int(settlement.payment / _CENT), merit) - split(
        int(settlement.penalty / _CENT), size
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
            amount=amount * _CENT,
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


def _money(kwh: float, price: float) -> Decimal:
    return (Decimal(str(kwh)) * Decimal(str(price))).quantize(_CENT, ROUND_HALF_UP)
