"""From bounds and a request to dispatches, and to a verdict on the homes that were asked."""

from collections import Counter
from datetime import timedelta

import numpy as np
import pytest
from msgspec.msgpack import encode
from msgspec.structs import replace
from pytest import approx

from flexwatch import (
    Activation,
    Bounds,
    Dispatch,
    Erasure,
    HouseholdShare,
    Order,
    Pipeline,
    Reading,
    Rejection,
    Request,
    Scenario,
    Settings,
    simulate,
)
from flexwatch.jobs.evidence import export
from operators.admission import decisions
from operators.core.routing import Routed
from operators.pools.requests import bounds, dispatcher
from schemas import limits
from schemas.internal import Decision, Proposal
from schemas.outputs import Source
from tests.support.installation import Installation
from tests.support.pools import Plain, asked, at, everything, holds, of
from tests.support.processes import until
from tests.support.tables import keys_with


def offered(household, hour, max_kw, hours=1):
    return Bounds(household, "p", at(1, hour), at(1, hour + hours), -1.0, max_kw, 0.1, 0.1)


def test_a_request_uses_the_homes_that_cover_it_and_is_decided_once():
    pipeline = Pipeline()
    request = Request("r", "p", at(1, 17), at(1, 19), 4.0, "proportional")
    pipeline.send(
        [offered("a", 17, 9), offered("a", 18, 2), offered("b", 0, 1, 24), offered("c", 17, 9)]
    )
    pipeline.send([offered("b", 0, 6, 24), Request("big", "p", at(1, 17), at(1, 19), 9.0), request])
    outputs = pipeline.poll()
    assert {one.household: one.kw for one in of(Dispatch, outputs)} == approx({"a": 1, "b": 3})
    assert [(one.code, "-2 to 8 kW" in one.reason) for one in of(Rejection, outputs)] == [
        ("beyond_pool", True)
    ]
    assert pipeline.facts()["p"].activations["r"].households == ("a", "b")
    pipeline = Pipeline(pipeline.settings, pipeline.tables)
    pipeline.send([offered("b", 0, 3, 24), request])
    assert pipeline.poll() == []


def answer(pipeline, *messages):
    """The kW by request and home, and the reasons of the rejections."""
    pipeline.send(messages)
    outputs = pipeline.poll()
    parts = {(one.request, one.household): one.kw for one in of(Dispatch, outputs)}
    return parts, [one.reason for one in of(Rejection, outputs)]


def wanted(name, kw, hour=17, hours=1, pool="p", **more):
    return Request(name, pool, at(1, hour), at(1, hour + hours), kw, "cost", **more)


def two_homes():
    """Each has 1 kW, and a is the cheaper."""
    pipeline = Pipeline()
    pipeline.send([offered("a", 0, 1, 24), replace(offered("b", 0, 1, 24), cost_per_kwh=0.2)])
    return pipeline


@pytest.mark.parametrize("restarted", [False, True])
def test_overlapping_requests_go_to_free_homes_and_never_beyond_a_homes_bound(restarted):
    pipeline, first = two_homes(), [wanted("1", 0.6, hours=2)]
    if restarted:
        answer(pipeline, first.pop())
        pipeline = Pipeline(tables=pipeline.tables)
    parts, reasons = answer(pipeline, *first, wanted("2", 0.5), wanted("3", 1), wanted("4", 0.9))
    parts.pop(("1", "a"), None)
    assert parts == approx({("2", "b"): 0.5, ("4", "a"): 0.4, ("4", "b"): 0.5})
    assert reasons == [
        "1 kW is beyond the pool: 0 to 0.9 kW is available, beside what is booked by '1', '2'"
    ]
    assert answer(pipeline, wanted("5", 2, hour=19))[0] == {("5", "a"): 1, ("5", "b"): 1}


def test_bookings_that_follow_each_other_do_not_add_up_and_one_the_other_way_takes_the_home():
    earlier = wanted("1", 0.6), wanted("2", 0.6, hour=18)
    parts, reasons = answer(two_homes(), *earlier, wanted("3", 1.4, hours=2), wanted("4", -0.1))
    assert (parts["3", "a"], parts["3", "b"], len(reasons)) == approx((0.4, 1, 1))


