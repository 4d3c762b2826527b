import json
from dataclasses import replace
from typing import get_args

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from operators.planning.dispatch import HomeBounds, dispatch
from schemas.inputs import ERROR_LEVELS, Policy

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


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("count", [1, 3, 20, 170, 400])
def test_the_expected_kw_and_its_5th_percentile_are_those_of_a_simulation(count, sign):
    homes, rng = pool(count), np.random.default_rng(1)
    # Every other home uses far more than forecast now and then, and never far less.
    skewed = np.arange(count) % 2 == 0
    quantiles = 1 + np.log(ERROR_LEVELS)
    homes = replace(homes, error_quantiles_kw=np.where(skewed[:, None], quantiles, np.nan))
    normal = rng.normal(0, homes.error_std_kw, (20_000, count))
    errors = np.where(skewed, 1 - rng.exponential(size=(20_000, count)), normal)
    room = homes.max_kw if sign > 0 else -homes.min_kw
    split = dispatch(homes, sign * 0.93 * room.sum(), "proportional")
    given = np.clip(room + sign * errors, 0, sign * split.kw).sum(axis=1)
    missing = 0.93 * room.sum() - given.mean()
    assert sign * split.expected_kw == approx(given.mean(), abs=0.1 * missing)
    fifth = np.quantile(given, 0.05)
    assert sign * split.p5_kw == approx(fifth, abs=0.1 * (0.93 * room.sum() - fifth))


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
    split = json.loads(out)
    assert (code, split.pop("kw")) == (0, {"007": 2, "b": 1})
    # b misses its part by what a standard normal error exceeds 1, up to 2: 0.0833 − 0.0085.
    figures = {"cost": 0.5, "probability": 0.8413, "expected_kw": 2.925}
    assert split == approx(figures | {"p5_kw": split["p5_kw"]}, abs=2e-3)
    assert split["p5_kw"] == approx(3 - 0.645, abs=0.05)
    code, _, err = call("dispatch", "--bounds=b.csv", "--request-kw=5")
    assert (code, "-2 to 4 kW is available" in err) == (2, True)
