"""Each fault that the simulator can switch on, against the simulator's truth."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from flexwatch import Detection, PoolInterval, Reading, Rejection, Replay, Verification, simulate
from tests.support.pools import (
    SMALL,
    Plain,
    asked,
    at,
    holds,
    of,
    run,
    simulated,
    stream,
    unnumbered,
)

FAILED = "north-failed"


@pytest.fixture(scope="module")
def clean():
    return run(simulated()).standing


def streamed(*faults, **settings):
    pipeline, outputs = stream(simulated(*faults), **settings)
    return Replay.of(pipeline.settings, outputs)


@pytest.mark.parametrize("fault", ["late", "duplicates", "cut-short", "late-activations", "clocks"])
def test_timing_changes_no_result(fault, clean):
    result = streamed(fault, materiality_kwh=0)
    assert unnumbered(result.standing) == unnumbered(clean)
    for name, one in result.standing.items():
        assert holds(one.response_kwh, simulated().truth[name].response_kwh)


@pytest.mark.parametrize("fault", ["duplicates", "clocks"])
def test_repeats_and_stray_clocks_give_no_revision(fault):
    statuses = [one.status for one in streamed(fault).verifications if one.activation == FAILED]
    assert statuses == ["provisional", "final"]


@pytest.mark.parametrize("fault", ["corrections", "estimates"])
def test_putting_many_readings_right_gives_one_revision(fault, clean):
    result = streamed(fault)
    revisions = [
        (one.revision, one.status) for one in result.verifications if one.activation == FAILED
    ]
    assert revisions == [(1, "provisional"), (2, "final"), (3, "final")]
    assert result.standing[FAILED].response_kwh == clean[FAILED].response_kwh


@pytest.mark.parametrize("fault", ["zeros", "scale", "flat"])
def test_a_fault_that_mimics_delivery_is_raised_and_never_paid(fault):
    result = streamed(fault, every_hours=1, price_per_kwh=1)
    assert simulated().truth[FAILED].response_kwh == 0
    for one in result.verifications:
        assert (one.responded, one.verdict, one.response_kwh) == (False, "insufficient_data", None)
        assert "data_fault" in one.flags
    assert {one.amount for one in result.settlements} == {0}
    raised = {one.activation for one in result.detections if one.kind == "data_fault"}
    assert FAILED in raised


def test_silent_meters_are_estimated_and_widen_the_interval(clean):
    for name, one in run(simulated("silent")).standing.items():
        assert (one.coverage, one.flags) == (0.75, ("silent_meters",))
        assert holds(one.response_kwh, simulated().truth[name].response_kwh)
        assert np.ptp([one.response_kwh.low, one.response_kwh.high]) > np.ptp(
            [clean[name].response_kwh.low, clean[name].response_kwh.high]
        )


def test_too_few_meters_give_no_verdict():
    for one in run(simulated("outage")).standing.values():
        assert one.verdict == "insufficient_data"
        assert "low_coverage" in one.flags


def test_a_spike_is_set_aside_and_flagged():
    for name, one in run(simulated("spike")).standing.items():
        assert one.flags == ("spike_set_aside",)
        assert holds(one.response_kwh, simulated().truth[name].response_kwh)


def test_a_cancelled_activation_has_no_verdict():
    standing = streamed("cancelled").standing
    assert [(one.status, one.verdict) for one in standing.values()] == [("cancelled", None)] * 3


def test_homes_that_leave_at_the_start_are_no_response():
    one = run(simulated("churn")).standing[FAILED]
    assert (one.households, one.responded) == (40, False)
    assert holds(one.response_kwh, 0)


def test_one_large_silent_meter_is_estimated_from_its_own_history():
    pool = Plain(seed=1)
    pool.kw[:, 0] *= 50
    one = pool.change(at(12, 17), at(12, 18), np.nan, 0).verify(asked())
    assert not one.responded
    assert one.response_kwh.value == approx(0, abs=5)


@pytest.mark.parametrize("factor", [0.001, 0.1, 0.25, 0.5, 4, 1000])
@pytest.mark.parametrize(("first", "stop"), [(0, 72), (16, 72), (17, 72), (17, 20), (-30, 72)])
def test_a_wrong_factor_is_a_fault_wherever_it_begins(factor, first, stop):
    pool = Plain(minutes=30)
    pool.kw[pool.rows(at(12, first), at(12, stop))] *= factor
    one = pool.verify(asked(direction="reduce" if factor < 1 else "increase"))
    assert not one.responded
    assert "data_fault" in one.flags


@pytest.mark.parametrize("seed", [1, 4, 5])
def test_a_halving_that_begins_before_the_command_is_a_fault_among_thermostats(seed):
    feed = simulate(replace(SMALL, seed=seed, faults=["scale"]))
    assert {one.verdict for one in run(feed).standing.values()} == {"insufficient_data"}


def test_zeros_on_top_of_a_real_response_are_a_fault():
    feed = simulate(replace(SMALL, homes=40, seed=2, faults=["zeros"]))
    assert "fault_zeros" in run(feed).standing["north-delivered"].flags


def held(first, stop, kw=0.0, homes=slice(10)):
    pool = Plain()
    pool.kw[pool.rows(at(12, first), at(12, stop)), homes] = kw
    return pool


@pytest.mark.parametrize(
    ("pool", "kind", "seen"),
    [
        (held(16, 18), "zeros", "10 of 20 meters read exactly zero, as they seldom do, beginning"),
        (held(17.5, 18), "zeros", "beginning well after the start"),
        (held(17, 19), "zeros", "and went on after the end"),
        (held(17, 18).change(at(12, 18), at(12, 18.25), 6.0, slice(10)), "zeros", "made up 1"),
        (held(17, 18, 0.8), "flat_line", "at a level that no device holds"),
        (held(17, 19, -2.0), "flat_line", "and went on after the end"),
    ],
)
def test_a_fault_says_what_was_seen(pool, kind, seen):
    result = run(pool.feed(asked()))
    [fault] = result.standing["a"].faults
    assert (fault.kind, seen in fault.seen) == (kind, True)
    assert result.standing["a"].verdict == "insufficient_data"
    assert all(one.seen for one in result.detections if one.kind == "data_fault")


@pytest.mark.parametrize(("zeros", "verdict"), [(10, "delivered"), (20, "insufficient_data")])
def test_zeros_among_homes_that_were_not_asked_are_a_fault(zeros, verdict):
    pool = held(17, 18, homes=slice(zeros))
    assert pool.verify(asked(households=tuple(pool.names[:10]))).verdict == verdict


@pytest.mark.parametrize("pool", [held(17, 19), held(17, 18, 0.8)])
def test_the_tests_of_zeros_and_flat_lines_can_be_turned_off(pool):
    one = pool.verify(asked(), scale_fault_below=0)
    assert (one.verdict, one.faults) == ("delivered", ())


@pytest.mark.parametrize("stray_zero", [False, True])
def test_an_export_that_the_hub_only_estimated_is_no_cap(stray_zero):
    pool = held(17, 18, -2.0)
    if stray_zero:
        pool.kw[pool.rows(at(12, 17), at(12, 17.25)), 19] = 0
    feed = pool.feed(asked())
    feed = replace(feed, readings=feed.readings.assign(estimated=feed.readings["kwh"] < 0))
    assert "fault_flat_line" in run(feed, shards=1, min_coverage=0.1).standing["a"].flags


def test_a_fault_in_the_history_is_not_learnt():
    pool = Plain(seed=1)
    pool.kw[pool.rows(at(10), at(12))] *= 4
    one = pool.verify(asked())
    assert one.flags == ()
    assert one.response_kwh.value == approx(0, abs=0.6)


def test_heaters_that_often_read_zero_can_respond_with_zeros():
    pool = Plain()
    pool.kw *= np.random.default_rng(0).random(pool.kw.shape) < 0.7
    pool.kw[pool.rows(at(12, 17), at(12, 18))] = 0
    one = pool.verify(asked())
    assert (one.verdict, one.flags) == ("delivered", ())


def test_a_response_that_turns_homes_to_export_is_valid():
    one = Plain().change(at(12, 17), at(12, 18), -5.0).verify(asked())
    assert one.flags == ()
    assert one.response_kwh.value == approx(100, abs=1)


def test_stray_stamps_move_no_clock_and_take_no_room():
    sizes = {}
    for faults in ((), ("clocks",)):
        pipeline, outputs = stream(simulated(*faults), every_hours=24)
        sizes[faults] = sum(
            len(value) for table in pipeline.tables.values() for value in table.values()
        )
    last = simulated().grid.start(int(simulated().readings["slot"].max()))
    assert max(one.start for one in of(PoolInterval, outputs)) == last
    assert {one.code for one in of(Rejection, outputs)} == {"too_old", "in_the_future"}
    assert sizes["clocks",] < 1.03 * sizes[()]


def test_a_reading_beyond_the_horizon_is_rejected_by_name():
    pipeline, _ = stream(Plain().feed(asked(day=9)), every_hours=48, horizon_days=4)
    pipeline.send(
        [Reading("h01", at(9, 17), 0.0, revision=1), Reading("h02", at(12), 0.4, revision=1)]
    )
    outputs = pipeline.poll()
    [rejected] = of(Rejection, outputs)
    assert (rejected.code, '"h01"' in rejected.original) == ("too_old", True)
    assert [one.start for one in of(PoolInterval, outputs)] == [at(12)]
    assert not of(Verification | Detection, outputs)