def test_a_request_that_is_cancelled_or_not_admitted_frees_its_homes():
    pipeline = two_homes()
    parts, reasons = answer(pipeline, asked("taken", pool="q"), wanted("taken", 2), wanted("1", 2))
    assert (sum(parts.values()), ["is taken" in one for one in reasons]) == (2, [True])
    answer(pipeline, asked("1", day=1, cancelled=True, revision=1))
    assert sum(answer(pipeline, wanted("2", 2))[0].values()) == 2


def test_each_direction_has_its_own_cost():
    pipeline = two_homes()
    pipeline.send([replace(offered("b", 0, 1, 24), reduce_cost_per_kwh=1, increase_cost_per_kwh=0)])
    parts, _ = answer(pipeline, wanted("less", 1), wanted("more", -1, hour=3))
    assert parts == {("less", "a"): 1, ("more", "b"): -1}


def test_bounds_are_written_once_and_those_that_are_replaced_do_not_pile_up(monkeypatch):
    monkeypatch.setattr(bounds, "_CHUNK", 200)
    written = []

    class Counting(dict):
        def __setitem__(self, key, value):
            written.append(len(value))
            super().__setitem__(key, value)

    pipeline = Pipeline(Settings(shards=1), {("pools", 0): (table := Counting())})
    for kw in range(1, 9):
        for first in range(0, 4000, 200):
            pipeline.send(offered(f"h{n}", 17, kw) for n in range(first, first + 200))
        if kw == 1:
            once = sum(map(len, table.values()))
            assert sum(written) < 1.2 * once
    assert sum(map(len, table.values())) < 3.5 * once
    assert "to 32000 kW is available" in answer(pipeline, wanted("r", 1e6))[1][0]


def test_with_nothing_learnt_a_gradual_release_allows_for_all_energy_to_come_back():
    pipeline = Pipeline()
    pipeline.send([*(offered(f"h{n}", 17, 1) for n in range(100)), wanted("r", 80, rebound_kw=30)])
    sent = of(Dispatch, pipeline.poll())
    moments = [at(1, 18 + n / 4) for n in range(12)]

    def rebound_kw(one, now):
        return (
            -one.kw
            if now < one.release_at
            else one.kw * (now - one.release_at < timedelta(hours=1))
        )

    peak = max(sum(rebound_kw(one, now) for one in sent) for now in moments)
    assert 20 < peak == approx(sent[0].rebound_peak_kw) and peak <= 30
    made = pipeline.facts()["p"].activations["r"]
    held = (max(one.release_at for one in sent) - made.end).seconds // 60
    assert (made.rebound_kw, made.rebound_minutes) == (30, 120 + held)
    assert (
        "booked by 'r'" in answer(pipeline, offered("h0", 18, 1), wanted("next", 1, hour=18))[1][0]
    )


def test_a_gradual_release_by_the_learnt_rebound_keeps_the_limit_and_teaches_no_shape():
    pool = Plain(homes=20, days=18)
    for day in (9, 10):
        pool.change(at(day, 17), at(day, 18), -1.0).change(at(day, 18), at(day, 18.25), 3.0)
    site = Installation(pool)
    site.send(asked("a9", 9), asked("a10", 10))
    site.read_until(14)
    span = at(14, 17), at(14, 18)
    own = [Bounds(name, "p", *span, 0, 1, 0.1, 0) for name in pool.names]
    sent = of(Dispatch, site.send(*own, Request("r", "p", *span, 20, rebound_kw=15)))
    for one in sent:
        home, back = pool.names.index(one.household), one.release_at + timedelta(minutes=15)
        pool.change(one.start, one.release_at, -1.0, home).change(one.release_at, back, 3.0, home)
    assert len({one.release_at for one in sent}) > 1
    site.send(*(one for one in everything(pool.feed()) if getattr(one, "start", at(0)) >= at(14)))
    record = site.standing["r"]
    assert (record.status, record.verdict, record.flags) == ("final", "delivered", ())
    assert 10 < record.rebound_peak_kw < 16
    span = at(19, 17), at(19, 18)
    own = [replace(one, start=span[0], end=span[1]) for one in own]
    again = of(Dispatch, site.send(*own, Request("s", "p", *span, 20, rebound_kw=15)))
    assert [one.release_at - one.end for one in again] == [one.release_at - one.end for one in sent]


