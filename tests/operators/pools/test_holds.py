"""An error that nobody foresaw holds back one pool, which loses nothing by it."""

import re

import pytest
from pytest import approx

from flexwatch import (
    Bounds,
    Dispatch,
    FlexOffer,
    HouseholdShare,
    Membership,
    Rejection,
    Request,
    UnusableError,
    Verification,
)
from operators.admission.admission import Admission
from operators.devices.daily import DailyOffers
from operators.intake.router import Intake
from operators.ledger.reports import PoolReports
from operators.ledger.summing.activations import ShardActivations
from operators.ledger.summing.contributions import ContributionFinder
from operators.pools.intervals.timeline import Timeline
from operators.pools.pool import Pool
from operators.pools.requests import dispatcher
from operators.pools.requests.bounds import BoundsLog
from operators.pools.state.facts import PoolFacts
from operators.pools.verdicts import results
from operators.pools.verdicts.issued import IssuedResults
from tests.support.devices import charges
from tests.support.installation import Installation
from tests.support.pools import Plain, asked, at, of, unnumbered

pytestmark = pytest.mark.holds

# A step of the work, and how to tell from its arguments that it is pool p's.
STEPS = {
    "sums": (PoolReports, "_send_values", lambda _, pool, *rest: pool == "p"),
    "roster": (ShardActivations, "_count", lambda _, activation, shared: activation.pool == "p"),
    "contributions": (ContributionFinder, "answer", lambda _, query: query.pool == "p"),
    "taking": (PoolFacts, "admit", lambda facts, _: facts.pool == "p"),
    "intervals": (Timeline, "_show", lambda timeline, *_, **__: timeline._facts.pool == "p"),
    "verdict": (results, "verify", lambda evidence, *_: evidence.activation.pool == "p"),
    "storing": (IssuedResults, "offer", lambda _, new, *rest: new.pool == "p"),
    "shares": (IssuedResults, "collect", lambda _, part: part.enquiry.pool == "p"),
    "opening": (Pool, "__init__", lambda _, name, *rest: name == "p"),
}


def break_step(monkeypatch, owner, name, applies):
    """It fails after its work, so that there is something to undo."""
    whole = getattr(owner, name)

    def broken(*arguments, **named):
        done = whole(*arguments, **named)
        if applies(*arguments, **named):
            raise ZeroDivisionError("unforeseen")
        return done

    monkeypatch.setattr(owner, name, broken)


def two_pools():
    pool = Plain(homes=12, minutes=60).change(at(12, 17), at(12, 18), -1.0)
    pool.members[6:] = [Membership(name, "q") for name in pool.names[6:]]
    # With one shard, the two share every partition.
    site = Installation(pool, shards=1, price_per_kwh=1)
    site.read_until(12)
    return site


def activated(site):
    site.send(asked(kw=5, households=("h00", "h01", "h02", "h03", "h04")), asked("b", pool="q"))
    site.read_until(13)
    site.read_until(15)


def wait_for_a_try(site):
    for _ in range(8):
        site.send()


def shares(site):
    return {(o.activation, o.household): o.amount for o in of(HouseholdShare, site.outputs)}


@pytest.fixture(scope="module")
def undisturbed():
    site = two_pools()
    activated(site)
    return site


@pytest.mark.parametrize("restarted", [False, True])
@pytest.mark.parametrize("step", STEPS)
def test_one_pool_waits_and_then_ends_as_if_nothing_had_happened(
    undisturbed, monkeypatch, caplog, step, restarted
):
    site = two_pools()
    with monkeypatch.context() as patch:
        break_step(patch, *STEPS[step])
        site.restart()
        activated(site)
        assert list(site.pipeline.held) == ["p"]
        assert caplog.messages[0].startswith("pool 'p' is held back by ZeroDivisionError('unfores")
        assert site.standing["b"] == undisturbed.standing["b"]
        assert {name for name, _ in shares(site)} == {"b"}
        if step not in ("contributions", "shares"):
            assert "a" not in site.standing
    if restarted:
        site.restart()
    wait_for_a_try(site)
    assert site.pipeline.held == {}
    assert unnumbered(site.standing) == unnumbered(undisturbed.standing)
    assert shares(site) == shares(undisturbed)
    assert site.intervals.keys() == undisturbed.intervals.keys()
    assert site.intervals["p", at(12, 17)] == undisturbed.intervals["p", at(12, 17)]
    site.check_revisions()


