"""A final changes only when its own facts do."""

from datetime import timedelta
from decimal import Decimal

import numpy as np
import pytest
from msgspec.structs import replace
from pytest import approx

from flexwatch import (
    HouseholdShare,
    Membership,
    PoolInterval,
    Reading,
    Rejection,
    Request,
    Settlement,
    Verification,
    Weather,
)
from tests.support.installation import Installation
from tests.support.pools import Plain, asked, at, of

SETTINGS = [
    {"price_per_kwh": 0.8},
    {"penalty_per_kwh": 3.0},
    {"currency": "CHF"},
    {"baseline": "caiso"},
    {"alternatives": ("m1",)},
    {"min_performance": 0.1, "tolerance": 5.0},
    {"min_coverage": 1.0, "scale_fault_below": 0.9},
    {"settle_rebound": True, "pay_overdelivery": True},
    {"settle_by": "period"},
    {"timezone": "Asia/Tokyo", "holidays": "CH"},
    {"weather_site": "elsewhere"},
    {"control_pool": "q"},
    {"history_days": 7},
    {"history_days": 100},
    {"final_after_hours": 500},
    {"materiality_kwh": 0},
]


def paid(activation=None, days=16, **settings):
    """20 homes have cut 1 kW each for an hour, which is final at 0.40 a kWh."""
    pool = Plain(days=days, minutes=60).change(at(12, 17), at(12, 18), -1.0)
    site = Installation(pool, **{"price_per_kwh": 0.4} | settings)
    site.send(activation or asked(kw=24))
    site.read_until(16)
    assert site.standing["a"].status == "final"
    return site


@pytest.mark.parametrize("change", SETTINGS, ids=lambda change: "-".join(change))
def test_a_new_setting_reissues_nothing_and_a_correction_moves_only_its_own_worth(change):
    site = paid()
    before = site.settled["a"]
    assert site.restart(**change) == []
    [after] = of(Settlement, site.send(site.correction(at(12, 17), 0.2)))
    assert (after.revision, after.status) == (before.revision + 1, "final")
    assert after.energy_change_kwh == approx(-0.2, abs=2e-3)
    assert float(after.amount_change) == approx(-0.08, abs=0.011)
    assert (after.price_per_kwh, after.currency, after.baseline) == (0.4, "EUR", "online")


def test_terms_are_those_at_admission_and_not_those_at_the_verdict():
    site = Installation(Plain(minutes=60).change(at(12, 17), at(12, 18), -1.0), price_per_kwh=0.4)
    site.send(asked(kw=10))
    site.restart(price_per_kwh=0.8)
    site.send(asked("b", day=11), asked(kw=10))
    site.read_until(15)
    assert (site.settled["a"].amount, site.settled["b"].price_per_kwh) == (Decimal("4.00"), 0.8)


def test_an_activation_can_state_its_own_price_penalty_and_baseline():
    site = paid(asked(kw=40, price_per_kwh=1.5, penalty_per_kwh=0.5, baseline="caiso"))
    settlement = site.settled["a"]
    assert site.standing["a"].baseline.method == settlement.baseline == "caiso"
    assert (settlement.price_per_kwh, settlement.penalty_per_kwh) == (1.5, 0.5)
    assert float(settlement.amount) == approx(20 * 1.5 - 20 * 0.5, abs=1.5)


def test_a_price_of_zero_is_a_price():
    assert paid(asked(kw=10, price_per_kwh=0.0)).settled["a"].amount == 0


def test_only_a_higher_revision_takes_the_settings_anew():
    site = paid(asked(kw=10))
    site.restart(price_per_kwh=0.8)
    amounts = []
    for new in (
        asked(kw=10),
        asked(kw=5),
        asked(kw=5, revision=1),
        asked(kw=5, revision=2, price_per_kwh=2.0),
    ):
        site.send(new)
        amounts.append(site.settled["a"].amount)
    assert amounts == [4, 2, 4, 10]


def test_a_new_release_reissues_nothing_and_says_so_when_the_facts_change(later_method):
    site = paid()
    version = site.standing["a"].baseline.version
    assert of(Verification, site.send(site.correction(at(12, 17), 0.01))) == []
    later_method()
    assert site.restart() == []
    assert of(Verification, site.send(Membership("new", "p"), Weather(at(30), 1.0))) == []
    [revised] = of(Verification, site.send(site.correction(at(12, 17), 0.2)))
    assert (revised.baseline.version, revised.flags) == (version + 1, ("method_updated",))
    assert site.restart() == []