@pytest.fixture
def large(monkeypatch):
    """Two requests at once, each to more homes than an activation names. Four homes do nothing."""
    monkeypatch.setattr(limits, "MAX_NAMED_HOUSEHOLDS", 3)
    monkeypatch.setattr(dispatcher, "_HOMES_A_PART", 2)
    monkeypatch.setattr(decisions, "_PARTS_A_ROUND", 1)
    span = at(12, 17), at(12, 18)
    pool = Plain(homes=16, minutes=60).change(*span, -1.0, slice(12))
    site = Installation(pool, price_per_kwh=1)
    site.read_until(12)
    site.pipeline.send(Bounds(name, "p", *span, 0, 1, n, 0) for n, name in enumerate(pool.names))
    site.pipeline.send([Request("r", "p", *span, 7, "cost"), Request("s", "p", *span, 5, "cost")])
    site.send()
    site.restart()
    site.read_until(15)
    return site


def test_too_many_homes_to_name_are_told_once_and_only_they_share_the_money(large):
    told = Counter((one.request, one.household, one.of) for one in of(Dispatch, large.outputs))
    paid = Counter(
        (one.activation, one.household, one.of) for one in of(HouseholdShare, large.outputs)
    )
    names = large.pool.names
    assert (
        told
        == paid
        == Counter([*(("r", n, 7) for n in names[:7]), *(("s", n, 5) for n in names[7:12])])
    )
    responses = {name: one.response_kwh.value for name, one in large.standing.items()}
    assert responses == approx({"r": 7, "s": 5}, abs=0.5)
    assert of(Rejection, large.outputs) == []


def test_a_revision_keeps_those_homes_and_no_other_activation_can_claim_them(large):
    made = large.pipeline.facts()["p"].activations["r"]
    assert (made.households, made.dispatched) == (None, 7)
    outputs = large.send(replace(made, revision=1, price_per_kwh=2), replace(made, id="other"))
    assert [one.reason for one in of(Rejection, outputs)] == [
        "no request 'other' was dispatched to 7 homes"
    ]
    assert (large.standing["r"].households, large.settled["r"].price_per_kwh) == (7, 2)


def test_their_evidence_confirms_and_an_erasure_leaves_no_name(large, tmp_path):
    audit = export(
        "r", large.read_tables, large.pipeline.settings, tmp_path / "r.zip", lambda *_: None
    )
    assert (audit.issued.households, audit.differences) == (7, [])
    large.send(Erasure("h03"))
    assert keys_with(large.pipeline.tables.values(), "h03") == []


def test_a_decision_outlasts_a_restart_between_any_two_of_its_parts(monkeypatch):
    monkeypatch.setattr(decisions, "_PARTS_A_ROUND", 1)
    request, state = wanted("r/1", 3, pool="p/1"), {}
    parts = [Decision(request, [name], [1.0], 0.0, 1.0, of=3) for name in "abc"]
    for part in parts:
        proposal = Proposal(0.0, request, Source(), part, more=part is not parts[-1])
        gathered = decisions.Decisions(state).gathered(proposal)
    assert (gathered, state) == (parts, {})
    decisions.Decisions(state).keep(parts)
    rounds = [list(decisions.Decisions(state).release(asked)) for _ in range(4)]
    assert [one.household for one, *_ in rounds[:3]] == ["a", "b", "c"]
    assert (rounds[2][1:], rounds[3], state) == ([asked("r/1")], [], {})


def test_a_decision_larger_than_any_record_is_dispatched():
    rng, pipeline = np.random.default_rng(0), Pipeline()
    # Ids that do not compress, of 512 bytes each.
    names = ["".join(map(chr, row)) for row in rng.integers(2**16, 2**20, (25_000, 128)).tolist()]
    sizes, route = [], pipeline.route

    def measuring(outgoing):
        outgoing = list(outgoing)
        sizes.extend(len(encode(one.message)) for one in outgoing if isinstance(one, Routed))
        route(outgoing)

    pipeline.route = measuring
    parts, _ = answer(pipeline, *(offered(name, 17, 1) for name in names), wanted("r", 20_000))
    assert len(parts) == len(names) and max(sizes) < limits.MAX_INTERNAL_BYTES / 2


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