def test_cancelling_the_activation_at_fault_lets_its_pool_go_on(monkeypatch):
    site = two_pools()
    break_step(
        monkeypatch,
        results,
        "verify",
        lambda evidence, status, *_: evidence.activation.id == "a" and status != "cancelled",
    )
    activated(site)
    site.send(asked(revision=1, cancelled=True), asked("c", day=11))
    wait_for_a_try(site)
    assert site.pipeline.held == {}
    assert (site.standing["a"].status, site.standing["c"].status) == ("cancelled", "final")


def test_a_record_that_cannot_be_taken_is_skipped_by_the_id_in_the_log(monkeypatch, caplog):
    site = two_pools()
    break_step(monkeypatch, BoundsLog, "add", lambda *_: True)
    site.send(Bounds("h00", "p", at(13), at(14), 0, 1, 1, 1))
    activated(site)
    assert "a" not in site.standing
    [record] = re.findall(r'set skip_records = \["(\w+)"\]', caplog.messages[-1])
    [skipped] = of(Rejection, site.restart(skip_records=(record,)))
    assert (skipped.code, record in skipped.reason, "h00" in skipped.original) == ("failed", 1, 1)
    assert site.standing["a"].response_kwh.value == approx(5, abs=0.5)


def test_devices_that_are_held_back_hold_up_no_verdict(monkeypatch):
    site = two_pools()
    with monkeypatch.context() as patch:
        break_step(patch, DailyOffers, "_offer", lambda *_: True)
        site.send(
            *(type(one)(one.household, one.plug_in, one.plug_out, 7, "p") for one in charges())
        )
        activated(site)
        assert (list(site.pipeline.held), of(FlexOffer, site.outputs)) == (["p"], [])
        assert site.standing["a"].status == "final"
    assert [one.device for one in of(FlexOffer, site.restart()) if one.device] == ["car"]


def test_the_end_of_input_names_a_pool_that_is_held_back_and_keeps_the_others(monkeypatch):
    site = two_pools()
    break_step(monkeypatch, *STEPS["verdict"])
    site.pipeline.send([asked(), asked("b", pool="q"), *site.waiting])
    with pytest.raises(UnusableError, match="pool 'p' is held back by ZeroDivisionError"):
        site.pipeline.finish()
    assert [one.activation for one in of(Verification, site.pipeline.poll())] == ["b"]


@pytest.mark.parametrize(
    ("owner", "name", "applies"),
    [
        (Intake, "records", lambda _, batch, now: any(b'"bad"' in raw for *_, raw in batch)),
        (dispatcher, "dispatch", lambda bounds, kw, *_: kw == 0.5),
        (Admission, "_terms", lambda _, entry, new: new.id == "bad"),
    ],
    ids=["intake", "split", "admission"],
)
def test_a_request_that_meets_an_error_is_rejected_alone(monkeypatch, owner, name, applies):
    site = two_pools()
    site.send(Bounds("h00", "p", at(13), at(14), 0, 2, 1, 1))
    break_step(monkeypatch, owner, name, applies)
    sizes = {"first": 1, "bad": 0.5, "last": 1}
    outputs = site.send(*(Request(id, "p", at(13), at(13, 1), kw) for id, kw in sizes.items()))
    [rejected] = of(Rejection, outputs)
    assert (rejected.code, rejected.source.topic) == ("failed", "requests")
    assert "ZeroDivisionError" in rejected.reason and '"bad"' in rejected.original
    assert sorted(one.request for one in of(Dispatch, outputs)) == ["first", "last"]
    assert site.pipeline.held == {}
