"""From a verification to energy and money."""

from datetime import timedelta
from decimal import ROUND_HALF_UP, Decimal

from operators.core.rounding import rounded
from schemas.outputs import Settlement, Verification
from schemas.settings import PoolSettings

CENT = Decimal("0.01")


# The settings that a settlement shows.
_TERMS = [name for name in Settlement.__struct_fields__ if name in PoolSettings.__struct_fields__]


def settle(record: Verification, contract: PoolSettings, previous: Settlement | None) -> Settlement:
    """Only a proven response is paid, and only a proven failure is penalised."""
    energy = shortfall = 0.0
    if contract.settle_by == "activation":
        energy, shortfall = _energies(record, contract)
    payment = money(energy, contract.price_per_kwh)
    penalty = money(shortfall, contract.penalty_per_kwh)
    return Settlement(
        activation=record.activation,
        pool=record.pool,
        revision=record.revision,
        status=record.status,
        verdict=record.verdict,
        start=record.start,
        energy_kwh=energy,
        shortfall_kwh=shortfall,
        payment=payment,
        penalty=penalty,
        amount=payment - penalty,
        energy_change_kwh=rounded(energy - (previous.energy_kwh if previous else 0.0)),
        amount_change=payment - penalty - (previous.amount if previous else 0),
        **{name: getattr(contract, name) for name in _TERMS},
    )


def promised_kwh(record: Verification) -> float:
    return (record.requested_kw or 0.0) * ((record.end - record.start) / timedelta(hours=1))


def _energies(record: Verification, contract: PoolSettings) -> tuple[float, float]:
    """The kWh that are paid for, and those that are penalised."""
    promised = promised_kwh(record)
    response = record.response_kwh.value if record.responded and record.response_kwh else 0.0
    energy = min(response, promised) if promised and not contract.pay_overdelivery else response
    if contract.settle_rebound:
        # While the lead or the rebound is unmeasured, the net energy is unknown.
        energy = min(energy, max(record.net_kwh or 0.0, 0.0))
    failed = record.verdict in ("partial", "not_delivered")
    return rounded(energy), rounded(max(promised - response, 0.0)) if failed else 0.0


def money(kwh: float, price: float) -> Decimal:
    return (Decimal(str(kwh)) * Decimal(str(price))).quantize(CENT, ROUND_HALF_UP)
