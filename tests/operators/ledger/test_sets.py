"""The sums of a set of homes: the same by any route, and no wait for any other pool."""

from functools import cache

import numpy as np
import pytest

from flexwatch import Membership, PoolInterval, Verification
from operators.core.columns import Column
from operators.ledger.summing.history import SetHistory
from tests.support.installation import Installation
from tests.support.pools import Plain, asked, at, of, unnumbered

HOMES = 12
SETS = {"a few": slice(3), "nearly all": slice(HOMES - 2)}


@pytest.fixture
def a_day_a_round(monkeypatch):
    monkeypatch.setattr("operators.ledger.summing.history._CELLS_A_ROUND", 1)


def homes():
    """With gaps, a spike, a late joiner and a leaver."""
    pool = Plain(homes=HOMES, days=16, minutes=60).change(at(12, 17), at(12, 18), -1.0)
    pool.kw[np.random.default_rng(0).random(pool.kw.shape) < 0.02] = np.nan
    pool.change(at(9, 3), at(9, 4), 900.0, 1).change(at(2), at(10), np.nan, HOMES - 1)
    pool.members[2] = Membership("h02", "p", since=at(6, 5))
    pool.members[-2] = Membership(pool.names[-2], "p", until=at(11, 7))
    return pool


def installed(**settings):
    site = Installation(homes(), shards=1, materiality_kwh=0, **settings)
    site.read_until(16)
    return site


def naming(site, kind, **terms):
    return asked(kw=3, households=tuple(site.pool.names[SETS[kind]]), **terms)


def go_rounds(pipeline, count):
    """A minute apart, so that no result waits for its inputs to be still."""
    for _ in range(count):
        pipeline._latest = pipeline.now + 60
        pipeline._flush(pipeline.now)


def sums(site):
    facts = site.pipeline.facts()["p"]
    return facts.sums_of("a", facts.reach("a"))


@cache
def as_a_pool_of_their_own(kind):
    pool = homes()
    pool.members = [Membership(name, "p") for name in pool.names[SETS[kind]]]
    site = Installation(pool, shards=1)
    site.read_until(16)
    site.send(asked(kw=3))
    return sums(site)


@pytest.mark.parametrize("kind", SETS)
def test_a_sets_sums_are_those_that_its_homes_have_as_a_pool(kind, monkeypatch):
    site, read, add = installed(), set(), SetHistory.add
    monkeypatch.setattr(
        SetHistory, "add", lambda *given: (read.update(given[2].rows.tolist()), add(*given))
    )
    site.send(naming(site, kind))
    assert np.array_equal(sums(site), as_a_pool_of_their_own(kind))
    assert sums(site)[Column.SPIKES].sum() == 1
    assert len(read) == 3


@pytest.mark.parametrize("kind", SETS)
@pytest.mark.parametrize("rounds", [1, 9])
@pytest.mark.parametrize("upset", ["restart", "correction", "joiner", "other set"])
def test_whatever_happens_while_a_set_is_summed_its_one_verdict_is_right(
    kind, rounds, upset, request
):
    def happen(site):
        if upset == "restart":
            site.restart()
        elif upset == "correction":
            site.send(*(site.correction(at(7, 17), 3.0, home) for home in (0, HOMES - 2)))
        elif upset == "joiner":
            site.send(Membership("h02", "p", since=at(3)))
        else:
            site.send(asked("b", day=13, kw=1, households=("h01", "h05")))

    plain = installed()
    happen(plain)
    plain.send(naming(plain, kind))
    request.getfixturevalue("a_day_a_round")
    site = installed()
    site.pipeline.send([naming(site, kind)])
    go_rounds(site.pipeline, rounds)
    assert site.pipeline.ledgers[0].busy
    happen(site)
    assert [one.revision for one in of(Verification, site.outputs) if one.activation == "a"] == [1]
    assert unnumbered(site.standing)["a"] == unnumbered(plain.standing)["a"]
    assert np.array_equal(sums(site), sums(plain))


def test_another_pool_has_its_verdict_while_a_set_is_still_summed(a_day_a_round):
    site = installed()
    site.send(*(Membership(name, "q") for name in site.pool.names[5:8]))
    site.pipeline.send([naming(site, "a few"), asked("b", day=11, pool="q")])
    go_rounds(site.pipeline, 4)
    assert [one.activation for one in of(Verification, site.pipeline._take())] == ["b"]
    assert [one.activation for one in of(Verification, site.send())] == ["a"]


def test_intervals_are_not_restated_from_a_set_that_is_half_summed(a_day_a_round):
    site = installed()
    site.send(naming(site, "a few"))
    restated = of(PoolInterval, site.send(naming(site, "nearly all", revision=1)))
    during = [one.delivered_kw for one in restated if one.phase == "response"]
    assert during[-1] == pytest.approx(9, abs=1)
    assert len(during) == 1


def test_a_set_has_no_sums_by_difference_where_the_pool_has_dropped_its_own():
    pool = Plain(homes=6, days=50, minutes=60)
    site = Installation(pool, shards=1, history_days=28, horizon_days=3, purge_after_seconds=0)
    site.read_until(50)
    site.restart(history_days=45)
    site.send(asked(day=48, households=tuple(pool.names[1:])))
    assert set(sums(site)[Column.MEMBERS]) == {0, 5}
    assert site.standing["a"].response_kwh is not None
