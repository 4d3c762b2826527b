import json
from typing import get_args

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from flexwatch import Bounds, Dispatch, Pipeline, Reading, Rejection, Request, Scenario, simulate
from flexwatch.simulator.scenario import Order
from operators.planning.dispatch import HomeBounds, dispatch
from schemas.inputs import Activation, Policy
from tests.support.pools import at, everything, holds, of
from tests.support.services import until

POLICIES = get_args(Policy)
THREE = HomeBounds(*np.array([[-2, 1, 0.1, 0.2], [-2, 4, 0.3, 0.2], [0, 5, 0.2, 0.2]]).T)


def pool(count, seed=0):
    rng = np.random.default_rng(seed)
    return HomeBounds(
        -rng.uniform(1, 9, count),
        rng.uniform(1, 9, count),
        rng.uniform(0, 0.4, count),
        rng.uniform(0.1, 0.9, count),
    )


@pytest.mark.parametrize(
    ("policy", "kw", "parts"),
    [
        ("equal", 7, [1, 3, 3]),
        ("proportional", 7, [0.7, 2.8, 3.5]),
        ("cost", 7, [1, 1, 5]),
        ("probability", 8.5, [0.5, 3.5, 4.5]),
        ("equal", -3, [-1.5, -1.5, 0]),
    ],
)
def test_splits_by_arithmetic(policy, kw, parts):
    split = dispatch(THREE, kw, policy, hours=2)
    assert split.kw == approx(parts, abs=1e-4)
    assert split.cost == approx(2 * np.abs(parts) @ THREE.cost_per_kwh, abs=1e-4)


@pytest.mark.parametrize("share", [0.3, 0.6, 0.75])
def test_for_150_homes_each_policy_is_best_at_its_own_aim_and_the_chance_is_true(share):
    offers = pool(150)
    splits = {policy: dispatch(offers, share * offers.max_kw.sum(), policy) for policy in POLICIES}
    assert max(splits, key=lambda policy: splits[policy].probability) == "probability"
    assert min(splits, key=lambda policy: splits[policy].cost) == "cost"
    room = offers.max_kw + np.random.default_rng(1).normal(0, offers.error_std_kw, (20_000, 150))
    for split in splits.values():
        assert split.probability == approx(
            ((room >= split.kw) | (split.kw == 0)).all(axis=1).mean(), abs=0.012
        )


@given(st.integers(0, 999), st.integers(1, 12), st.floats(-1, 1), st.sampled_from(POLICIES))
def test_every_split_adds_up_and_keeps_the_bounds(seed, count, share, policy):
    offers = pool(count, seed)
    offers.error_std_kw[::3], offers.max_kw[1::4] = 0, 0
    kw = share * (offers.max_kw.sum() if share > 0 else -offers.min_kw.sum())
    parts = dispatch(offers, kw, policy).kw
    assert parts.sum() == approx(kw, abs=1e-9)
    assert (
        (offers.min_kw - 1e-9 <= parts) & (parts <= offers.max_kw + 1e-9) & (parts * kw >= 0)
    ).all()


def test_the_command_prints_json_and_refuses_what_is_beyond_the_pool(call, tmp_path):
    (tmp_path / "b.csv").write_text(
        "household,min_kw,max_kw,cost_per_kwh,error_std_kw\n007,-1,2,0.1,0\nb,-1,2,0.3,1\n"
    )
    code, out, _ = call("dispatch", "--bounds=b.csv", "--request-kw=3", "--policy=cost", "--json")
    assert (code, json.loads(out)) == (
        0,
        {"kw": {"007": 2, "b": 1}, "cost": 0.5, "probability": approx(0.8413, abs=1e-4)},
    )
    code, _, err = call("dispatch", "--bounds=b.csv", "--request-kw=5")
    assert (code, "-2 to 4 kW is available" in err) == (2, True)


def offered(household, hour, max_kw, hours=1):
    return Bounds(household, "p", at(1, hour), at(1, hour + hours), -1.0, max_kw, 0.1, 0.1)


def test_a_request_uses_the_homes_that_cover_it_and_is_decided_once():
    pipeline = Pipeline()
    request = Request("r", "p", at(1, 17), at(1, 19), 4.0, "proportional")
    pipeline.send(
        [offered("a", 17, 9), offered("a", 18, 2), offered("b", 0, 1, 24), offered("c", 17, 9)]
    )
    pipeline.send([offered("b", 0, 6, 24), request, Request("big", "p", at(1, 17), at(1, 19), 9.0)])
    outputs = pipeline.poll()
    assert {one.household: one.kw for one in of(Dispatch, outputs)} == approx({"a": 1, "b": 3})
    assert [(one.code, "-2 to 8 kW" in one.reason) for one in of(Rejection, outputs)] == [
        ("beyond_pool", True)
    ]
    assert pipeline.facts()["p"].activations["r"].households == ("a", "b")
    pipeline = Pipeline(pipeline.settings, pipeline.tables)
    pipeline.send([offered("b", 0, 3, 24), request])
    assert pipeline.poll() == []


def test_on_kafka_a_request_leads_to_a_verification_and_a_new_flexibility(site):
    def feed(homes):
        order = Order("r1", 24 * 9 + 18, reach=1.0, homes=homes)
        return simulate(Scenario(homes=40, days=13, interval_minutes=15, orders=[order]))

    before = feed(range(1))
    start, end = before.activations[0].start, before.activations[0].end
    site.worker()
    site.send(
        [
            one
            for one in everything(before)
            if not isinstance(one, Activation | Reading)
            or (isinstance(one, Reading) and one.start < start)
        ]
    )
    site.send(
        [
            Bounds(m.household, "north", start, end, 0.0, 1.0, n / 100, 0.1)
            for n, m in enumerate(before.members)
        ]
    )
    site.send([Request("r1", "north", start, end, 30.0, "cost")])
    dispatches = until(
        lambda: len(found := site.read("dispatches")) == 30 and found, what="the dispatches"
    )

    obeying = feed([int(one.household[-4:]) for one in dispatches])
    site.send(
        [one for one in everything(obeying) if isinstance(one, Reading) and one.start >= start]
    )
    record = site.finals(1)["r1"]
    assert (record.households, record.requested_kw, record.responded) == (30, 30, True)
    assert holds(record.response_kwh, obeying.truth["r1"].response_kwh)
    outlook = until(lambda: site.read("flexibility"), what="the flexibility")[-1]
    assert (outlook.activations, outlook.households) == (1, 40)
    assert outlook.hours[0].kw == approx(record.response_kwh.value * 40 / 30, rel=0.02)
