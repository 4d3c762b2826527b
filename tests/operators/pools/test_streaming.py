"""What a pool emits as its readings come in."""

import time
from concurrent.futures import Future
from itertools import count

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from flexwatch import (
    Detection,
    Membership,
    Pipeline,
    PoolInterval,
    Reading,
    Rejection,
    Replay,
    Request,
    Verification,
)
from schemas.codec import StoredFormError
from tests.support.pools import (
    Plain,
    asked,
    at,
    everything,
    of,
    run,
    settings_for,
    stream,
    unnumbered,
)


def kinds(pool, activation):
    return [(one.kind, one.at) for one in run(pool.feed(activation)).detections]


def started(pool, *activations, until, **changes):
    """A pipeline that has had the readings before `until`, and the messages still to come."""
    feed = pool.feed(*activations)
    pipeline, messages = Pipeline(settings_for(feed, **changes)), everything(feed)
    later = [one for one in messages if isinstance(one, Reading) and one.start >= until]
    pipeline.send(messages[: len(messages) - len(later)])
    return pipeline, later


def test_response_and_rebound_are_detected_in_their_intervals():
    pool = Plain().change(at(12, 17.25), at(12, 18), -1.0).change(at(12, 18), at(12, 18.5), 1.0)
    pool.change(at(12, 18.5), at(12, 19), -0.1)
    assert kinds(pool, asked(kw=20)) == [
        ("shortfall", at(12, 17)),
        ("response_started", at(12, 17.25)),
        ("response_ended", at(12, 18)),
        ("rebound_started", at(12, 18)),
        ("rebound_ended", at(12, 18.5)),
    ]


def test_a_rise_later_than_three_intervals_is_no_rebound():
    pool = Plain(seed=1).change(at(12, 19), at(12, 20), 1.0)
    assert kinds(pool, asked()) == []


def test_a_capacity_limit_is_watched():
    assert kinds(Plain(seed=1), asked(limit_kw=25)) == [("limit_exceeded", at(12, 17))]


def test_a_response_is_announced_with_its_first_interval():
    pool = Plain().change(at(12, 17), at(12, 18), -1.0)
    pipeline, _ = started(pool, asked(kw=20), until=at(12, 17.25))
    outputs = pipeline.poll()
    assert [one.kind for one in of(Detection, outputs)] == ["response_started"]
    last = of(PoolInterval, outputs)[-1]
    assert (last.start, last.activation, last.method, last.promised_kw) == (
        at(12, 17),
        "a",
        "online",
        20,
    )
    assert last.delivered_kw == approx(20, abs=1)
    assert not of(Verification, outputs)


class JustTooLate(Future):
    """A fit in another thread, which ends right after it is first asked for."""

    asked = False

    def done(self):
        was_asked, self.asked = self.asked, True
        return was_asked


@pytest.mark.parametrize("late", range(2))
def test_detections_come_before_the_result_whenever_a_fit_ends(monkeypatch, late):
    numbers = count()

    def fit(_, job):
        future = JustTooLate() if next(numbers) == late else Future()
        future.set_result(job())
        return future

    monkeypatch.setattr(Pipeline, "_fit", fit)
    pipeline, _ = started(Plain().change(at(12, 17), at(12, 18), -1.0), asked(kw=20), until=at(15))
    outputs = pipeline.finish() + pipeline.finish()
    order = [type(one) for one in outputs if isinstance(one, Detection | Verification)]
    assert order == [Detection, Detection, Verification]


def test_an_activation_that_comes_after_its_readings_marks_their_intervals():
    pipeline, _ = started(Plain().change(at(12, 17), at(12, 18), -1.0), until=at(13))
    pipeline.poll()
    pipeline.send([asked(kw=20)])
    intervals = of(PoolInterval, pipeline.poll())
    assert [one.phase for one in intervals] == ["response"] * 4 + ["rebound"] * 8
    assert intervals[0].delivered_kw == approx(20, abs=1)


def test_a_change_that_nobody_asked_for_is_an_unscheduled_deviation():
    [found] = run(Plain().change(at(12, 9), at(12, 12), -0.5).feed()).detections
    assert found.kind == "unscheduled_deviation"
    assert at(12, 9) <= found.at < at(12, 10.5)


def test_a_change_of_membership_is_no_deviation():
    pool = Plain()
    pool.members[:8] = [Membership(name, "p", until=at(12, 9)) for name in pool.names[:8]]
    assert run(pool.feed()).detections == []


