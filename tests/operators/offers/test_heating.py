import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace
from pytest import approx

from flexwatch import DeviceReading, Settings, Weather
from flexwatch.jobs.offers import compare_offers
from operators.offers.history import History
from operators.offers.house import House
from operators.offers.pooling import amount_flexibility
from tests.support.devices import HOUSE, heat_pump, offered, prices
from tests.support.pools import at, real


def middle_kwh(offer):
    return sum(one.min_kwh + one.max_kwh for one in offer.slices) / 2


@given(st.integers(0, 2**32))
def test_any_use_of_a_comfort_keeping_offer_stays_in_the_band(seed):
    rng = np.random.default_rng(seed)
    house = House(rng.uniform(0.9, 0.99), rng.uniform(0.6, 1), 0.1, 6)
    outdoor = rng.uniform(-8, 10, 24)
    relaxed, indoor = rng.random(24) < 0.4, rng.uniform(20.5, 22.5)
    low, high = 20 - 2.0 * relaxed, 23 + 2.0 * relaxed
    nominal, path = house.steered(indoor, outdoor, np.full(24, 21.5))
    least, most = house.around(nominal, path - low, high - path)
    assert least.min() >= 0 and most.max() <= 6 and (most - least).sum() > 2
    for shares in (np.zeros(24), np.ones(24), rng.random(24), rng.integers(2, size=24)):
        degrees = indoor
        for hour, kwh in enumerate(least + shares * (most - least)):
            degrees = house.step(degrees, outdoor[hour], kwh)
            assert low[hour] - 1e-9 <= degrees <= high[hour] + 1e-9


def test_the_house_is_recovered_and_relaxed_hours_or_weights_move_its_flexibility():
    history = History("heat_pump")
    history.add_readings(heat_pump())
    house = House.fit(np.array(history.hours))
    assert (house.keep, house.gain, house.free) == approx((0.95, 0.6, 0.1))
    plain, relaxed, weighted = (
        offered(heat_pump() + prices(), **settings)["pump/2025-01-18"]
        for settings in ({}, {"relaxed_hours": tuple(range(8, 24))}, {"heat_pump_sharing": "wfd"})
    )
    assert amount_flexibility(relaxed) > 1.3 * amount_flexibility(plain)
    assert np.argmax([one.max_kwh - one.min_kwh for one in weighted.slices]) in (2, 3)


def test_two_days_offers_together_keep_the_band():
    readings = heat_pump()
    weather = [Weather(at(12, hour), 0.0) for hour in range(50)]
    late_morning = replace(readings[-1], start=at(12, 10))
    offers = offered([*readings, *weather, late_morning], learn_comfort=False)
    for edge in ("min_kwh", "max_kwh"):
        last = readings[-1]
        path = [HOUSE.step(last.indoor_c, last.outdoor_c, last.kwh)]
        for one in (*offers["pump/2025-01-18"].slices, *offers["pump/2025-01-19"].slices):
            path.append(HOUSE.step(path[-1], 0.0, getattr(one, edge)))
        assert 20 - 0.05 < min(path[1:]) < max(path[1:]) < 23 + 0.05


@pytest.mark.parametrize("own_sensor", [True, False])
def test_a_cold_day_ahead_needs_more_heat(own_sensor):
    readings = heat_pump()
    past = [Weather(at(0, n + 0.5), one.outdoor_c) for n, one in enumerate(readings)]
    if not own_sensor:
        readings = [replace(one, outdoor_c=None) for one in readings]
        assert "no outdoor temperature" in offered(readings)["pump/2025-01-18"].reason
    mild, cold = (
        offered([*readings, *past, *(Weather(at(12, h + 0.5), c) for h in range(24))])
        for c in (0.0, -10.0)
    )
    # Each degree takes (1 − keep) / gain kWh an hour.
    more = middle_kwh(cold["pump/2025-01-18"]) - middle_kwh(mild["pump/2025-01-18"])
    assert more == approx(24 * 10 * 0.05 / 0.6, rel=0.05)


def test_a_home_that_is_kept_cool_gets_an_offer_for_its_own_band():
    cool = heat_pump(warm_c=17.7, noise_kwh=0.2)
    offer = offered(cool)["pump/2025-01-18"]
    assert middle_kwh(offer) == approx(sum(one.kwh for one in cool[-96:]) / 4, rel=0.06)
    assert amount_flexibility(offer) > 1.5
    own_band = offered(cool, comfort_c=(22, 24))["pump/2025-01-18"]
    assert "cannot hold" in own_band.reason


def test_the_homes_of_quebec_get_an_offer_on_nearly_every_day():
    kwh = pd.read_csv(real("quebec/readings.csv")).rename(columns={"household": "pool"})
    rows = pd.read_csv(real("quebec/thermostats.csv")).merge(kwh).dropna()
    rows = rows[rows["start"].between("2024-01-01", "2024-03-01")]
    readings = [
        DeviceReading(r.pool, pd.Timestamp(r.start), r.kwh / r.homes, 60, None, r.indoor_c)
        for r in rows.itertuples()
    ]
    weather = pd.read_csv(real("quebec/weather.csv"))
    readings += [Weather(pd.Timestamp(r.time), r.temperature_c) for r in weather.itertuples()]
    settings = Settings(timezone="America/Toronto")
    offers = compare_offers(readings, {}, settings, lambda *_: None).offers
    made = [one for one in offers if one.slices]
    kwh = np.median(list(map(amount_flexibility, made)))
    print(f"{len(made)} of {len(offers)} days, with a median of {kwh:.1f} kWh a home")
    assert len(made) > 0.85 * len(offers) and kwh > 1
