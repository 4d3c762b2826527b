"""One kWh is paid once, however activations overlap."""

from collections import Counter

import numpy as np
import pytest
from pytest import approx

from flexwatch import Membership, Verification
from tests.support.installation import Installation
from tests.support.pools import Plain, asked, at, of, run, unnumbered

PAID = {"price_per_kwh": 1.0, "pay_overdelivery": True}


def homes(first, stop):
    return tuple(f"h{number:02}" for number in range(first, stop))


def cutting(hours=1):
    return Plain(minutes=60).change(at(12, 17), at(12, 17 + hours), -1.0)


def energies(result):
    return {one.activation: one.energy_kwh for one in result.settlements}


def test_a_whole_pool_and_a_subset_are_paid_the_pools_change_once():
    both = [asked("whole", kw=20), asked("subset", kw=19, households=homes(0, 19))]
    alone = energies(run(cutting().feed(both[0]), **PAID))["whole"]
    paid = energies(run(cutting().feed(*both), **PAID))
    assert sum(paid.values()) == approx(alone, abs=0.01)
    assert paid == approx({"whole": 10.5, "subset": 9.5}, abs=0.5)


def test_a_subset_that_gives_more_on_top_of_the_pool_delivers_and_so_does_the_pool():
    pool = Plain(minutes=60, level=4).change(at(12, 17), at(12, 18), -0.5)
    pool.change(at(12, 17), at(12, 18), -1.0, slice(5))
    result = run(
        pool.feed(asked("whole", kw=10), asked("subset", kw=5, households=homes(0, 5))), **PAID
    )
    assert energies(result) == approx({"whole": 10, "subset": 5}, abs=0.5)
    assert {one.verdict for one in result.verifications} == {"delivered"}
    by_home = Counter()
    for share in result.shares:
        by_home[share.household] += share.energy_kwh
    assert [by_home[name] for name in pool.names] == approx([1.5] * 5 + [0.5] * 15, abs=0.2)


def test_two_pools_with_the_same_homes_split_the_change_by_their_promises():
    pool = cutting()
    pool.members += [Membership(name, "q") for name in pool.names]
    result = run(pool.feed(asked("a", kw=15), asked("b", pool="q", kw=5)), **PAID)
    assert energies(result) == approx({"a": 15, "b": 5}, abs=0.5)
    assert {one.flags for one in result.verifications} == {("households_shared", "overlap")}


def test_a_cancelled_activation_takes_nothing_from_another():
    subset = asked("subset", kw=5, households=homes(0, 5), cancelled=True)
    assert energies(run(cutting().feed(asked(kw=20), subset), **PAID))["a"] == approx(20, abs=0.6)


def test_an_overlap_that_arrives_after_a_final_is_taken_out_of_it():
    site = Installation(cutting(), **PAID)
    site.send(asked(kw=20))
    site.read_until(15)
    before = site.settled["a"].energy_kwh
    outputs = site.send(asked("b", kw=10, households=homes(0, 10)))
    assert len(of(Verification, outputs)) == 2
    assert sum(one.energy_kwh for one in site.settled.values()) == approx(before, abs=0.01)


@pytest.mark.parametrize("seed", range(8))
def test_any_sets_in_any_pools_add_up_to_the_change_of_the_homes_that_were_asked(seed):
    rng, pool = np.random.default_rng(seed), Plain(minutes=60, seed=seed)
    members = {"p": range(14), "q": range(6, 20)}
    pool.members = [Membership(f"h{n:02}", name) for name, own in members.items() for n in own]
    activations, cut = [], np.zeros((24, 20), bool)
    for number in range(4):
        name, hour, hours = rng.choice(["p", "q"]).item(), *rng.integers([16, 1], [18, 3]).tolist()
        whole = rng.random() < 0.3
        own = list(members[name]) if whole else rng.choice(members[name], 7, replace=False)
        named = None if whole else tuple(pool.names[n] for n in own)
        kw = [None, 3, 12][rng.integers(3)]
        activations.append(asked(f"a{number}", 12, hour, hours, name, kw=kw, households=named))
        cut[hour : hour + hours, own] = True
    pool.kw[pool.rows(at(12), at(13))] -= cut
    standing = run(pool.feed(*activations), shards=3).standing
    assert sum(one.response_kwh.value for one in standing.values()) == approx(cut.sum(), rel=0.05)
    assert unnumbered(standing) == unnumbered(run(pool.feed(*activations), shards=1).standing)
