"""Every activation has a state that says what it waits for, and every pool a status."""

from datetime import timedelta

import numpy as np
import pytest
from msgspec.structs import replace
from pytest import approx

from flexwatch import ActivationState, Membership, PoolStatus, Reading, Verification
from operators.pools.verdicts import results
from tests.support.installation import Installation
from tests.support.pools import Plain, asked, at, of


def site(pool=None, now=None, **settings):
    """Its wall clock stands at `now`, by default long after all its readings."""
    return Installation(pool or Plain().change(at(12, 17), at(12, 18), -1.0), now, **settings)


def step(made, name="a"):
    return made.states[name].state, made.states[name].waiting_for


def test_an_activation_goes_from_scheduled_to_final_and_says_what_it_waits_for():
    made = site(now=at(12, 16))
    made.read_until(12, 16)
    made.send(asked(kw=20))
    assert (*step(made), made.states["a"].due) == ("scheduled", "start", at(12, 20))
    seen = []
    for hour, now in ((16, 17.1), (17.5, 17.5), (19, 19), (20, 20), (20, 69), (68, 69)):
        made.now = at(12, now)
        made.read_until(12, hour)
        seen.append(step(made))
    assert seen == [
        ("scheduled", "readings"),
        ("running", "readings"),
        ("rebound", "readings"),
        ("provisional", "corrections"),
        ("provisional", "readings"),
        ("final", None),
    ]
    assert made.states["a"].revision == made.standing["a"].revision == 2


def test_a_running_state_has_its_own_homes_change_beside_their_promise():
    pool = Plain().change(at(12, 17), at(12, 18), -1.0, slice(8))
    made = site(pool)
    made.send(asked(kw=10, households=tuple(pool.names[:8])))
    made.read_until(12, 17.5)
    state = made.states["a"]
    assert (state.households, state.promised_kw) == (8, 10)
    assert state.delivered_kw == approx(8, abs=0.6)
    assert [one.measured_kw is not None for one in state.intervals] == [True] * 2 + [False] * 10


def test_a_partly_live_pool_is_shown_against_that_share_of_the_promise():
    pool = Plain().change(at(12, 17), at(12, 18), -1.0).change(at(12), at(15), np.nan, slice(12))
    made = site(pool)
    made.send(asked(kw=20))
    made.read_until(12, 17.5)
    state = made.states["a"]
    assert (state.state, state.live_share, state.promised_kw) == ("running", 0.4, 8)
    assert state.delivered_kw == approx(8, abs=0.6)
    made.read_until(12, 21)
    assert step(made) == ("ended", "readings")


def test_a_mistyped_pool_is_named_until_the_activation_is_moved_or_the_pool_enrolled():
    made = site()
    made.read_until(12, 12)
    made.send(asked(pool="q"), asked("b", pool="r"), asked("c", pool="s"))
    assert {step(made, name) for name in "abc"} == {("scheduled", "unknown_pool")}
    assert made.pools.keys() == {"p"}
    made.send(asked(revision=1), Membership("new", "r"), asked("c", pool="s", cancelled=True))
    assert (made.states["a"].pool, *step(made)) == ("p", "scheduled", "readings")
    assert (step(made, "b"), step(made, "c")) == (("scheduled", "readings"), ("cancelled", None))
    assert made.pools["r"] == PoolStatus(pool="r", households=1)


def test_a_result_that_is_moved_to_a_later_time_is_scheduled_again():
    made = site()
    made.send(asked())
    made.read_until(13)
    made.send(asked(day=14, revision=1))
    assert step(made) == ("scheduled", "readings")


def test_a_state_follows_its_verification_and_is_not_repeated_by_a_restart():
    made = site()
    made.send(asked(), asked("running", day=14))
    order = []
    made.pipeline.on_status = lambda one: order.append((one, list(made.pipeline._outputs)))
    made.read_until(14, 17.5)
    [before] = [out for one, out in order if getattr(one, "state", "") == "provisional"]
    assert [one.activation for one in of(Verification, before)] == ["a"]
    made.statuses.clear()
    made.restart()
    assert of(ActivationState, made.statuses) == []
    assert made.pipeline.pools[1].pools["p"].states.open.keys() == {"a", "running"}


def test_a_pools_status_names_its_silent_and_its_rejected_meters():
    made = site(Plain(homes=30).change(at(3), at(4), np.nan, slice(12)), now=at(5))
    made.read_until(3, 6)
    made.pipeline.send_json("readings", [b'{"household": "h20", "kwh": "much"}', b"{}"])
    made.send(Reading("h21", at(3, 0.1), 1.0), Reading("stranger", at(3, 0.1), 1.0))
    status = made.pools["p"]
    assert (status.clock, status.households, status.coverage) == (at(3, 6), 30, 0.6)
    assert (status.silent_meters, status.silent) == (12, tuple(f"h{n:02}" for n in range(10)))
    assert [(one.household, one.code) for one in status.rejected] == [
        ("h20", "invalid"),
        ("h21", "off_grid"),
    ]
    made.now += timedelta(hours=25)
    made.read_until(4, 1)
    healthy = PoolStatus(pool="p", clock=at(4, 1), households=30, coverage=1.0)
    assert made.pools["p"] == healthy


@pytest.mark.holds
def test_a_pool_that_is_held_back_says_why_and_then_that_it_no_longer_is(monkeypatch):
    made = site()
    made.send(asked())
    made.read_until(12)
    before = made.pools["p"]
    with monkeypatch.context() as broken:
        broken.setattr(results, "verify", lambda *_: 1 / 0)
        made.read_until(13)
        assert made.pools["p"].held == "ZeroDivisionError('division by zero')"
    made.restart()
    assert made.pools["p"] == replace(before, clock=at(13))
