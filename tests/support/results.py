"""Made-up verifications and settlements, whose totals are arithmetic."""

from datetime import timedelta

from flexwatch import Energy, Verification
from operators.settlement.money import settle
from operators.verification.verdict import verdict
from schemas.outputs import BaselineUsed
from schemas.settings import PoolSettings
from tests.support.pools import at


def result(
    name,
    day,
    kwh,
    margin=1.0,
    kw=10.0,
    pool="p",
    revision=1,
    status="final",
    hour=17,
    shared=0.0,
    **terms,
):
    """An hour's activation. Its rebound is half its response, and `kwh` of None is no verdict."""
    figures = {"verdict": None if status == "cancelled" else "insufficient_data"}
    if kwh is not None:
        response = Energy(kwh, kwh - margin, kwh + margin)
        figures = {
            "response_kwh": response,
            "rebound_kwh": Energy(kwh / 2, kwh / 2 - 2 * margin, kwh / 2 + 2 * margin),
            "net_kwh": kwh / 2,
            "responded": response.low > 0,
            "verdict": verdict(response, kw or 0, response.high >= 0.9 * (kw or 0), False),
            "shared_error": shared,
        }
    record = Verification(
        activation=name,
        pool=pool,
        revision=revision,
        status=status,
        start=at(day, hour),
        end=at(day, hour) + timedelta(hours=1),
        direction="reduce",
        requested_kw=kw,
        limit_kw=None,
        interval_minutes=60,
        households=2,
        coverage=1.0,
        baseline=BaselineUsed("online", 1),
        flags=(),
        inputs_digest="sha256:0",
        intervals=(),
        **figures,
    )
    contract = PoolSettings(**{"price_per_kwh": 0.5, "penalty_per_kwh": 0.2} | terms)
    return record, settle(record, contract, None)


def season(count, kwh, name="s", **changes):
    """Settled by period, on every fifth day, so that their errors are independent."""
    return [result(f"{name}{n}", 5 * n, kwh, settle_by="period", **changes) for n in range(count)]