def test_a_correction_that_a_restart_interrupts_still_revises_the_final():
    site = paid()
    site.pipeline.send([site.correction(at(12, 17), 0.5)])
    site.pipeline.facts()
    [revised] = of(Settlement, site.restart())
    assert revised.energy_change_kwh == approx(-0.5, abs=2e-3)


@pytest.mark.parametrize("since", [None, at(0)])
@pytest.mark.parametrize("first_reading", [None, at(12, 18), at(15)])
def test_homes_with_no_reading_before_the_end_do_not_undo_a_final(since, first_reading):
    site, names = paid(), [f"new{number}" for number in range(10)]
    readings = [Reading(name, first_reading, 2.0) for name in names] if first_reading else []
    outputs = site.send(*(Membership(name, "p", since) for name in names), *readings)
    assert of(Verification, outputs) == []
    [revised] = of(Verification, site.send(site.correction(at(12, 17), 0.2)))
    assert (revised.households, revised.coverage, revised.responded) == (20, 1, True)


def test_homes_that_have_never_reported_add_no_load_to_the_past():
    site = paid()
    before = {where: one.measured_kw for where, one in site.intervals.items()}
    site.send(*(Membership(f"new{number}", "p") for number in range(10)))
    assert {where: one.measured_kw for where, one in site.intervals.items()} == before
    assert site.intervals["p", at(12, 17)].coverage == 0.667
    site.check_intervals()


def test_a_new_home_in_two_pools_does_not_tie_their_finals_together():
    site = paid()
    site.send(asked("other", pool="q"), asked("earlier", day=11, pool="q"))
    outputs = site.send(Membership("new", "p"), Membership("new", "q"))
    assert "a" not in {one.activation for one in of(Verification, outputs)}


def with_controls():
    pool = Plain(homes=40, days=16, minutes=60).change(at(12, 17), at(12, 18), -1.0, slice(20))
    pool.members[20:] = [Membership(name, "qr"[n % 2]) for n, name in enumerate(pool.names[20:])]
    site = Installation(pool, baseline="control-group", control_pool="q", materiality_kwh=0)
    site.send(asked(kw=20))
    site.read_until(16)
    assert site.standing["a"].response_kwh.value == approx(20, abs=1.5)
    return site


def test_a_control_that_joins_the_pool_later_stays_a_control_of_the_past():
    assert of(Verification, with_controls().send(Membership("h20", "p", at(15)))) == []


def test_another_control_pool_serves_only_later_activations():
    site = with_controls()
    site.restart(control_pool="r")
    [new] = of(Verification, site.send(asked("b", day=13), Membership("new", "p")))
    assert (new.activation, new.response_kwh.value) == ("b", approx(0, abs=1.5))


def test_a_second_weather_site_does_not_take_the_first_from_a_final():
    site = paid(materiality_kwh=0)
    site.send(*(Weather(at(0, hour), hour % 7, site="here") for hour in range(24 * 16)))
    assert site.standing["a"].temperature_c is not None
    assert of(Verification, site.send(Weather(at(3), 20.0, site="there"))) == []


def test_a_final_that_closes_at_once_still_gets_its_shares():
    pool = Plain(homes=4, days=40, minutes=60)
    site = Installation(
        pool, history_days=8, horizon_days=3, purge_after_seconds=0, settle_seconds=0
    )
    site.send(asked(day=9))
    assert len(of(HouseholdShare, site.read_until(40))) == 4


def test_intervals_follow_the_verification_after_a_correction_of_the_history():
    site = paid(materiality_kwh=0)
    before = site.intervals["p", at(12, 17)].baseline_kw
    site.send(*(site.correction(at(day, 17), 0.5, home) for day in range(12) for home in range(20)))
    assert site.intervals["p", at(12, 17)].baseline_kw == approx(before + 10, abs=1.5)
    site.check_intervals()


def test_intervals_follow_the_verification_after_a_late_delivery():
    site = Installation(Plain(days=16, minutes=60).change(at(12, 17), at(12, 18), -1.0, slice(8)))
    late = [one for one in site.waiting if one.household < "h08" and at(12) <= one.start < at(13)]
    site.waiting = [one for one in site.waiting if one not in set(late)]
    site.send(asked(kw=8))
    site.read_until(13)
    site.send(*late)
    assert site.intervals["p", at(12, 17)].delivered_kw == approx(8, abs=0.8)
    site.check_intervals()


def test_intervals_show_the_final_method_and_forget_a_cancelled_activation():
    site = paid(baseline="m1")
    assert site.intervals["p", at(12, 17)].method == "m1"
    site.check_intervals()
    site.send(asked(kw=24, cancelled=True, revision=1))
    shown = site.intervals["p", at(12, 17)]
    assert (shown.activation, shown.method, shown.delivered_kw) == (None, "expected", None)


