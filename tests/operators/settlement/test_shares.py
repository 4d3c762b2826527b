"""A household's share follows its own change from its own quiet days."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
from pytest import approx

from flexwatch import Activation, Membership
from tests.support.pools import Plain, asked, at, run


def of_last(result, name):
    return [one.response_kwh for one in result.shares if one.activation == name]


def test_earlier_activations_are_left_out_of_a_homes_reference():
    pool, days = Plain(days=22, minutes=60), range(10, 20)
    for day in days:
        pool.change(at(day, 17), at(day, 18), -1.0, slice(10))
    result = run(pool.feed(*(asked(f"d{day}", day) for day in days)))
    assert of_last(result, "d19") == approx([1] * 10 + [0] * 10, abs=0.2)


def test_so_are_those_of_other_pools_for_the_homes_that_they_asked():
    pool, days = Plain(days=22, minutes=60), range(10, 19)
    pool.members += [Membership(name, "q") for name in pool.names[:5]]
    for day in days:
        pool.change(at(day, 17), at(day, 18), 2.0, slice(5))
    pool.change(at(19, 17), at(19, 18), -1.0, slice(10, 20))
    earlier = [asked(f"q{day}", day, pool="q", direction="increase") for day in days]
    assert of_last(run(pool.feed(*earlier, asked(day=19))), "a") == approx(
        [0] * 10 + [1] * 10, abs=0.2
    )


def test_the_reference_follows_the_local_clock_over_a_clock_change():
    zone, change = ZoneInfo("Europe/Zurich"), datetime(2025, 3, 30, tzinfo=UTC)
    pool = Plain(minutes=60, start=change - timedelta(12))
    hours = [pool.grid.start(pool.first + n).astimezone(zone).hour for n in range(len(pool.kw))]
    pool.kw = np.random.default_rng(0).normal(2, 0.06, pool.kw.shape)
    pool.kw[np.array(hours) == 18, :10] += 3
    start = datetime(2025, 3, 30, 18, tzinfo=zone)
    activation = Activation("a", "p", start, start + timedelta(hours=1), "reduce")
    result = run(pool.feed(activation, timezone=zone.key))
    assert of_last(result, "a") == approx([0] * 20, abs=0.25)


def test_a_share_states_the_homes_noise_and_mean_load():
    shares = run(Plain(days=24, minutes=60).feed(asked(day=20))).shares
    assert np.mean([one.noise_kwh for one in shares]) == approx(0.06, rel=0.15)
    assert [one.mean_kw for one in shares] == approx([2] * 20, abs=0.05)
