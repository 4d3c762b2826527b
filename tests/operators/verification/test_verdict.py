from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from pytest import approx

from flexwatch import Activation, Membership, Scenario, simulate
from flexwatch.simulator.scenario import Order
from tests.support.pools import Plain, asked, at, holds, run, simulated


def shed(kw=1.0, hours=1.0, **plain):
    """20 homes that each cut `kw` from 17:00 on day 12."""
    return Plain(**plain).change(at(12, 17), at(12, 17 + hours), -kw)


def test_the_simulated_activations_get_their_verdicts_and_hold_the_truth():
    feed = simulated()
    standing = run(feed).standing
    assert [one.verdict for one in standing.values()] == ["delivered", "partial", "not_delivered"]
    for name, one in standing.items():
        assert holds(one.response_kwh, feed.truth[name].response_kwh)
        assert holds(one.rebound_kwh, feed.truth[name].rebound_kwh)


def test_lead_and_rebound_emerge_from_the_physics_in_both_directions():
    orders = [
        Order("cut", 24 * 11 + 6, lead_minutes=60),
        Order("up", 24 * 13 + 3, direction="increase"),
    ]
    feed = simulate(Scenario(homes=60, days=15, interval_minutes=15, orders=orders))
    standing = run(feed).standing
    assert feed.truth["cut"].lead_kwh > 20
    assert standing["cut"].lead_kwh.value == approx(feed.truth["cut"].lead_kwh, rel=0.35)
    assert feed.truth["up"].rebound_kwh > 20
    assert standing["up"].response_kwh.value == approx(feed.truth["up"].response_kwh, rel=0.1)
    assert standing["up"].rebound_kwh.low > 0


@pytest.mark.parametrize("minutes", [5, 15, 30, 60])
def test_energies_are_signed_and_netted_at_every_interval(minutes):
    pool = (
        shed(minutes=minutes)
        .change(at(12, 16), at(12, 17), 0.2)
        .change(at(12, 18), at(12, 19), 0.5)
    )
    one = pool.verify(asked(kw=20, lead_minutes=60))
    assert (one.verdict, one.responded, one.performance, one.flags) == ("delivered", True, 1, ())
    energies = one.response_kwh.value, one.lead_kwh.value, one.rebound_kwh.value, one.net_kwh
    assert energies == approx((20, 4, 10, 6), abs=1.3)
    assert one.rebound_peak_kw == approx(10, abs=1.2)
    per_hour = 60 // minutes
    phases = ["lead"] * per_hour + ["response"] * per_hour + ["rebound"] * 2 * per_hour
    assert [interval.phase for interval in one.intervals] == phases


def test_an_exporting_pool_is_verified():
    one = shed(level=-1.0).verify(asked(kw=20))
    assert one.verdict == "delivered"
    assert one.response_kwh.value == approx(20, abs=1)


@pytest.mark.parametrize("change", [datetime(2025, 3, 30), datetime(2025, 10, 26)])  # noqa: DTZ001
def test_the_baseline_follows_the_local_clock_over_a_clock_change(change):
    from zoneinfo import ZoneInfo

    zone, midnight = ZoneInfo("Europe/Zurich"), change.replace(tzinfo=UTC)
    pool = Plain(start=midnight - timedelta(12))
    hours = [pool.grid.start(pool.first + n).astimezone(zone).hour for n in range(len(pool.kw))]
    pool.kw = (
        2
        + 3.0 * (np.array(hours) == 18)[:, None]
        + np.random.default_rng(0).normal(0, 0.06, pool.kw.shape)
    )
    start = change.replace(hour=18, tzinfo=zone)
    activation = Activation("a", "p", start, start + timedelta(hours=1), "reduce")
    one = run(pool.feed(activation, timezone=zone.key)).standing["a"]
    assert one.intervals[0].baseline_kw == approx(100, abs=3)
    assert one.intervals[4].baseline_kw == approx(40, abs=3)