def test_intervals_carry_sums_rolling_figures_and_an_expected_load():
    pool = Plain()
    intervals = of(PoolInterval, stream(pool.feed(), every_hours=24)[1])
    kw, last = (pool.kw / 4).round(3).sum(axis=1) * 4, intervals[-1]
    assert [one.measured_kw for one in intervals] == approx(kw.tolist())
    rolling = last.mean_1h_kw, last.peak_1h_kw, last.mean_24h_kw, last.peak_24h_kw
    assert rolling == approx(
        (kw[-4:].mean(), kw[-4:].max(), kw[-96:].mean(), kw[-96:].max()), abs=1e-3
    )
    assert intervals[0].baseline_kw is None
    inside = [one.low_kw <= one.measured_kw <= one.high_kw for one in intervals[-7 * 96 :]]
    assert 0.92 < np.mean(inside) < 0.99
    assert last.high_kw - last.low_kw < 2


def test_a_minority_closes_no_interval_and_shows_none_while_the_rest_may_be_on_its_way():
    pipeline, later = started(Plain(), asked(), until=at(12))
    pipeline.poll()
    minority = [one for one in later if one.household < "h08" and one.start < at(13)]
    pipeline.send(minority[:8])
    assert pipeline.poll() == []
    pipeline.send(minority)
    assert not of(Verification, pipeline.poll())


def test_the_clock_gives_up_on_a_majority_that_never_returns():
    pool = Plain(days=18).change(at(12), at(18), np.nan, slice(12))
    [one, *_] = of(Verification, stream(pool.feed(asked()), every_hours=24)[1])
    assert (one.verdict, one.coverage) == ("insufficient_data", 0.4)


@pytest.mark.parametrize(
    ("first", "second", "kwh"),
    [
        ({"revision": 2, "quality": "estimated"}, {"revision": 1}, 1),
        ({}, {"quality": "estimated"}, 1),
        ({"quality": "estimated"}, {}, 2),
        ({}, {}, 2),
        ({"revision": 70_000}, {"revision": 300}, 1),
    ],
)
@pytest.mark.parametrize("together", [True, False])
def test_revision_then_quality_then_order_decide(first, second, kwh, together):
    pipeline = Pipeline()
    pipeline.send([Membership("h", "p"), Reading("h", at(0), 1.0, **first)][: 1 + (not together)])
    pipeline.send(
        [Reading("h", at(0), 1.0, **first)] * together + [Reading("h", at(0), 2.0, **second)]
    )
    assert of(PoolInterval, pipeline.poll())[-1].measured_kw == 4 * kwh


def test_a_two_sided_method_waits_for_the_final_and_says_so():
    feed = Plain().change(at(12, 17), at(12, 18), -1.0).feed(asked())
    _, outputs = stream(feed, baseline="m1", alternatives=["caiso", "m2"])
    first, *_, last = of(Verification, outputs)
    assert (first.status, first.baseline.method, first.flags) == (
        "provisional",
        "online",
        ("fallback_baseline",),
    )
    assert (last.status, last.baseline.method, last.flags) == ("final", "m1", ())
    assert {one.method: one.response_kwh.value for one in last.alternatives} == approx(
        {"caiso": 20, "m2": 20}, abs=1
    )
    assert of(Detection, outputs)[0].method == "online"


def test_only_a_material_change_revises_a_final():
    pool = Plain().change(at(12, 17), at(12, 18), -1.0)
    pipeline, _ = stream(pool.feed(asked()), every_hours=48, materiality_kwh=0.5)
    was = round(float(pool.kw[pool.rows(at(12, 17), at(12, 18)).start, 0]) / 4, 3)
    for change, revisions in ((0.3, 0), (0.6, 1)):
        pipeline.send([Reading("h00", at(12, 17), was + change)])
        assert len(of(Verification, pipeline.poll())) == revisions


def test_a_moved_activation_withdraws_its_result_and_a_lower_revision_is_ignored():
    pipeline, _ = stream(Plain().feed(asked()), every_hours=48)
    pipeline.send([asked(day=20, revision=2), asked(day=11, revision=1)])
    [one] = of(Verification, pipeline.poll())
    assert (one.start, one.status, one.verdict) == (at(20, 17), "provisional", "insufficient_data")


