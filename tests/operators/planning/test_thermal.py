import json
from dataclasses import replace

import msgspec
import numpy as np
import pytest
from pytest import approx

from flexwatch import Flexibility, Scenario, simulate
from flexwatch.jobs.plan import past_responses
from flexwatch.simulator.scenario import Order
from operators.planning.release import ReboundShape
from operators.planning.response import PastResponse, ResponseModel
from tests.support.pools import Plain, asked, at, of, quebec, run, simulated, stream

TABLE_3 = [0.125, -0.007, 0.039, -0.739]
TABLE_5 = {
    "a": ([50, 10, 10, 10, 10, 10], 10),
    "b": ([50, 25, 25], 15),
    "c": ([50, 25, 25], 15),
    "d": ([50, 25, 25], 10),
    "e": ([20, 20, 20, 20, 20], 10),
}


def from_table_3(noise, count=80):
    """The table counts a reduction as negative."""
    rng = np.random.default_rng(0)
    for hour, warmth in zip(rng.uniform(0, 24, count), rng.uniform(-10, 10, count), strict=True):
        angle, error = 2 * np.pi * hour / 24, rng.uniform(0.5, 1.5)
        kw = np.dot(TABLE_3, [np.cos(angle), np.sin(angle), warmth, 1]) + rng.normal(
            0, noise * error
        )
        yield PastResponse("reduce", 0, hour, warmth, 138, -kw, 0.1 * error, 5)


@pytest.mark.parametrize(("noise", "within"), [(0.0, 0.001), (0.12, 0.04)])
def test_the_fit_recovers_table_3(noise, within):
    model = ResponseModel.fit(list(from_table_3(noise)))
    assert -model.coefficients == approx(TABLE_3, abs=within)
    assert model.predict(12, -10, 138)[0] == approx(1.254, abs=2 * within)


def test_fewer_homes_are_less_certain_and_more_confidence_needs_more_homes():
    model = ResponseModel.fit(
        [msgspec.structs.replace(one, spread_kw=0.8) for one in from_table_3(0.12)]
    )
    whole, few = (model.predict(12, -10, asked)[1] for asked in (138, 10))
    assert few**2 - whole**2 == approx(0.8**2 * (1 / 10 - 1 / 138))
    assert model.needed(100, 12, -10, 0.5, 138) == approx(100 / 1.254, abs=3)
    assert model.needed(100, 12, -10, 0.95, 138) > 90
    assert model.needed(200, 12, -10, 0.5, 138) is None


def test_on_quebec_the_model_beats_the_running_mean():
    ours, means, held = [], [], []
    for pool in "ABC":
        past = past_responses(
            [one for one in quebec().values() if one.pool == pool], None, "America/Toronto"
        )
        for number, one in list(enumerate(past))[1:]:
            model = ResponseModel.fit(past[:number])
            low, kw, high = (
                model.quantile(one.hour, one.temperature_c, 1, q) for q in (0.025, 0.5, 0.975)
            )
            ours.append(kw - one.kw)
            means.append(np.mean([earlier.kw for earlier in past[:number]]) - one.kw)
            held.append(low <= one.kw <= high)
    ours, means = (np.sqrt(np.mean(np.square(errors))) for errors in (ours, means))
    print(f"{len(held)}: RMSE {ours:.1f} kW against {means:.1f}; coverage {np.mean(held):.3f}")
    assert ours < means
    assert np.mean(held) > 0.85