@pytest.mark.parametrize(
    ("cut", "promise", "verdict", "eta"),
    [
        (1.0, None, "delivered", None),
        (1.0, 10, "delivered", 1.0),
        # 5 kW short: about 4.4 kW beyond the band, of a tolerance of 12.5 kW.
        (1.0, 25, "partial", 0.65),
        (0.0, 20, "not_delivered", 0.0),
        (0.0, None, "not_delivered", None),
        (0.0, 0.01, "inconclusive", 1.0),
    ],
)
def test_verdicts(cut, promise, verdict, eta):
    one = shed(cut, seed=1).verify(asked(kw=promise))
    assert (one.verdict, one.performance) == (verdict, eta and approx(eta, abs=0.04))


def test_too_much_is_a_miss_only_if_the_contract_says_so():
    assert shed().verify(asked(kw=10), penalise_overdelivery=True).verdict == "partial"


@pytest.mark.parametrize(
    ("cut", "limit", "verdict"),
    [
        (1.0, 12, "delivered"),
        (0.0, 40, "delivered"),
        (0.5, 12, "partial"),
        (0.0, 12, "not_delivered"),
    ],
)
def test_a_capacity_limit_is_judged_by_performance_alone(cut, limit, verdict):
    assert shed(cut, seed=1).verify(asked(limit_kw=limit)).verdict == verdict


def test_under_seven_days_of_history_gives_no_verdict():
    early, late = Plain().verify(asked("early", day=6), asked("late", day=7, hour=9)).values()
    assert (early.verdict, early.response_kwh) == ("insufficient_data", None)
    assert "insufficient_history" in early.flags
    assert late.response_kwh is not None


@pytest.mark.parametrize("damage", [5.0, -2.0, np.nan, 1000.0])
def test_no_reading_after_the_lead_begins_moves_the_baseline(damage):
    activation = asked(lead_minutes=30)
    before = Plain().verify(activation)
    after = Plain().change(at(12, 16.5), at(15), damage, slice(1, None)).verify(activation)
    assert [one.baseline_kw for one in after.intervals] == [
        one.baseline_kw for one in before.intervals
    ]


def test_earlier_activations_are_not_learnt():
    pool, activations = (
        Plain(),
        [asked(f"d{day}", day=day, lead_minutes=60) for day in range(8, 13)],
    )
    for day in range(8, 13):
        pool.change(at(day, 16), at(day, 17), 0.5).change(at(day, 17), at(day, 18), -1)
        pool.change(at(day, 18), at(day, 20), 0.3)
    last = pool.verify(*activations)["d12"]
    energies = last.lead_kwh.value, last.response_kwh.value, last.rebound_kwh.value
    assert energies == approx((10, 20, 12), abs=1.2)


def test_raising_the_load_just_before_an_undeclared_start_is_flagged():
    gamed = Plain().change(at(12, 15), at(12, 17), 0.4)
    assert "inflated_before_start" in gamed.verify(asked()).flags
    assert "inflated_before_start" not in gamed.verify(asked(lead_minutes=120)).flags


def test_a_rebound_over_its_limit_is_flagged():
    pool = shed().change(at(12, 18), at(12, 18.5), 1.0)
    assert pool.verify(asked(rebound_kw=15)).flags == ("rebound_over_limit",)
    assert pool.verify(asked(rebound_kw=25)).flags == ()


def test_an_activation_off_the_grid_counts_the_intervals_that_it_touches():
    pool = Plain(minutes=60).change(at(12, 17), at(12, 19), -0.5)
    one = pool.verify(asked(hour=17.5, kw=20))
    assert (one.verdict, one.flags) == ("delivered", ("off_grid",))
    assert one.response_kwh.value == approx(20, abs=1.2)


def test_an_activation_shorter_than_an_interval_has_no_verdict():
    one = shed(minutes=60).verify(asked(hours=0.5))
    assert one.verdict == "insufficient_data"
    assert "too_short" in one.flags


def test_a_rebound_stops_where_the_next_lead_begins():
    pool = shed().change(at(12, 19), at(12, 20), -1.0)
    first, second = pool.verify(asked("a"), asked("b", hour=19, lead_minutes=30)).values()
    assert first.intervals[-1].start == at(12, 18.25)
    assert "rebound_cut_short" in first.flags
    assert (first.response_kwh.value, second.response_kwh.value) == approx((20, 20), abs=1)


