"""A pool that has stopped keeps its own readings, and nobody else's."""

import pytest
from pytest import approx

from flexwatch import Membership, Verification
from tests.support.installation import Installation
from tests.support.pools import Plain, asked, at, of

SETTINGS = {"history_days": 10, "horizon_days": 3, "purge_after_seconds": 0, "shards": 1}


def with_a_retired_pool(until, **settings):
    """Of the pool `old`, only h00 reports after day 20, and it has joined p."""
    pool = Plain(homes=60, days=90, minutes=60).change(at(19, 17), at(19, 18), -1.0, slice(4))
    pool.change(at(20), at(90), float("nan"), slice(1, 4))
    pool.members[:4] = [Membership(name, "old", until=until) for name in pool.names[:4]]
    pool.members.append(Membership("h00", "p", since=at(20)))
    return Installation(pool, **SETTINGS, **settings)


def read_on(site, days):
    """Returns the bytes of readings that are stored then."""
    for day in days:
        site.read_until(day)
    table = site.pipeline.tables["ledger", 0]
    return sum(len(value) for key, value in table.items() if key.startswith("readings/"))


@pytest.mark.parametrize(("until", "growth"), [(at(20), 1.01), (None, 1.15)], ids=["left", "stays"])
def test_a_home_of_a_retired_pool_does_not_stop_its_shards_retention(until, growth):
    site = with_a_retired_pool(until)
    before = read_on(site, range(5, 61, 5))
    site.restart()
    assert read_on(site, range(65, 91, 5)) < growth * before


def test_a_retired_pool_can_still_be_corrected_against_its_controls():
    site = with_a_retired_pool(None, control_pool="p", baseline="control-group")
    site.send(asked(day=19, pool="old", kw=4))
    read_on(site, range(5, 61, 5))
    site.restart()
    was = site.standing["a"].response_kwh.value
    [revised] = of(Verification, site.send(site.correction(at(19, 17), 0.5, home=1)))
    assert was == approx(4, abs=0.5)
    assert revised.response_kwh.value == approx(was - 0.5, abs=2e-3)
