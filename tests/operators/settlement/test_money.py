from decimal import Decimal

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from flexwatch import Energy, HouseholdShare, Settlement
from operators.settlement.money import settle
from operators.settlement.shares import split
from schemas.settings import PoolSettings
from tests.support.pools import Plain, asked, at, of, run, simulated, stream

PRICES = {"price_per_kwh": 0.5, "penalty_per_kwh": 0.2}


@pytest.fixture(scope="module")
def record():
    return Plain().verify(asked(kw=20))


@pytest.mark.parametrize(
    ("verdict", "response", "contract", "amount"),
    [
        ("delivered", 19.0, {}, "9.50"),
        ("delivered", 30.0, {}, "10.00"),
        ("delivered", 30.0, {"pay_overdelivery": True}, "15.00"),
        ("delivered", 19.0, {"settle_rebound": True}, "6.50"),
        ("partial", 10.0, {}, "3.00"),
        ("not_delivered", 0.5, {}, "-4.00"),
        ("inconclusive", 0.5, {}, "0.00"),
        ("insufficient_data", None, {}, "0.00"),
    ],
)
def test_money_follows_the_contract(record, verdict, response, contract, amount):
    energy = response and Energy(response, response - 1, response + 1)
    result = {"verdict": verdict, "response_kwh": energy, "net_kwh": response and response - 6}
    record = msgspec.structs.replace(record, responded=bool(energy and energy.low > 0), **result)
    assert settle(record, PoolSettings(**PRICES, **contract), None).amount == Decimal(amount)


def test_changes_add_up_to_the_standing_amount_and_a_cancellation_takes_it_back():
    pipeline, outputs = stream(simulated("corrections"), every_hours=24, **PRICES)
    own = [one for one in of(Settlement, outputs) if one.activation == "north-partial"]
    assert own[-1].amount_change > 0
    assert sum(one.amount_change for one in own) == own[-1].amount
    pipeline.send([msgspec.structs.replace(simulated().activations[1], cancelled=True)])
    outputs = pipeline.poll()
    assert [one.amount_change for one in of(Settlement, outputs)] == [-own[-1].amount]
    assert [one.amount for one in of(HouseholdShare, outputs)] == [0] * 60


def test_shares_add_up_exactly_whatever_the_shards():
    result = run(simulated("silent"), shards=3, **PRICES)
    assert result.shares == run(simulated("silent"), shards=1, **PRICES).shares
    for settlement in result.settlements:
        own = [one for one in result.shares if one.activation == settlement.activation]
        response = result.standing[settlement.activation].response_kwh.value
        assert {one.of for one in own} == {len(own)} == {60}
        assert sum(one.amount for one in own) == settlement.amount
        assert sum(Decimal(str(one.energy_kwh)) for one in own) == Decimal(
            str(settlement.energy_kwh)
        )
        assert sum(Decimal(str(one.response_kwh)) for one in own) == Decimal(str(response))


def test_shares_go_to_the_households_that_responded():
    pool = Plain().change(at(12, 17), at(12, 18), -1.0, slice(5))
    shares = run(pool.feed(asked()), **PRICES).shares
    assert [one.response_kwh for one in shares] == approx([1] * 5 + [0] * 15, abs=0.12)


@given(st.integers(-(10**12), 10**12), st.lists(st.integers(0, 10**6), min_size=1, max_size=30))
def test_a_split_is_exact_and_fair(total, weights):
    parts, exact = (
        split(total, np.array(weights, float)),
        np.array(weights if any(weights) else [1] * len(weights)),
    )
    assert parts.sum() == total
    assert np.abs(parts - total * (exact / exact.sum())).max() <= 1.001