LESSONS = [Order(f"lesson{n}", 24 * (8 + n // 2) + (3, 15)[n % 2]) for n in range(4)]
SCENARIO = Scenario(homes=150, days=12, orders=LESSONS)


@pytest.fixture(scope="module")
def shape():
    return ReboundShape.fit(past_responses(run(simulate(SCENARIO)).standing.values(), None, "UTC"))


def true_rebound(release):
    """The simulator's kW against the request, for each kW of response, under this release."""
    order = Order("test", 24 + 17, release=release, rebound_minutes=120)
    feed = simulate(replace(SCENARIO, days=2, seed=1, orders=[order]))
    kw = feed.readings.groupby("slot")["kwh"].sum().to_numpy()[41 * 12 :][:36] * 12
    change = np.array(feed.truth["test"].baseline_kw) - kw
    return -change[12:] / change[1:12].mean()


@pytest.mark.parametrize("name", TABLE_5)
def test_the_release_plans_of_table_5_are_predicted(shape, name):
    shares, every = TABLE_5[name]
    release = np.trim_zeros(np.kron(np.array(shares) / 100, np.arange(every // 5) == 0), "b")
    predicted, actual, unshaped = (
        -shape.shaped(release)[:24],
        true_rebound(release),
        true_rebound([1]).max(),
    )
    peak, rms = (
        abs(predicted.max() - actual.max()) / unshaped,
        np.sqrt(np.mean((predicted - actual) ** 2)) / unshaped,
    )
    print(
        f"plan {name}: the peak is off by {peak:.1%} of the unshaped peak, the curve by {rms:.1%}"
    )
    assert max(peak, rms) < 0.15


def test_a_planned_release_halves_the_peak(shape):
    cap = 0.3 * -shape.released.min()
    release = shape.plan(cap, 90)
    assert (release.sum(), -shape.shaped(release).min()) == approx((1, cap))
    share = true_rebound(release).max() / true_rebound([1]).max()
    print(f"the planned release leaves {share:.1%} of the peak")
    assert share <= 0.5


def test_a_cap_that_cannot_be_kept_gives_the_least_peak():
    shape = ReboundShape(5, 0.0, np.array([-3.0]))
    assert shape.plan(0.1, 10) == approx([1 / 3] * 3)


def test_flexibility_follows_the_finals_and_a_revision_replaces_its_earlier_self():
    pool, activations = Plain(), [asked(f"a{day}", day=day) for day in (9, 10, 11)]
    for day in (9, 10, 11):
        pool.change(at(day, 17), at(day, 18), -1.0).change(at(day, 18), at(day, 18.5), 1.2)
    pipeline, outputs = stream(pool.feed(*activations), every_hours=12)
    latest = of(Flexibility, outputs)[-1]
    assert [one.start for one in latest.hours] == [at(15, hour) for hour in range(1, 25)]
    hour = latest.hours[16]
    assert (latest.activations, hour.kw, hour.rebound_peak_kw, hour.rebound_kwh) == approx(
        (3, 20, 24, 12), abs=0.9
    )
    assert latest.hours[4].low_kw < hour.low_kw < 20 < hour.high_kw
    pipeline.send([asked("a9", day=9, cancelled=True)])
    assert of(Flexibility, pipeline.poll())[-1].activations == 2


def test_the_plan_command(call, tmp_path):
    run(simulated()).write(tmp_path)
    files = [
        "--verifications=verifications.jsonl",
        "--shares=shares.csv",
        "--start=2025-02-01T18:00",
        "--out=.",
    ]
    code, out, _ = call("plan", *files, "--kw=15", "--confidence=0.6", "--rebound-cap-kw=5")
    plan = json.loads((tmp_path / "plan.json").read_text())
    assert (code, f"Ask {plan['ask']} of 60 homes" in out) == (0, True)
    assert plan["ask"] > plan["needed"] > 15 / 2.0
    assert max(plan["rebound_kw"]) == approx(5, abs=0.01) and max(plan["rebound_at_once_kw"]) > 10
    assert "<svg" in (tmp_path / "plan.html").read_text()
    code, _, err = call("plan", *files, "--kw=5000")
    assert (code, "is beyond pool 'north'" in err, "Its 3 activations gave from" in err) == (
        2,
        1,
        1,
    )


def test_a_pool_behind_one_meter_is_planned_whole_or_by_its_homes(call, tmp_path):
    pool = Plain(homes=1, level=100.0)
    for day in (9, 10, 11):
        pool.change(at(day, 17), at(day, 18), -50.0)
    run(pool.feed(*(asked(f"a{day}", day) for day in (9, 10, 11)))).write(tmp_path)
    flags = ["plan", "--verifications=verifications.jsonl", "--start=2025-02-01T17:00", "--out=."]
    assert "Ask the whole pool: it is expected to give 50 kW" in call(*flags, "--kw=20")[1]
    # Each of 100 homes gives 0.5 kW, and 85% are reached.
    assert (
        "Ask 48 of 100 homes: 40 are"
        in call(*flags, "--kw=19.9", "--homes=100", "--confidence=0.5")[1]
    )
    assert "A confidence of 0." in call(*flags, "--kw=48")[2]
