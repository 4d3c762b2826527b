"""The checks that every method must pass, and the worked examples of the sources."""

from dataclasses import replace
from datetime import UTC, date, datetime

import numpy as np
import pytest
from pytest import approx

from flexwatch import Membership
from operators.baselines import METHODS, x_of_y
from operators.baselines.case import Case
from operators.baselines.uncertainty import fit
from operators.core.calendar import calendar
from operators.core.grid import Grid
from tests.support.pools import Plain, asked, at

GRID = Grid(60)


def build(kw, first, origin, length=3, grid=GRID, zone="UTC", **rest):
    unknown = np.full(len(kw), np.nan)
    fields = {
        "temperature_c": unknown,
        "irradiance_wm2": unknown,
        "activated": np.zeros(len(kw), bool),
    }
    hidden = np.where((np.arange(len(kw)) - origin) // length == 0, np.nan, kw)
    days = calendar(grid, first, first + len(kw), zone, "none")
    return Case(
        hidden, calendar=days, origin=origin, length=length, response=slice(0, 1), **fields | rest
    )


def example(days=30, level=100.0, begin=datetime(2025, 1, 6, tzinfo=UTC), gaps=0.0):
    """A load that follows the local clock and the weather, with noise of 1 kW, and its truth."""
    rng, first, size = np.random.default_rng(0), GRID.slot(begin), (days + 3) * 24
    hour = calendar(GRID, first, first + size, "Europe/Zurich", "none").time
    warmth = np.sin(np.arange(size) / 17) + np.sin(np.arange(size) / 7.3)
    shape = 20 * np.sin(2 * np.pi * hour / 24) - warmth / 2
    kw, origin = level + shape + rng.normal(0, 1, size), days * 24 + 16
    controls = (level + shape + rng.normal(0, 1, (8, size))) / 50
    holes = (rng.random(size) < gaps) & (np.abs(np.arange(size) - origin) > 4)
    case = build(
        np.where(holes, np.nan, kw),
        first,
        origin,
        zone="Europe/Zurich",
        temperature_c=warmth,
        controls=controls,
    )
    return case, kw[origin : origin + 3]


@pytest.fixture(params=list(METHODS))
def method(request):
    return METHODS[request.param]


@pytest.mark.parametrize(
    "circumstances",
    [
        {},
        {"level": -100.0},
        {"gaps": 0.03},
        {"begin": datetime(2025, 3, 2, tzinfo=UTC)},
        {"begin": datetime(2025, 9, 26, tzinfo=UTC)},
    ],
    ids=["plain", "export", "gaps", "after-23-hours", "on-25-hours"],
)
def test_every_method_finds_a_regular_load(method, circumstances):
    case, truth = example(**circumstances)
    found = fit(method, case)
    assert np.abs(found.kw - truth).max() < (5 if method.causal else 12)
    assert (found.band() > 1).all()
    assert found.band().max() < 16


def test_every_method_is_deterministic_and_leaves_its_case_alone(method):
    case, _ = example()
    before = case.fingerprint()
    one, again = fit(method, case), fit(method, case)
    assert (one.kw.tolist(), one.band().tolist()) == (again.kw.tolist(), again.band().tolist())
    assert case.fingerprint() == before


def test_a_method_is_causal_exactly_if_it_says_so(method):
    case, _ = example()
    later = replace(case, kw=case.kw + 30 * (np.arange(len(case.kw)) >= case.origin))
    assert (fit(method, later).kw.tolist() == fit(method, case).kw.tolist()) == method.causal


def test_no_method_sees_the_quiet_window_that_judges_it(method):
    case, _ = example()
    case = case.causal() if method.causal else case
    origins = np.arange(case.origin - 24 * 20, case.origin + 1)
    origins = np.append(origins[origins < case.origin - 3], case.origin)
    before = method.estimate(case, origins)
    row = np.flatnonzero(~np.isnan(before[:-1, 0]))[-40]
    bumped = case.kw.copy()
    bumped[origins[row] : origins[row] + 3] += 10
    after = method.estimate(replace(case, kw=bumped), origins)
    assert abs((after - before)[row].mean()) < 1


def test_every_method_declines_too_little_history(method):
    assert fit(method, example(days=2)[0]) is None


def test_every_method_takes_a_load_that_never_changes(method):
    case, _ = example()
    found = fit(method, replace(case, kw=case.kw * 0))
    assert found.kw == approx(0, abs=1e-6)
    assert found.band() == approx(0, abs=1e-5)


def test_only_the_temperature_regressions_need_weather(method):
    case, _ = example()
    found = fit(method, replace(case, temperature_c=case.irradiance_wm2))
    assert (found is None) == method.uses_weather


def test_intervals_hold_nineteen_times_in_twenty_on_correlated_noise():
    from scipy.signal import lfilter

    held = []
    for seed in range(200):
        kw = 100 + lfilter([1], [1, -0.8], np.random.default_rng(seed).normal(size=24 * 25))
        found = fit(METHODS["same-as-yesterday"], build(kw, 480_000, 24 * 22))
        held.append(abs((found.kw - kw[24 * 22 :][:3]).sum()) <= found.margin(np.ones(3)))
    assert 0.92 <= np.mean(held) <= 0.99


# Vesterinen and Beneš (2022), table 7: the eligible days of 2022, and their loads.
DAYS = [(2, 16), (2, 17), (2, 18), (2, 21), (2, 22), (2, 23), (2, 24), (2, 25), (2, 28), (3, 4)]
LOADS = [162.46, 129.22, 138.05, 171.09, 173.47, 153.10, 148.18, 162.03, 213.20, 210.46]


def table_7(midnights=None):
    first = GRID.slot(datetime(2022, 2, 16, tzinfo=UTC))
    kw, activated = np.full((23, 24), 500.0), np.zeros((23, 24), bool)
    activated[13:16, 12] = True
    for number, ((month, day), load) in enumerate(zip(DAYS, LOADS, strict=True)):
        row = (date(2022, month, day) - date(2022, 2, 16)).days
        kw[row] = load
        kw[row, 0] = midnights[number] if midnights else load
    return build(kw.ravel(), first, 19 * 24, activated=activated.ravel()).causal()


def estimate(name, case):
    return METHODS[name].estimate(case, np.array([case.origin]))[-1]


@pytest.mark.parametrize(
    ("name", "chosen"),
    [
        ("high-5-of-10", [0, 3, 4, 8, 9]),
        ("low-5-of-10", [1, 2, 5, 6, 7]),
        ("mid-4-of-6", [4, 5, 7, 9]),
    ],
)
def test_table_7_days_are_chosen_without_weekends_and_activations(name, chosen):
    assert estimate(name, table_7()) == approx(np.mean([LOADS[n] for n in chosen]))


def test_table_8_averages_the_chosen_days_slot_by_slot():
    midnights = [2.67, 9, 9, 1.09, 1.46, 9, 9, 9, 2.61, 0.93]
    assert estimate("high-5-of-10", table_7(midnights))[0] == approx(1.75, abs=0.005)


def adjusted(name, expected, actual, baseline):
    rows = (np.array([values], float) for values in (baseline, expected, actual))
    return METHODS[name].estimate.adjustment.apply(*rows, usual=2.0)[0]


def test_table_10_adjusts_by_the_second_and_third_interval_before():
    name = "high-5-of-10-multiplicative"
    assert METHODS[name].estimate.adjustment.offsets(4).tolist() == [-3, -2]
    assert adjusted(name, [2.23, 1.47], [1.65, 1.39], [1, 2.33]) == approx([0.82, 1.91], abs=0.005)
    assert adjusted(name, [2.10, 2.32], [1.08, 1.99], [1, 1.83]) == approx([0.69, 1.27], abs=0.005)


@pytest.mark.parametrize(
    ("name", "expected", "actual", "result"),
    [
        ("mid-4-of-6-multiplicative", 2.0, 2.08, 4.0),
        ("mid-4-of-6-additive", 2.0, 3.0, 5.0),
        ("mid-4-of-6-multiplicative", 0.01, 1.01, 5.0),
        ("mid-4-of-6-multiplicative", -1.0, -2.0, 3.0),
        ("caiso", 2.0, 3.0, 4.8),
        ("nyiso-adjusted", 2.0, 1.0, 3.2),
        ("pjm", 2.0, 12.0, 14.0),
        ("ceps", 2.0, 2.08, 4.16),
    ],
)
def test_dead_bands_caps_and_baselines_near_zero(name, expected, actual, result):
    assert adjusted(name, [expected], [actual], [4.0]) == approx([result])


def test_presets_choose_their_days():
    case = replace(table_7(), kw=np.where(np.arange(23 * 24) // 24 == 18, np.nan, table_7().kw))
    assert estimate("gb-dfs", case) == approx(np.mean(LOADS))
    assert estimate("caiso", case) == approx(np.mean(LOADS))
    assert estimate("pjm", case) == approx(np.mean([153.10, 162.03, 213.20, 210.46]))
    # 28 February is the eve of an activation.
    assert estimate("nyiso", case) == approx(np.mean([162.46, 171.09, 173.47, 162.03, 210.46]))
    assert x_of_y.rule_named("high-6-of-5") is None


def test_moving_average_and_smoothing_follow_their_recursions():
    average, smoothed = np.mean(LOADS[:5]), LOADS[0]
    for load in LOADS[5:]:
        average = 0.9 * average + 0.1 * load
    for load in LOADS[1:]:
        smoothed += 2 / 11 * (load - smoothed)
    assert estimate("moving-average", table_7()) == approx(average)
    assert estimate("exponential-smoothing", table_7()) == approx(smoothed)


def test_yesterday_similar_day_and_interpolation_by_arithmetic():
    case = build(np.arange(24 * 40.0), 480_000, 24 * 35)
    steps = 24 * 35 + np.arange(3)
    assert estimate("same-as-yesterday", case) == approx(steps - 24)
    assert estimate("similar-day", case) == approx(steps - 168 * 2.5)
    assert estimate("m1", case) == approx(steps)


@pytest.mark.parametrize(
    ("name", "curve"), [("linear-regression", 0), ("quadratic-regression", 0.1)]
)
def test_regressions_recover_a_dependence_on_temperature(name, curve):
    warmth = np.random.default_rng(0).uniform(-10, 10, 24 * 40)
    kw = 100 - 3 * warmth + curve * warmth**2
    case = build(kw, 480_000, 24 * 35, temperature_c=warmth)
    assert estimate(name, case) == approx(kw[24 * 35 :][:3], abs=0.2)


def test_the_control_group_tells_a_common_dip_from_a_response():
    pool = (
        Plain(homes=40)
        .change(at(12, 17), at(12, 18), -0.3)
        .change(at(12, 17), at(12, 18), -0.2, slice(20))
    )
    pool.members[20:] = [Membership(name, "others") for name in pool.names[20:]]
    one = pool.verify(
        asked(), baseline="control-group", control_pool="others", alternatives=["online"]
    )
    assert one.response_kwh.value == approx(4, abs=0.8)
    assert one.alternatives[0].response_kwh.value == approx(10, abs=0.8)


def test_controls_that_were_activated_themselves_give_no_baseline():
    pool = Plain(homes=40)
    pool.members[20:] = [Membership(name, "others") for name in pool.names[20:]]
    results = pool.verify(
        asked(),
        asked("b", pool="others"),
        pools={"p": {"baseline": "control-group", "control_pool": "others"}},
    )
    assert "baseline_unavailable" in results["a"].flags