def test_adjoining_activations_each_get_their_own_hour():
    first, second = shed(hours=2).verify(asked("a"), asked("b", hour=18)).values()
    assert (first.response_kwh.value, second.response_kwh.value) == approx((20, 20), abs=1)
    assert first.rebound_kwh.value == 0


def test_overlapping_activations_split_the_response_by_their_promises():
    first, second = shed().verify(asked("a", kw=15), asked("b", kw=5)).values()
    assert (first.response_kwh.value, second.response_kwh.value) == approx((15, 5), abs=0.6)
    assert (first.verdict, first.flags) == ("delivered", ("overlap",))


def test_opposing_activations_have_no_verdict():
    results = shed().verify(asked("a"), asked("b", direction="increase"))
    assert {one.verdict for one in results.values()} == {"insufficient_data"}


def test_a_subset_is_verified_on_its_own_history():
    pool = Plain().change(at(12, 17), at(12, 18), -1.0, slice(5))
    named, rest = (tuple(pool.names[part]) for part in (slice(5), slice(5, None)))
    a, b = pool.verify(asked("a", households=named), asked("b", households=rest)).values()
    assert (a.households, a.flags, b.households, b.responded) == (5, (), 15, False)
    assert a.response_kwh.value == approx(5, abs=0.4)


@pytest.mark.parametrize("hour", [0, 16.75, 17, 17.5])
@pytest.mark.parametrize("direction", ["reduce", "increase"])
def test_joining_or_leaving_is_no_response(direction, hour):
    pool, end = Plain(seed=1), "until" if direction == "reduce" else "since"
    pool.members[:5] = [Membership(name, "p", **{end: at(12, hour)}) for name in pool.names[:5]]
    one = pool.verify(asked(direction=direction))
    assert one.response_kwh.value == approx(0, abs=0.6)
    assert not one.responded


def test_a_newcomer_without_history_is_left_out_and_flagged():
    pool = Plain(seed=1).change(at(0), at(12, 17), np.nan, slice(3))
    one = pool.verify(asked(direction="increase"))
    assert (one.responded, one.flags, one.coverage) == (
        False,
        ("households_without_history",),
        0.85,
    )


def test_another_pools_activation_of_shared_households_is_not_learnt():
    pool, earlier = Plain(seed=1), [asked(f"q{day}", day=day, pool="q") for day in range(8, 12)]
    pool.members += [Membership(name, "q") for name in pool.names[:10]]
    for day in range(8, 12):
        pool.change(at(day, 17), at(day, 18), 1.5, slice(10))
    assert pool.verify(*earlier, asked())["a"].response_kwh.value == approx(0, abs=0.6)


def test_an_unfinished_window_stays_provisional_at_the_end_of_input():
    one = Plain(days=13).verify(asked(hour=23.5))
    assert (one.status, one.verdict) == ("provisional", "insufficient_data")
    assert "window_incomplete" in one.flags


def test_a_pool_without_members_has_no_verdict():
    assert "no_households" in Plain().verify(asked(), asked("b", pool="nobody"))["b"].flags


@pytest.mark.parametrize(("rebound_kw", "eta"), [(None, 1.0), (45, 1.0), (10, 10 / 12)])
def test_a_rebound_over_its_limit_lowers_the_performance_only_if_the_contract_says_so(
    rebound_kw, eta
):
    # Two of the 12 intervals are 30 kW over the lower limit, which is beyond the tolerance.
    pool = Plain().change(at(12, 17), at(12, 18), -1.0).change(at(12, 18), at(12, 18.5), 2.0)
    activation = asked(kw=19, rebound_kw=rebound_kw)
    plain, scored = (pool.verify(activation, score_rebound=one) for one in (False, True))
    assert (plain.performance, scored.performance) == approx((1, eta), abs=0.002)
    assert plain.inputs_digest != scored.inputs_digest


def test_a_quiet_rebound_does_not_make_up_for_a_poor_response():
    one = shed(seed=1).verify(asked(kw=25, rebound_kw=100), score_rebound=True)
    assert (one.verdict, one.performance) == ("partial", approx(0.65, abs=0.04))
