"""An activation's worth on a quadratic cost of supply, after Vesterinen and Beneš (2022)."""

from decimal import Decimal

import numpy as np

from operators.core.rounding import rounded
from schemas.outputs import Verification
from schemas.statement import SupplyValue
from schemas.units import sign_of


def supply_value(
    record: Verification, amount: Decimal, coefficients: tuple[float, float, float] | None
) -> SupplyValue | None:
    """Their equations 17, 18 and 22, on the kWh of the response. None if that is not known.

    The baseline is the measured energy and the response, so that no shared change counts twice.
    """
    if coefficients is None or record.response_kwh is None:
        return None
    kw = sum(one.measured_kw or 0.0 for one in record.intervals if one.phase == "response")
    measured = kw * record.interval_minutes / 60
    baseline = measured + sign_of(record.direction) * record.response_kwh.value
    baseline_cost, measured_cost = np.polyval(coefficients, [baseline, measured]).tolist()
    profit = baseline_cost - measured_cost - float(amount)
    return SupplyValue(
        baseline_kwh=rounded(baseline),
        measured_kwh=rounded(measured),
        baseline_cost=rounded(baseline_cost),
        saving=rounded(baseline_cost - measured_cost),
        profit=rounded(profit),
        profit_share=round(profit / baseline_cost, 4) if baseline_cost > 0 else None,
    )
