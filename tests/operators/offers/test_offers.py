import json
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from flexwatch import (
    DeviceReading,
    FileOptions,
    FlexOffer,
    Forecast,
    Past,
    Pipeline,
    Price,
    Rejection,
    Schedule,
    Settings,
)
from flexwatch.files.records import read_records
from flexwatch.jobs.offers import compare_offers
from operators.offers import pooling
from operators.offers.heat_pump import House
from operators.offers.history import History
from operators.offers.market import Market
from operators.offers.models import MODELS, fae
from schemas.devices import Slice
from tests.support.devices import charges, dishwasher, heat_pump, prices
from tests.support.pools import at, of, real
from tests.support.services import until


def test_the_worked_examples():
    assert (fae((5, 10), (11, 14)), fae((5, 10), (7, 11))) == approx((2 / 3, 1 / 3))
    slices = tuple(map(Slice, (0.6, 1, 0.9, 0.8, 0.4), (2, 3, 2.7, 2.6, 1.2)))
    offer = FlexOffer(id="f", pool="p", earliest_start=at(0, 16), latest_start=at(1), slices=slices)
    assert pooling.amount_flexibility(offer) == approx(7.8)


def test_operations_are_found_through_spikes_gaps_pauses_and_midnight():
    kwh = np.full(2880, 0.00002)
    kwh[600:620], kwh[640:660], kwh[1420:1480], kwh[[300, 610]], kwh[650:653] = (
        0.03,
        0.03,
        0.02,
        9,
        np.nan,
    )
    history = History("wet")
    for day in (range(1440), range(1440, 2880)):
        history.add_readings(
            [DeviceReading("d", at(0, n / 60), kwh[n].item()) for n in day if kwh[n] == kwh[n]]
        )
    found = [((one.start - at(0).timestamp()) / 60, sum(one.kwh)) for one in history.operations]
    assert np.array(found) == approx(np.array([(600, 1.2), (1420, 1.2)]), abs=0.002)


def test_the_operations_in_real_traces_hold_their_energy():
    records = read_records("device-readings", real("appliances/traces.csv.gz"), FileOptions()).valid
    result = compare_offers(
        [one for one, _, _ in records],
        {"pattern": MODELS["pattern"]},
        Settings(timezone="Europe/Berlin"),
        lambda *_: None,
    )
    assert result.energy_found >= 0.95
    assert 100 < result.operations < 300


@pytest.mark.parametrize("name", MODELS)
def test_every_model_learns_a_habit_at_each_resolution(name):
    starts = 24 * np.arange(-40, 0) + 18.6 + np.random.default_rng(0).normal(0, 0.1, 40)
    past = Past(starts, np.full(40, 10.5), 0)
    forecast = MODELS[name](past)(past)
    assert (forecast.earliest, forecast.latest) == approx((19, 29), abs=1)
    assert (forecast.hourly.argmax(), forecast.grouped.argmax()) == (18, 4)
    assert forecast.daily > 0.6


def test_the_regulating_model_recovers_its_coefficients():
    spot, volume = np.random.default_rng(0).uniform([20, -300], [200, 300], (200, 2)).T
    premium = spot * np.where(volume < 0, -0.3362 + 0.0005 * volume, 0.2378 + 0.0034 * volume)
    market = Market.of(map(Price, [at(0, h) for h in range(200)], spot, spot + premium, volume))
    assert market.coefficients(market.first + 200) == approx([-0.3362, 0.0005, 0.2378, 0.0034])
    assert market.premium(market.first + np.arange(150, 160)) == approx(premium[150:160] / 1000)


@given(st.integers(0, 2**32))
def test_every_schedule_keeps_its_offer_and_splitting_conserves_energy(seed):
    rng, offers = np.random.default_rng(seed), []
    for number in range(rng.integers(1, 15)):
        first, delays, low = (
            rng.integers(2).item(),
            rng.integers(3).item() * 2,
            rng.uniform(0, 3, rng.integers(1, 5)),
        )
        slices = tuple(
            map(Slice, low.tolist(), (low + rng.uniform(0, 2, len(low)) * rng.integers(2)).tolist())
        )
        times = {"earliest_start": at(0, first), "latest_start": at(0, first + delays)}
        offers.append(
            FlexOffer(
                id=str(number),
                pool="p",
                slices=slices,
                comfort=tuple(0.9 ** np.arange(delays + 1)),
                **times,
            )
        )
    groups = pooling.aggregate(offers, "day")
    assert sorted(name for whole, _ in groups for name in whole.members) == sorted(
        one.id for one in offers
    )
    for whole, members in groups:
        spot, premium = rng.normal(0.1, 0.1, (2, len(pooling.hours_of(whole))))
        plan = pooling.schedule(whole, spot, premium)
        parts, total = pooling.split(whole, plan, members, spot, premium), np.zeros(len(plan.kwh))
        assert plan.spot_saving + plan.regulating_saving >= -1e-5
        for offer, part in zip(members, parts, strict=True):
            assert offer.earliest_start <= part.start == plan.start <= offer.latest_start
            assert all(
                s.min_kwh <= kwh <= s.max_kwh for s, kwh in zip(offer.slices, part.kwh, strict=True)
            )
            total[: len(part.kwh)] += part.kwh
        assert total == approx(plan.kwh)


def test_a_saving_is_weighed_against_comfort():
    times = {"earliest_start": at(0), "latest_start": at(0, 2)}
    offer = FlexOffer(id="f", pool="p", slices=(Slice(1, 1),), comfort=(1, 0.9, 0.3), **times)
    assert pooling.schedule(offer, np.array([1, 0.5, 0]), np.zeros(3)).start == at(0, 1)


