"""Activations and requests are admitted in one place, and an id belongs to one pool at a time."""

from collections import Counter
from decimal import Decimal

import pytest
from msgspec.structs import replace

from flexwatch import (
    Activation,
    Bounds,
    Dispatch,
    HouseholdShare,
    Membership,
    Reading,
    Rejection,
    Replay,
    Request,
    Settlement,
    Verification,
)
from operators.core.routing import Routed
from schemas.internal import Admitted, Withdrawal, Withdrawn
from tests.support.installation import Installation
from tests.support.pools import Plain, asked, at, of

BOUNDS = [Bounds("h10", "q", at(20), at(21), 0.0, 2.0, 0.1, 0.1)]


def two_pools(days=16, **settings):
    """Ten homes each. Those of `p` cut 2 kW and those of `q` 1 kW; `a` asks `p`, and is final."""
    pool = Plain(days=days, minutes=60, level=4.0)
    pool.change(at(12, 17), at(12, 18), -1.0).change(at(12, 17), at(12, 18), -1.0, slice(10))
    pool.members[10:] = [Membership(name, "q") for name in pool.names[10:]]
    site = Installation(pool, **{"price_per_kwh": 1.0, "purge_after_seconds": 0} | settings)
    site.send(asked(kw=19), *BOUNDS)
    site.read_until(16)
    site.send()
    assert site.settled["a"].amount == 19
    return site


@pytest.mark.parametrize(
    ("message", "code"),
    [
        (asked(day=12 - 365, kw=19, revision=1), "too_old"),
        (asked(day=12 - 365, pool="q", revision=1), "too_old"),
        (asked(pool="q"), "conflict"),
        (asked(baseline="guess", revision=1), "invalid"),
        (asked(baseline="control-group", revision=1), "invalid"),
        (Request("a", "q", at(20), at(20, 1), 1.0), "conflict"),
        (Request("a", "p", at(20), at(20, 1), 1.0), "conflict"),
        (Request("r", "q", at(20), at(20, 1), 9.0), "beyond_pool"),
        (Reading("stranger", at(-400), 1.0), "too_old"),
    ],
)
def test_a_rejected_message_leaves_no_trace(message, code):
    site = two_pools()
    before = site.snapshot()
    [rejection] = site.send(message)
    assert (rejection.code, site.snapshot() == before) == (code, True)


def test_an_amendment_after_a_rejected_one_may_use_its_revision():
    site = two_pools()
    site.send(asked(day=12 - 365, revision=5))
    site.send(asked(kw=10, revision=1))
    assert site.settled["a"].amount == 10


def test_a_higher_revision_moves_an_activation_and_withdraws_what_was_issued():
    site = two_pools()
    outputs = site.send(asked(pool="q", kw=9, revision=1))
    records = [(one.pool, one.revision, one.status, one.flags) for one in of(Verification, outputs)]
    assert records == [("p", 2, "cancelled", ("moved",)), ("q", 3, "final", ())]
    changes = [(one.pool, one.amount_change) for one in of(Settlement, outputs)]
    assert changes == [("p", -19), ("q", 9)]
    paid = Counter()
    for share in of(HouseholdShare, outputs):
        paid[share.pool, share.revision, share.of] += share.amount
    assert dict(paid) == {("p", 2, 10): 0, ("q", 3, 10): 9}
    assert site.intervals["p", at(12, 17)].activation is None
    site.check_intervals()
    assert site.send(asked(kw=19)) == site.restart() == []


@pytest.mark.parametrize("together", [True, False])
@pytest.mark.parametrize("pools", ["qp", "qrp", "qpq", "rq"])
def test_any_chain_of_moves_ends_in_the_last_pool_and_repeats_no_revision(pools, together):
    site = two_pools()
    moves = [asked(pool=pool, kw=9, revision=number) for number, pool in enumerate(pools, 1)]
    for batch in [moves] if together else zip(moves):
        site.send(*batch)
        site.restart()
    site.check_revisions()
    assert (site.settled["a"].pool, site.settled["a"].amount) == (pools[-1], 9)
    balance = Counter()
    for settlement in of(Settlement, site.outputs):
        balance[settlement.pool] += settlement.amount_change
    assert +balance == {pools[-1]: 9} and not -balance


def test_messages_that_a_crash_repeats_do_not_undo_a_move():
    site, sent = two_pools(), []
    route = site.pipeline.route

    def recording(outgoing):
        outgoing = list(outgoing)
        kinds = Admitted | Withdrawal | Withdrawn
        sent.extend(
            one for one in outgoing if isinstance(one, Routed) and isinstance(one.message, kinds)
        )
        route(outgoing)

    site.pipeline.route = recording
    site.send(asked(kw=18, revision=1))
    site.send(asked(pool="q", kw=9, revision=2))
    site.restart()
    site.pipeline.route(sent)
    assert of(Verification, site.send()) == []


def test_a_result_waits_until_every_shard_has_its_amendment():
    site, held = two_pools(), []
    route = site.pipeline.route

    def delaying(outgoing):
        for one in outgoing:
            slow = isinstance(one, Routed) and (one.stage, one.partition) == ("ledger", 1)
            if slow and isinstance(one.message, Admitted):
                held.append(one)
            else:
                route([one])

    site.pipeline.route = delaying
    assert of(Verification, site.send(asked(households=("h00", "h04"), revision=1))) == []
    route(held)
    assert [one.households for one in of(Verification, site.send())] == [2]


def test_a_move_before_any_result_leaves_nothing_to_withdraw():
    pool = Plain(minutes=60)
    site = Installation(pool)
    site.pipeline.send([asked(pool="typo"), asked(revision=1), *site.waiting])
    run = Replay.of(site.pipeline.settings, site.pipeline.finish())
    assert [(one.pool, one.revision, one.status) for one in run.verifications] == [
        ("p", 1, "final")
    ]


@pytest.mark.parametrize(("pool", "code"), [("p", "too_old"), ("q", "conflict")])
@pytest.mark.parametrize("revision", [None, 7])
def test_an_id_stays_taken_after_it_has_expired(pool, code, revision):
    site = two_pools(days=50, history_days=12, horizon_days=5)
    site.read_until(50)
    site.restart()
    assert "a" not in site.pipeline.facts()["p"].activations
    outputs = site.send(asked(day=48, pool=pool, revision=revision))
    assert [(type(one), one.code) for one in outputs] == [(Rejection, code)]
    assert site.settled["a"].amount == Decimal(19)


def test_of_two_requests_with_one_id_only_the_first_is_dispatched():
    site = two_pools()
    first = Request("r", "q", at(20), at(20, 1), 1.0)
    outputs = site.send(first, replace(first, kw=2.0), first)
    assert [one.kw for one in of(Dispatch, outputs)] == [1]
    assert [one.code for one in of(Rejection, outputs)] == ["conflict"]


def test_a_dispatched_request_holds_its_id_against_other_pools():
    site = two_pools()
    site.send(Request("r", "q", at(20), at(20, 1), 1.0))
    [rejection] = site.send(Activation("r", "p", at(20), at(20, 1), "reduce"))
    assert rejection.code == "conflict"


def test_a_request_for_a_closed_time_is_not_dispatched():
    site = two_pools()
    site.send(Bounds("h10", "q", at(-100), at(-99), 0.0, 2.0, 0.1, 0.1))
    [rejection] = site.send(Request("r", "q", at(-100), at(-100, 1), 1.0))
    assert rejection.code == "too_old"
