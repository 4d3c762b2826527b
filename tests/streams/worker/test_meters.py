"""A pool that is sent in every form at once, and history that a worker cannot use."""

import random
from datetime import timedelta

import numpy as np
from msgspec.structs import replace
from pytest import approx

from flexwatch import Membership, Reading, Scenario, simulate
from tests.support.forms import power, readings, registers, replayed, time_of
from tests.support.pools import at, unnumbered
from tests.support.processes import until

FORMS = [
    lambda name, kw, start: readings(name, kw, 5, start=start),
    lambda name, kw, start: readings(name, kw, 10, start=start),
    lambda name, kw, start: readings(name, kw, 15, stated=False, start=start),
    lambda name, kw, start: readings(name, kw, 30, start=start),
    lambda name, kw, start: readings(name, kw, 60, start=start),
    lambda name, kw, start: registers(name, kw, 900, start=start),
    lambda name, kw, start: registers(name, kw, 173, first=41, start=start),
    lambda name, kw, start: power(name, kw, 300, first=100, start=start),
]


def mixed():
    """A simulated pool, and its readings and samples up to two hours out of order."""
    feed, rng = simulate(Scenario(homes=32, days=17, interval_minutes=5)), random.Random(0)
    start = feed.grid.start(int(feed.readings["slot"].min()))
    messages = []
    for number, (name, own) in enumerate(feed.readings.groupby("household")):
        kw = np.repeat(12 * own.sort_values("slot")["kwh"].to_numpy(), 5)
        messages += FORMS[number % len(FORMS)](name, kw, start)
    messages += messages[::50]
    messages.sort(key=lambda one: time_of(one) + timedelta(hours=2 * rng.random()))
    return feed, messages


def test_every_form_gives_the_response_of_the_clean_one_on_kafka_as_in_process(site):
    feed, messages = mixed()
    plain = [replace(one, minutes=5) for _, batch in feed.arrivals() for one in batch]
    clean = replayed(*feed.opening(), *plain, timezone=feed.timezone).standing
    local = replayed(*feed.opening(), *messages, timezone=feed.timezone)
    assert local.rejections == []
    for name, one in local.standing.items():
        assert (one.responded, one.coverage) == (clean[name].responded, 1)
        if one.responded:
            assert one.response_kwh.value == approx(clean[name].response_kwh.value, rel=0.03)
    assert sum(one.responded for one in clean.values()) == 2

    site.worker(materiality_kwh=0)
    site.send([*feed.opening(), *sorted(messages, key=lambda one: type(one).__name__)])
    until(lambda: unnumbered(site.finals(3)) == unnumbered(local.standing), what="the same results")
    assert site.read("rejected") == []


def test_publish_says_which_old_readings_a_worker_rejects_and_takes_a_coarser_file(site, tmp_path):
    (tmp_path / "r.csv").write_text(
        "household,start,kwh,minutes\nh,2024-01-06T00:00:00Z,1,30\nh,2024-11-20T00:00:00Z,1,30\n"
    )
    command = ["publish", "--readings", tmp_path / "r.csv", "--interval", 15]
    site.worker()
    site.send([Membership("h", "p"), Reading("h", at(0), 1.0)])
    until(lambda: site.read("pool-intervals"))
    # Until the horizon has followed the pool's clock.
    until(lambda: site.send([Reading("h", at(-900), 1.0)]) or site.read("rejected"))
    result = site.run(*command)
    assert result.stdout == "2 messages published\n"
    assert "a worker rejected 1 of the readings" in result.stderr
    assert '"start":"2024-01-06T00:00:00Z","kwh":1.0,"minutes":30}: no baseline' in result.stderr
    assert "rejected" not in site.run(*command, "--no-wait").stderr