def test_the_intervals_of_a_subset_show_the_whole_pool_with_the_subsets_change():
    site = paid(asked(households=("h00", "h01", "h02")))
    shown, verified = site.intervals["p", at(12, 17)], site.standing["a"].intervals[0]
    change = verified.baseline_kw - verified.measured_kw
    assert (shown.delivered_kw, shown.baseline_kw - shown.measured_kw) == approx(
        (change, change), abs=2e-3
    )


@pytest.mark.parametrize("start", [at(5, 3), at(12, 18)])
def test_a_restart_loses_no_restated_interval_however_old(start):
    site = paid(days=20)
    site.read_until(20)
    before = site.intervals["p", start]
    site.pipeline.send([site.correction(start, 3.0)])
    site.pipeline.facts()
    site.restart()
    after = site.intervals["p", start]
    assert (after.measured_kw - before.measured_kw, after.activation) == (
        approx(3),
        before.activation,
    )
    site.check_intervals()


def test_a_restart_in_a_running_activation_keeps_its_baseline_on_restated_intervals():
    site = Installation(Plain().change(at(12, 17), at(12, 18), -1.0))
    site.send(asked(kw=20))
    site.read_until(12, 17.75)
    before = site.intervals["p", at(12, 17)]
    site.restart()
    [after] = of(PoolInterval, site.send(site.correction(at(12, 17), 0.25)))
    assert (after.activation, after.baseline_kw) == ("a", before.baseline_kw)
    assert after.delivered_kw == approx(before.delivered_kw - 1, abs=2e-3)


def rejected_message(rng, activation):
    a_year = timedelta(days=365)
    choices = [
        replace(
            activation, start=activation.start - a_year, end=activation.end - a_year, revision=99
        ),
        replace(activation, pool="elsewhere"),
        replace(activation, baseline="guess", revision=99),
        Request(activation.id, "elsewhere", at(30), at(30, 1), 1.0),
        Request("too much", activation.pool, at(30), at(30, 1), 1.0),
        Reading("h00", at(-400), 1.0),
    ]
    return choices[rng.integers(len(choices))]


@pytest.mark.parametrize("seed", range(6))
def test_no_final_moves_unless_its_own_readings_or_terms_do(seed, later_method):
    rng = np.random.default_rng(seed)
    pool = Plain(homes=12, days=22, minutes=60, seed=seed)
    pool.members[8:] = [Membership(name, "q") for name in pool.names[8:]]
    homes = {"p": slice(8), "q": slice(8, 12)}
    activations = {}
    for day in range(9, 19):
        own = "pq"[day % 2]
        one = asked(f"a{day}", day, int(rng.integers(5, 20)), pool=own, kw=int(rng.integers(3, 10)))
        activations[one.id] = one
        pool.change(one.start, one.end, -1.0, homes[own])
    site = Installation(
        pool,
        price_per_kwh=0.4,
        penalty_per_kwh=0.1,
        purge_after_seconds=0,
        shards=int(rng.integers(1, 4)),
    )
    site.send(*activations.values())
    site.read_until(day := 13)

    for step in range(25):
        finals = {name for name, one in site.standing.items() if one.status == "final"}
        chosen = activations[rng.choice(sorted(finals))]
        before, may_move = site.settled, set()
        match rng.choice(["time", "restart", "release", "rejected", "enrol", "correct", "amend"]):
            case "time":
                site.read_until(day := min(day + 2, 22))
            case "restart":
                site.restart(**SETTINGS[rng.integers(len(SETTINGS))])
            case "release":
                later_method()
                site.restart()
            case "rejected":
                assert of(Rejection, site.send(rejected_message(rng, chosen))) != []
            case "enrol":
                since = [None, at(0), at(day)][rng.integers(3)]
                site.send(Membership(f"new{step}", chosen.pool, since))
            case "correct":
                site.send(
                    site.correction(chosen.start, rng.uniform(0, 0.5), homes[chosen.pool].stop - 1)
                )
                # The reading is history to the pool's later activations.
                may_move = {
                    n
                    for n, a in activations.items()
                    if a.pool == chosen.pool and a.start >= chosen.start
                }
            case "amend":
                new = replace(chosen, revision=step + 1, price_per_kwh=1.0, baseline="online")
                site.send(new)
                activations[chosen.id], may_move = new, {chosen.id}
        assert {name for name in finals if site.settled[name] != before[name]} <= may_move
        site.check_intervals()
    site.check_revisions()
