"""Pools that did as asked, in ways and on days that are hard to judge."""

from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest
from pytest import approx

from flexwatch import Membership, Order, Scenario, Weather, simulate
from tests.support.pools import Plain, asked, at, holds, run

PRICES = {"price_per_kwh": 1.0, "penalty_per_kwh": 1.0}


def evenings(homes=60, batteries=0.0, cars=0.0, **terms):
    orders = [Order(f"a{day}", 24 * day + 18, reach=1.0, **terms) for day in (16, 18, 20)]
    return simulate(Scenario(homes, 22, 15, orders=orders, batteries=batteries, cars=cars))


def paid_share(feed):
    result = run(feed, **PRICES)
    for one in result.standing.values():
        assert (one.faults, one.verdict != "insufficient_data") == ((), True)
    truth = sum(one.response_kwh for one in feed.truth.values())
    return sum(one.energy_kwh for one in result.settlements) / truth


@pytest.mark.parametrize(("owners", "hold_kw"), [(0.5, 0.0), (1.0, 0.0), (1.0, 0.04), (1.0, -2.0)])
def test_batteries_that_hold_the_meter_still_are_paid(owners, hold_kw):
    feed = evenings(batteries=owners, heating=False, hold_kw=hold_kw)
    held = feed.readings[feed.readings["slot"] == feed.grid.slot(feed.activations[0].start)]
    assert (held["kwh"] == hold_kw / 4).mean() == approx(owners, abs=0.05)
    assert 0.8 < paid_share(feed) < 1.05


def test_cars_that_wait_for_the_night_are_paid():
    feed = evenings(100, cars=1.0, heating=False, minutes=120, pause_minutes=360)
    assert all(one.rebound_kwh < 0 for one in feed.truth.values())
    assert 0.7 < paid_share(feed) < 1.1


def test_a_deep_cut_without_a_rebound_is_paid():
    pool = Plain()
    pool.kw[pool.rows(at(12, 17), at(12, 18))] *= 0.08
    one = pool.verify(asked())
    assert (one.verdict, one.flags) == ("delivered", ())


def test_a_cut_that_takes_the_total_across_zero_is_paid():
    pool = Plain(level=0.0)
    pool.kw[:, :10] += 2
    pool.kw[:, 10:] -= 1
    one = pool.change(at(12, 17), at(12, 18), -0.5, slice(10)).verify(asked(hour=17))
    assert one.flags == ()
    assert one.response_kwh.value == approx(5, abs=0.5)


def test_one_home_whose_car_stays_away_is_no_fault():
    pool = Plain(homes=1, level=1.0)
    for day in range(12):
        pool.change(at(day, 17), at(day, 22), 1.5)
    one = pool.verify(asked())
    assert (one.verdict, one.faults) == ("delivered", ())


def test_a_daily_programme_is_not_penalised_for_a_stale_hour():
    pool, days = Plain(days=42, minutes=30), range(14, 41)
    pool.kw += np.random.default_rng(4).normal(0, 0.4, pool.kw.shape)
    # Dusk comes earlier week by week, and the evening's load grows by a third.
    hour = np.arange(len(pool.kw)) * pool.grid.hours
    pool.kw += (0.7 * hour / hour[-1] * np.exp(-0.5 * ((hour % 24 - 17.5) / 3) ** 2))[:, None]
    for day in days:
        pool.change(at(day, 17), at(day, 18), -0.6)
    programme = [asked(f"a{day}", day, kw=12) for day in days]
    result = run(pool.feed(*programme), **PRICES)
    assert np.mean([holds(one.response_kwh, 12) for one in result.standing.values()]) >= 0.9
    assert sum(one.shortfall_kwh for one in result.settlements) < 0.05 * 12 * len(days)
    assert "stale_baseline" in result.standing["a40"].flags
    assert "stale_baseline" not in result.standing["a14"].flags


