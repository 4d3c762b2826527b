"""A vehicle's schedule when it plugs in."""

from collections import defaultdict
from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from flexwatch import Charge, FileOptions, PlugIn, Price, Settings
from flexwatch.files.records import read_records
from operators.offers.charge_scores import play_charges, score_charges
from operators.offers.charging import schedule_charge
from operators.offers.hindsight import Hindsight
from operators.offers.history import History
from operators.offers.market import Market
from operators.offers.power import charging_kw
from tests.support.devices import charges, offered, prices
from tests.support.pools import at, real

EVENING, MORNING = at(12, 18), at(13, 7)


def scheduled(plug_in, past=(), known=None, **settings):
    history = History("vehicle")
    history.add_charges(past)
    market = Market.of(prices() if known is None else known)
    return schedule_charge(plug_in, "p", history, market, Settings(**settings))


def test_a_declared_charge_takes_the_cheapest_hours_at_its_own_power():
    one = scheduled(PlugIn("car", at(12, 18.25), MORNING, 10, max_kw=7))
    assert (one.start, one.kwh, one.free_from) == (at(13, 2), (7, 3), at(13, 4))
    assert (one.spot_saving, one.comfort, one.reason) == (approx(10 * 0.08), 1, None)


def test_a_departure_within_an_hour_leaves_only_that_part_of_it():
    one = scheduled(PlugIn("car", at(12, 23.5), at(13, 2.5), 3, max_kw=4))
    assert (one.start, one.kwh, one.free_from) == (at(12, 23.5), (1, 0, 0, 2), at(13, 2.5))


@given(st.integers(0, 2**32))
def test_a_declared_charge_is_full_in_time_and_no_plan_costs_less(seed):
    rng = np.random.default_rng(seed)
    spot = rng.normal(80, 60, 48)
    first, stop = np.sort(rng.choice(96, 2, replace=False)).tolist()
    kw = rng.uniform(2, 11)
    kwh = rng.uniform(0.05, 1) * kw * (stop - first) / 4
    plug_in = PlugIn("car", at(0, first / 4), at(0, stop / 4), kwh, kw)
    one = scheduled(plug_in, known=[Price(at(0, h), spot[h]) for h in range(48)])
    hours = (one.start - at(0)) // timedelta(hours=1) + np.arange(len(one.kwh))
    present = np.bincount(np.arange(first, stop) // 4, minlength=48) / 4
    assert one.start >= plug_in.time and (one.kwh <= kw * present[hours] + 1e-5).all()
    assert sum(one.kwh) == approx(kwh, abs=1e-4)
    quarters = np.sort(spot.repeat(4)[first:stop])
    least = np.clip(kwh - kw / 4 * np.arange(len(quarters)), 0, kw / 4) @ quarters
    assert one.kwh @ spot[hours] == approx(least, abs=0.01)


@pytest.mark.parametrize(
    ("plug_in", "known", "reason", "kwh"),
    [
        (PlugIn("car", EVENING, at(12, 20), 10, 4), None, "2 kWh do not fit", (4, 4)),
        (PlugIn("car", EVENING, MORNING, 5), [], "no recent prices", (3.6, 1.4)),
        (PlugIn("car", EVENING, MORNING), None, "too little history", ()),
    ],
)
def test_what_cannot_be_planned_charges_at_once_and_says_why(plug_in, known, reason, kwh):
    one = scheduled(plug_in, known=known)
    assert (one.start, one.free_from, one.kwh) == (EVENING, EVENING, approx(kwh))
    assert reason in one.reason


def test_a_habit_stands_in_for_what_is_not_declared():
    one = scheduled(PlugIn("car", EVENING), charges())
    assert (one.start, one.kwh) == (at(13, 2), (3.6, 3.6))
    assert 0.9 < one.comfort < 1


def test_charges_that_end_after_the_plug_in_are_not_looked_at():
    assert "too little history" in scheduled(PlugIn("car", at(3, 18)), charges()).reason


def test_a_higher_price_on_lateness_delays_less():
    stays = [Charge("car", at(d, 18), at(d, 22 if d % 4 == 0 else 31), 7.2) for d in range(12)]
    cheap, dear = (scheduled(PlugIn("car", EVENING), stays, late_price_per_kwh=p) for p in (0, 1))
    assert (cheap.start, cheap.comfort) == (at(13, 2), approx(0.75, abs=0.1))
    assert (dear.free_from, dear.comfort) == (EVENING, 1)


def test_prices_that_are_not_out_yet_are_taken_to_be_as_in_the_last_week():
    one = scheduled(PlugIn("car", at(12, 9), MORNING, 7.2), known=prices(13))
    assert (one.start, one.kwh) == (at(13, 2), (3.6, 3.6))


@pytest.mark.parametrize(
    ("kwh", "hours", "kw"),
    [
        ([7.2] * 5, [13] * 5, 3.6),
        ([11, 22, 9], [1, 2, 12], 11),
        ([40, 9, 9], [1, 12, 12], 3.6),
        ([2.3, 4.6, 6.9, 9], [1, 2, 3, 12], 2.3),
    ],
    ids=["always full", "fast", "one wrong record", "slow"],
)
def test_the_power_is_learnt_from_stays_that_end_before_the_vehicle_is_full(kwh, hours, kw):
    assert charging_kw(np.array(kwh, float), np.array(hours, float)) == kw


def test_a_days_offer_has_the_vehicles_power_and_a_range_of_energy():
    errands = [Charge("car", at(day, 9), at(day, 10), 11) for day in (0, 1)]
    nights = [Charge("car", at(d, 18), at(d, 31), (8, 20)[d % 2]) for d in range(12)]
    slices = offered(errands + nights)["car/2025-01-18"].slices
    assert [(one.min_kwh, one.max_kwh) for one in slices] == [(8, 11), (0, 9)]


def test_a_charge_is_played_with_only_the_prices_that_were_out():
    # Tomorrow's night is free, which nobody knows before 13:00.
    spot = [Price(at(0, h), 0 if h in (26, 27) else 100 + h) for h in range(24 * 12)]
    hindsight = Hindsight(Market.of(spot), Settings(), imbalance_forecast=False)
    for hour, saving in ((12, 0), (13, 3.6 * 0.113)):
        [(declared, _)] = play_charges([Charge("car", at(0, hour), at(1, 7), 3.6)], hindsight)
        # By this morning's prices, the cheapest hour is midnight.
        assert declared.saving == approx(saving or 3.6 * (0.112 - 0.124))
        assert declared.perfect_saving == approx(3.6 * (100 + hour) / 1000)


@pytest.mark.parametrize("area", ["dk1_2025_quarter_hourly", "dk2_2024_spot"])
def test_real_charges_save_what_is_promised_and_few_end_short(area):
    def records(kind, name):
        return [one for one, _, _ in read_records(kind, real(name), FileOptions()).valid]

    market = Market.of(records("prices", f"prices/{area}.csv"))
    hindsight = Hindsight(market, Settings(timezone="Europe/Oslo"), imbalance_forecast=False)
    drivers = defaultdict(list)
    for one in records("charges", "ev-sessions/sessions.csv"):
        drivers[one.household].append(one)
    # Every fourth driver, for speed.
    played = [pair for own in list(drivers.values())[::4] for pair in play_charges(own, hindsight)]
    declared, forecast = map(score_charges, zip(*played, strict=True))
    assert (declared.of_perfect > 0.9, declared.late) == (True, 0)
    assert forecast.of_perfect > 0.3
    assert forecast.late == approx(forecast.late_expected, abs=0.025)
