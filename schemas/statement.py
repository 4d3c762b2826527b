"""statement.json. A later statement reads it, so it is a stored form, versioned by `schema`."""

from datetime import date
from decimal import Decimal
from typing import Literal

from msgspec import Struct, field

from schemas.limits import Time
from schemas.outputs import Energy, Verdict
from schemas.settings import SettleBy


class Dates(Struct, frozen=True):
    """A period, by the local dates on which activations start. Both ends are included."""

    first: date = field(name="from")
    last: date = field(name="to")

    def __contains__(self, day: date) -> bool:
        return self.first <= day <= self.last


class SupplyValue(Struct, frozen=True, kw_only=True):
    """What a response saved on the cost of supplying its energy, in the line's currency.

    `profit` is that `saving` less what was paid, and `profit_share` its share of `baseline_cost`.
    """

    baseline_kwh: float
    measured_kwh: float
    baseline_cost: float
    saving: float
    profit: float
    profit_share: float | None


class Line(Struct, frozen=True, kw_only=True):
    """One final activation. If it is settled by `period`, the money is its part of the total."""

    activation: str
    pool: str
    revision: int
    start: Time
    day: date
    verdict: Verdict | None
    settle_by: SettleBy
    promised_kwh: float
    response_kwh: Energy | None
    rebound_kwh: Energy | None
    energy_kwh: float
    shortfall_kwh: float
    price_per_kwh: float | None
    penalty_per_kwh: float | None
    currency: str
    payment: Decimal
    penalty: Decimal
    amount: Decimal
    inputs_digest: str
    value: SupplyValue | None = None


class Adjustment(Struct, frozen=True, kw_only=True):
    """What has changed since an earlier statement. A null revision was, or is, no final."""

    activation: str
    pool: str
    day: date
    was_revision: int | None
    revision: int | None
    energy_change_kwh: float
    currency: str
    amount_change: Decimal


class Totals(Struct, frozen=True, kw_only=True):
    """Of the period's final `activations`. Those `without_verdict` add nothing.

    `energy_kwh` is what is paid for. The money is null where currencies differ, and `amounts` has
    it by currency. `due` is what earlier statements have not billed, with the adjustments.
    """

    activations: int
    without_verdict: int
    provisional: int
    promised_kwh: float
    response_kwh: Energy
    rebound_kwh: Energy
    energy_kwh: float
    shortfall_kwh: float
    currency: str | None
    payment: Decimal | None
    penalty: Decimal | None
    amount: Decimal | None
    amounts: dict[str, Decimal]
    due: dict[str, Decimal]


class PoolTotals(Totals, frozen=True, kw_only=True):
    """`period_verdicts` has, by currency, the verdict on the activations settled by period."""

    pool: str
    period_verdicts: dict[str, Verdict]


class Statement(Struct, frozen=True, kw_only=True):
    """`earlier` and `earlier_lines` carry all that was billed before, as it now stands."""

    schema: Literal[1] = 1
    period: Dates | None
    pools: list[PoolTotals]
    portfolio: Totals
    lines: list[Line]
    adjustments: list[Adjustment]
    notes: list[str]
    earlier: list[Dates]
    earlier_lines: list[Line]


class PeriodShare(Struct, frozen=True):
    """A row of statement-shares.csv. An empty `household` holds what could not be shared out."""

    pool: str
    household: str
    energy_kwh: float
    amount: Decimal
    currency: str
    response_kwh: float