def test_an_id_cannot_move_to_another_pool_without_a_higher_revision():
    pipeline = Pipeline()
    pipeline.send([asked(), asked(pool="q")])
    assert [one.code for one in of(Rejection, pipeline.poll())] == ["conflict"]


def test_state_stops_growing_at_the_retention():
    feed, sizes = Plain(homes=4, days=110, minutes=60).feed(asked()), []
    changes = {"history_days": 10, "horizon_days": 3, "purge_after_seconds": 0}
    pipeline = Pipeline(settings_for(feed, **changes))
    pipeline.send(feed.opening())
    for slot, batch in feed.arrivals():
        pipeline.send(batch)
        if slot % 120 == 0:
            pipeline.poll()
            sizes.append(
                sum(len(value) for table in pipeline.tables.values() for value in table.values())
            )
    assert sizes[-1] < 1.03 * sizes[len(sizes) // 2]
    pipeline.send([asked("late", day=50)])
    assert [one.code for one in of(Rejection, pipeline.poll())] == ["too_old"]


@pytest.mark.parametrize("restarted", [False, True])
def test_a_wall_clock_that_is_put_back_stalls_nothing(monkeypatch, restarted):
    pipeline, later = started(Plain(), asked(), until=at(12))
    with monkeypatch.context() as patch:
        patch.setattr(time, "time", lambda now=time.time: now() + 3600)
        pipeline.poll()
        pipeline.send([Request("r", "p", at(13), at(14), 1.0)])
        pipeline.facts()
    if restarted:
        pipeline = Pipeline(pipeline.settings, pipeline.tables)
    pipeline.send(later)
    outputs = pipeline.poll()
    assert [one.status for one in of(Verification, outputs)] == ["final"]
    assert [one.code for one in of(Rejection, outputs)] == ["beyond_pool"]


def test_state_of_a_later_format_is_refused():
    pipeline, _ = started(Plain(days=1), until=at(1))
    pipeline.poll()
    for table in pipeline.tables.values():
        table.update({key: b"\x04" + value[1:] for key, value in table.items()})
    with pytest.raises(StoredFormError, match="format 4"):
        Pipeline(pipeline.settings, pipeline.tables)


def awkward():
    """A pool with a gap, a leaver, a subset, an amendment and a correction."""
    pool = Plain(homes=6, days=12, minutes=60).change(at(9, 17), at(9, 18), -1.0)
    pool.change(at(9, 17), at(9, 19), np.nan, 1).change(at(4), at(5), np.nan, 2)
    pool.members.append(Membership("h05", "p", until=at(9, 2)))
    subset = asked("b", day=8, hour=6, households=("h00", "h02", "h03"))
    feed = pool.feed(asked(day=9, hours=2), asked(day=9, revision=1), subset)
    return feed, [*everything(feed), Reading("h00", at(9, 17), 0.2, revision=1)]


@pytest.fixture(scope="module")
def expected():
    feed, messages = awkward()
    pipeline = Pipeline(settings_for(feed, shards=1))
    pipeline.send(messages)
    return unnumbered(Replay.of(pipeline.settings, pipeline.finish()).standing)


@settings(max_examples=25)
@given(
    seed=st.integers(0, 2**32),
    shards=st.integers(1, 4),
    batches=st.integers(1, 12),
    disorder=st.sampled_from([30, 500, 1e6]),
)
def test_any_order_batching_repetition_and_restart_ends_the_same(
    expected, seed, shards, batches, disorder
):
    rng, (feed, messages) = np.random.default_rng(seed), awkward()
    picks = np.concatenate([np.arange(len(messages)), rng.integers(0, len(messages), 400)])
    picks = picks[np.argsort(picks + rng.normal(0, disorder, len(picks)))]
    pipeline, outputs = Pipeline(settings_for(feed, shards=shards, materiality_kwh=0)), []
    for part in np.array_split(picks, batches):
        pipeline.send([messages[number] for number in part])
        outputs += pipeline.poll()
        if rng.random() < 0.4:
            pipeline = Pipeline(pipeline.settings, pipeline.tables)
    result = Replay.of(pipeline.settings, outputs + pipeline.poll())
    assert unnumbered(result.standing) == expected
    distinct = set(map(msgspec.json.encode, result.verifications))
    assert len(distinct) == len({(one.activation, one.revision) for one in result.verifications})