def test_the_default_baseline_leans_on_homes_that_are_held_back():
    pool = Plain(40, days=20, minutes=30)
    common = np.random.default_rng(1).normal(0, 0.2, len(pool.kw))
    pool.kw += common[:, None]
    pool.members[20:] = [Membership(name, "held") for name in pool.names[20:]]
    pool.change(at(18, 17), at(18, 18), -0.5, slice(20))
    alone = pool.verify(asked(day=18)).response_kwh
    leaning = pool.verify(asked(day=18), pools={"p": {"control_pool": "held"}}).response_kwh
    assert holds(leaning, 10)
    assert leaning.high - leaning.low < 0.5 * (alone.high - alone.low)


def summer(peak_c):
    """Homes that heat below 15 °C and cool above 22 °C. Day 33 reaches `peak_c`."""
    pool = Plain(days=35, minutes=30)
    hour = np.arange(len(pool.kw)) * pool.grid.hours
    peaks = np.random.default_rng(2).uniform(16, 31, 35)
    peaks[33] = peak_c
    swing = 0.5 + 0.5 * np.cos(2 * np.pi * (hour - 15) / 24)
    air = 11 + swing * (peaks[((hour - 3) // 24).astype(int)] - 11)
    pool.kw += (0.1 * np.maximum(15 - air, 0) + 0.2 * np.maximum(air - 22, 0))[:, None]
    weather = [
        Weather(at(0, h), round(c, 1)) for h, c in zip(hour + 0.25, air.tolist(), strict=True)
    ]
    feed = replace(pool.feed(asked(day=33, hour=15, hours=3)), weather=weather)
    return run(feed).standing["a"], pool.kw[pool.rows(at(33, 15), at(33, 18))].sum() / 2


def test_a_hot_afternoon_is_no_failure_and_no_inflation():
    one, load_kwh = summer(36)
    assert holds(one.response_kwh, 0)
    assert abs(one.response_kwh.value) < 0.08 * load_kwh
    assert one.flags == ("unusual_weather",)


def test_weather_that_was_seen_before_widens_nothing():
    assert summer(26)[0].flags == ()


@pytest.mark.parametrize(("change_kw", "cut_kw"), [(-0.3, 0.0), (0.3, 0.4)])
def test_a_great_holiday_is_neither_a_response_nor_a_shortfall(change_kw, cut_kw):
    pool = Plain(days=24, minutes=30, start=datetime(2024, 12, 3, tzinfo=UTC))
    noon = asked(day=-12, hour=11, hours=2, kw=8)
    pool.change(noon.start, noon.end, change_kw - cut_kw)
    result = run(pool.feed(noon, timezone="Europe/London"), **PRICES)
    one = result.standing["a"]
    assert (one.responded, result.settlements[-1].shortfall_kwh) == (False, 0)
    assert "unusual_day" in one.flags


@pytest.mark.parametrize(("gamers", "lift_kw"), [(4, 5.0), (20, 2.0)])
@pytest.mark.parametrize("lead", [None, 30])
def test_load_raised_before_the_window_earns_nothing_and_escapes_nothing(gamers, lift_kw, lead):
    pool = Plain(days=22, minutes=30)
    # Load that lingers makes a baseline follow the last hours.
    pool.kw += np.convolve(
        np.random.default_rng(3).normal(0, 0.02, len(pool.kw)), [1] * 12, "same"
    )[:, None]
    until = 17 - (lead or 0) / 60
    pool.change(at(20, until - 3), at(20, until), lift_kw, slice(gamers))
    result = run(pool.feed(asked(day=20, kw=8, lead_minutes=lead)), **PRICES)
    one, money = result.standing["a"], result.settlements[-1]
    assert (one.verdict, one.flags) == ("not_delivered", ("inflated_before_start",))
    assert money.energy_kwh == 0
    assert money.shortfall_kwh > 0


def test_events_that_nobody_announced_keep_raising_an_alarm():
    pool, days = Plain(days=30, minutes=60), range(10, 29, 2)
    for day in days:
        pool.change(at(day, 6), at(day, 10), -0.4).change(at(day, 10), at(day, 11), 0.8)
    alarms = [
        one.at
        for one in run(pool.feed(asked(day=9))).detections
        if one.kind == "unscheduled_deviation"
    ]
    assert [(one - at(0)).days for one in alarms] == [*days]
