import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from flexwatch import (
    Charge,
    DeviceReading,
    FileOptions,
    FlexOffer,
    Forecast,
    Past,
    Pipeline,
    Price,
    Rejection,
    Settings,
)
from flexwatch.files.records import read_records
from flexwatch.jobs.offers import compare_offers
from operators.offers import pooling
from operators.offers.history import History
from operators.offers.market import Market
from operators.offers.models import MODELS, fae
from schemas.devices import Slice
from tests.support.devices import charges, prices
from tests.support.pools import at, of, real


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


@pytest.mark.parametrize("unseen", [0, 1])
@pytest.mark.parametrize("name", MODELS)
def test_every_model_learns_a_habit_at_each_resolution(name, unseen):
    starts = 24 * (np.arange(-40, 0) - unseen) + 18.6 + np.random.default_rng(0).normal(0, 0.1, 40)
    past = Past(starts, np.full(40, 10.5), 0, unseen)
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


def test_no_premium_is_expected_where_no_imbalance_is_given():
    past = [Price(at(0, h), 100, 100 + 50 * (h % 24 == 3), 50 * (h % 24 == 3)) for h in range(240)]
    ahead = [Price(at(10, h), 100, None, 50 if h == 5 else None) for h in range(24)]
    market = Market.of(past + ahead)
    assert market.premium(market.first + 240 + np.arange(24)) == approx(0.05 * np.eye(24)[5])


def test_a_saving_is_weighed_against_comfort_and_the_price_of_lateness():
    times = {"earliest_start": at(0), "latest_start": at(0, 2)}
    offer = FlexOffer(id="f", pool="p", slices=(Slice(1, 1),), comfort=(1, 0.9, 0.3), **times)
    assert pooling.schedule(offer, np.array([1, 0.5, 0]), np.zeros(3)).start == at(0, 1)
    # 0.9 × 0.5 is less than 0.1 × 5.
    assert pooling.schedule(offer, np.array([1, 0.5, 0]), np.zeros(3), 5).start == at(0)


@pytest.mark.parametrize("plug_out", [None, "2025-01-06T17:00:00Z"])
def test_a_charge_without_a_later_plug_out_is_rejected_by_name(plug_out):
    pipeline, charge = Pipeline(), {"household": "h", "plug_in": "2025-01-06T18:00:00Z", "kwh": 1}
    pipeline.send_json("charges", [json.dumps(charge | {"plug_out": plug_out}).encode()])
    assert "plug_out" in of(Rejection, pipeline.poll())[0].reason


def test_comfort_is_the_share_of_charges_that_are_in_time():
    rng, stays = np.random.default_rng(0), []
    for day, car in np.ndindex(90, 6):
        # Most stay overnight, and some only for an errand at noon.
        hour, hours = (rng.normal(18, 1.5), rng.normal(12, 2)) if rng.random() < 0.85 else (11, 3)
        stays.append(Charge(f"car{car}", at(day, hour), at(day, hour + hours), 7.2))
    settings = Settings(late_price_per_kwh=0.05)
    result = compare_offers(
        stays + prices(92), {"pattern": MODELS["pattern"]}, settings, lambda *_: 0
    )
    score = result.scores["pattern"]
    assert score.comfort_lost > 0.15
    assert score.comfort_promised == approx(1 - score.comfort_lost, abs=0.04)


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
    declared, forecast = summary["plug_in"].values()
    assert (declared["of_perfect"], declared["late"], forecast["late"]) == (1, 0, 0)
    # The first five charges teach the forecast.
    assert forecast["of_perfect"] == approx(7 / 12, abs=1e-3)
    page = (tmp_path / "report.html").read_text()
    assert "Offers and schedules for 2025-01-19" in page and "Sun 18:00 to Mon 05:00" in page
