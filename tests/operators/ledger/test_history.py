"""History that a baseline can still use is taken whenever it comes."""

import pytest
from pytest import approx

from flexwatch import PoolInterval, Reading, Rejection, Verification
from tests.support.installation import Installation
from tests.support.pools import Plain, asked, at, of, run, unnumbered


@pytest.fixture(scope="module")
def pool():
    """Eight weeks, an activation, and the days that make it final."""
    return Plain(homes=6, days=60, minutes=60).change(at(56, 17), at(56, 18), -1.0)


def weeks(readings):
    return [[one for one in readings if (one.start - at(0)).days // 7 == n] for n in range(9)]


ORDERS = {
    "live feed first": lambda readings: [weeks(readings)[8], *weeks(readings)[:8]],
    "newest first": lambda readings: weeks(readings)[::-1],
    "a newcomer's last": lambda readings: [
        *weeks([one for one in readings if one.household != "h00"]),
        [one for one in readings if one.household == "h00"],
    ],
}


@pytest.mark.parametrize("order", ORDERS)
def test_eight_weeks_in_any_order_give_the_result_of_a_replay(pool, order):
    site = Installation(pool, materiality_kwh=0, purge_after_seconds=0)
    site.send(activation := asked(day=56, kw=6))
    for batch in ORDERS[order](site.waiting):
        site.send(*batch)
    assert of(Rejection, site.outputs) == []
    assert unnumbered(site.standing) == unnumbered(run(pool.feed(activation)).standing)


def test_the_expected_load_learns_from_history_that_comes_late(pool):
    site = Installation(pool)
    site.send(*(one for one in site.waiting if at(58) <= one.start < at(59)))
    site.send(*(one for one in site.waiting if one.start < at(58)))
    first, *_ = of(PoolInterval, site.send(*(one for one in site.waiting if one.start >= at(59))))
    assert first.baseline_kw == approx(first.measured_kw, abs=0.7)


def test_history_reopens_no_closed_result(pool):
    site = Installation(pool, horizon_days=4, purge_after_seconds=0)
    late = [one for one in site.waiting if one.household == "h00" and one.start < at(50)]
    site.waiting = [one for one in site.waiting if one.household != "h00" or one.start >= at(50)]
    site.send(asked(day=45, kw=6))
    site.read_until(60)
    assert (site.standing["a"].status, site.standing["a"].households) == ("final", 5)
    assert of(Verification | Rejection, site.send(*late)) == []


def test_behind_the_horizon_a_repeat_is_no_error_and_a_correction_is(pool):
    site = Installation(pool, horizon_days=4, history_days=10, purge_after_seconds=0)
    old = [one for one in site.waiting if one.start == at(50)]
    site.read_until(60)
    outputs = site.send(*old, site.correction(at(50), 1.0), Reading("h00", at(1), 1.0))
    assert sorted(one.reason[:26] for one in of(Rejection, outputs)) == [
        "no baseline can use what i",
        "the reading would correct ",
    ]