@given(st.integers(0, 2**32))
def test_any_use_of_a_comfort_keeping_offer_stays_in_the_band(seed):
    rng = np.random.default_rng(seed)
    house, outdoor = (
        House(rng.uniform(0.9, 0.99), rng.uniform(0.6, 1), 0.1, 6),
        rng.uniform(-8, 10, 24),
    )
    relaxed, indoor = rng.random(24) < 0.4, rng.uniform(20.5, 22.5)
    low, high = 20 - 2.0 * relaxed, 23 + 2.0 * relaxed
    least, most = house.comfortable(indoor, outdoor, low, high)
    assert least.min() >= 0 and most.max() <= 6 and (most - least).sum() > 2
    for shares in (np.zeros(24), np.ones(24), rng.random(24), rng.integers(2, size=24)):
        degrees = indoor
        for hour, kwh in enumerate(least + shares * (most - least)):
            degrees = house.step(degrees, outdoor[hour], kwh)
            assert low[hour] - 1e-9 <= degrees <= high[hour] + 1e-9


def offered(messages, **settings):
    pipeline = Pipeline(Settings(**settings))
    pipeline.send(messages)
    return pipeline, {one.device: one for one in of(FlexOffer, pipeline.poll())}


def test_the_house_is_recovered_and_relaxed_hours_or_weights_move_its_flexibility():
    history = History("heat_pump")
    history.add_readings(heat_pump())
    house = House.fit(np.array(history.hours))
    assert (house.keep, house.gain, house.free) == approx((0.95, 0.6, 0.1))
    plain, relaxed, weighted = (
        offered(heat_pump() + prices(), **settings)[1]["pump"]
        for settings in ({}, {"relaxed_hours": tuple(range(8, 24))}, {"heat_pump_sharing": "wfd"})
    )
    assert pooling.amount_flexibility(relaxed) > 1.3 * pooling.amount_flexibility(plain)
    assert np.argmax([one.max_kwh - one.min_kwh for one in weighted.slices]) in (2, 3)


def test_each_day_has_its_offers_and_too_little_history_has_a_reason():
    pipeline, offers = offered(charges(3))
    assert (offers["car"].slices, "too little history" in offers["car"].reason) == ((), True)
    pipeline = Pipeline(pipeline.settings, pipeline.tables)
    pipeline.send(charges(10))
    outputs = pipeline.poll()
    assert (of(FlexOffer, outputs)[0].earliest_start, of(Schedule, outputs)) == (at(10, 18), [])
    pipeline.send(prices())
    assert {one.start for one in of(Schedule, pipeline.poll())} == {at(11, 2)}


@pytest.mark.parametrize("plug_out", [None, "2025-01-06T17:00:00Z"])
def test_a_charge_without_a_later_plug_out_is_rejected_by_name(plug_out):
    pipeline, charge = Pipeline(), {"household": "h", "plug_in": "2025-01-06T18:00:00Z", "kwh": 1}
    pipeline.send_json("charges", [json.dumps(charge | {"plug_out": plug_out}).encode()])
    assert "plug_out" in of(Rejection, pipeline.poll())[0].reason


def test_on_kafka_devices_and_prices_lead_to_offers_and_schedules(site):
    site.send([*prices(), *charges(), *dishwasher(), *heat_pump()])
    site.worker(timezone="UTC")
    plans = until(lambda: len(found := site.read("schedules")) == 6 and found, what="the schedules")
    offers, plans = (
        {one.device: one for one in found} for found in (site.read("flex-offers"), plans)
    )
    car, dishes = offers["car"], offers["dishes"]
    assert (car.earliest_start, car.latest_start, car.slices) == (
        at(12, 18),
        at(13, 5),
        (Slice(3.6, 3.6),) * 2,
    )
    assert (dishes.earliest_start, dishes.latest_start - dishes.earliest_start) == (
        at(12, 20),
        timedelta(hours=23),
    )
    assert (plans["car"].start, plans["car"].spot_saving) == (at(13, 2), approx(7.2 * 0.08))
    assert plans["dishes"].spot_saving == approx(1.2 * 0.08, abs=1e-3)
    assert plans["pump"].spot_saving > 0


def always_at_noon(_):
    return lambda past: Forecast(np.eye(24)[12], 12, 13)


def test_the_command_compares_models_and_takes_a_users_own(call, tmp_path):
    rows = [(one.household, one.plug_in, one.plug_out, one.kwh) for one in charges()]
    pd.DataFrame(
        [*rows, ("car", at(13), None, 1)], columns=["household", "plug_in", "plug_out", "kwh"]
    ).to_csv(tmp_path / "c.csv", index=False)
    pd.DataFrame(
        [(one.start, one.spot_per_mwh) for one in prices()], columns=["start", "SpotPriceEUR"]
    ).to_csv(tmp_path / "p.csv", index=False)
    own = "tests.operators.offers.test_offers:always_at_noon"
    code, _, err = call(
        "offers", "--charges=c.csv", "--prices=p.csv", "--timezone=UTC", "--out=.", "--model", own
    )
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (code, "plug_out" in err, summary["fae"], summary["fae_most_frequent"]) == (
        0,
        True,
        0,
        0,
    )
    assert summary["models"][own]["fae"] == approx(1 - 1 / 17, abs=1e-3)
    best = summary["models"]["pattern"]
    assert (
        best["spot_saving"]
        == best["perfect_spot_saving"]
        == approx(best["operations"] * 7.2 * 0.08)
    )
    assert (tmp_path / "report.html").read_text().count("<svg") == 3
