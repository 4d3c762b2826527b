"""An event's latest version replaces all that its earlier versions asked."""

import json
import random
from decimal import Decimal

import msgspec
import pytest
from msgspec.structs import replace
from pytest import approx

from flexwatch import Pipeline, Reading, Rejection, Settings, replay
from tests.support.events import RELATIVE, deletion, event
from tests.support.installation import Installation
from tests.support.pools import Plain, asked, at, everything, of

NEVER = {"start": "0001-01-01T00:00:00Z", "duration": "PT0S"}
OWN_PERIOD = [
    {
        "id": 0,
        "payloads": [{"type": RELATIVE, "values": [-20]}],
        "intervalPeriod": {"start": "2025-01-18T17:00:00Z", "duration": "PT1H"},
    }
]


def hourly(*values, **changes):
    return event(values=values, each="PT1H", **changes)


def send(made, *events):
    made.pipeline.send_json("activations", [json.dumps(one).encode() for one in events])
    return made.send()


def site(cut=True):
    """Twenty homes that cut 20 kW for the first hour, or do nothing."""
    pool = Plain(minutes=60, days=16).change(at(12, 17), at(12, 18), -1.0 * cut)
    return Installation(pool, price_per_kwh=1, penalty_per_kwh=1)


def paid(made):
    return float(sum((one.amount for one in made.settled.values()), Decimal()))


BOTH = hourly(-20, targets=["p", "q"], seconds=5)
AMENDED = {
    "shortened": (20, hourly(*[-20] * 4), hourly(*[-20] * 4, duration="PT1H", seconds=5)),
    "to nothing": (0, hourly(-20), hourly(0, seconds=5)),
    "to a price": (0, hourly(-20), event("PRICE", seconds=5)),
    "a second target": (20, hourly(-20), BOTH),
    "a second target, then deleted": (0, hourly(-20), BOTH, deletion(BOTH)),
    "cancelled with two runs": (
        0,
        hourly(-20, 0, -20),
        hourly(-20, 0, -20, intervalPeriod=NEVER, seconds=5),
    ),
    "cancelled over its own period": (
        0,
        event(intervals=OWN_PERIOD),
        event(intervals=OWN_PERIOD, intervalPeriod=NEVER, seconds=5),
    ),
    "fewer runs": (20, hourly(-20, 0, -20), hourly(-20, seconds=5)),
    "deleted though unreadable": (0, hourly(-20), deletion(hourly("much"))),
}


@pytest.mark.parametrize("final", [False, True], ids=["before", "after the final"])
@pytest.mark.parametrize("case", AMENDED)
def test_the_money_is_that_of_the_last_version(case, final):
    amount, first, *later = AMENDED[case]
    made = site(cut=bool(amount))
    send(made, first)
    made.read_until(15.5 if final else 12)
    made.restart()
    send(made, *later)
    made.read_until(16)
    assert paid(made) == approx(amount, abs=0.03 * amount)
    assert of(Rejection, made.outputs) == []


@pytest.mark.parametrize("last", [BOTH, hourly(-20, seconds=5)], ids=["renamed", "one run"])
def test_ids_that_an_earlier_release_stored_are_replaced_too(last):
    made = site()
    made.send(asked("e1", kw=20), asked("e1#2", hour=19, kw=20), asked("e10", day=13, kw=0.1))
    made.read_until(16)
    made.restart()
    send(made, last)
    kept = {
        name for name, one in made.standing.items() if one.status == "final" and one.pool == "p"
    }
    assert kept == {"e1@p" if last is BOTH else "e1", "e10"}


def test_an_event_that_is_sent_again_after_an_upgrade_revises_no_final():
    made = site()
    made.send(asked("e1", kw=20))
    made.read_until(16)
    assert send(made, hourly(-20)) == []


def test_a_version_that_cannot_be_read_or_comes_after_the_deletion_changes_nothing():
    made = site()
    send(made, hourly(-20))
    made.read_until(16)
    assert [one.code for one in send(made, hourly("much", seconds=5))] == ["invalid"]
    send(made, deletion(hourly(-20)))
    assert [one.code for one in send(made, hourly(-20))] == ["conflict"]
    assert paid(made) == 0


def version(draw, seconds):
    changes = {
        "targets": draw.sample(["p", "q", "r"], draw.randrange(4)),
        "duration": draw.choice([None, None, "PT1H", "PT90M", "PT9H", "PT0S"]),
        "seconds": seconds,
    }
    if draw.random() < 0.1:
        changes["intervalPeriod"] = NEVER
    return hourly(*draw.choices([0, -20, -20, -5, 7], k=draw.randint(1, 5)), **changes)


def standing(draw, *versions):
    """As the pools hold them. The worker restarts or catches up at random."""
    pipeline = Pipeline(Settings(shards=2))
    for one in versions:
        pipeline.send_json("activations", [json.dumps(one).encode()])
        if draw.random() < 0.5:
            pipeline.poll()
            pipeline = Pipeline(pipeline.settings, pipeline.tables)
    pipeline.poll()
    pools = (pool for stage in pipeline.pools for pool in stage.pools.values())
    held = (one for pool in pools for one in pool.facts.activations.values())
    return sorted((replace(one, revision=None) for one in held if not one.cancelled), key=repr)


@pytest.mark.parametrize("seed", range(40))
def test_any_amendments_in_any_order_leave_what_the_last_one_asks(seed):
    draw = random.Random(seed)
    # Many fall in one second.
    times = sorted(draw.sample(range(1, 40), draw.randint(2, 7)))
    versions = [version(draw, tenths / 10) for tenths in times]
    if draw.random() < 0.2:
        versions.append(deletion(versions[-1]))
    sent = versions + draw.sample(versions, 2)
    if seed % 2:
        draw.shuffle(sent)
    assert standing(draw, *sent) == standing(draw, versions[-1])


def test_a_file_of_versions_replays_to_the_last(tmp_path):
    feed = Plain(minutes=60).change(at(12, 17), at(12, 18), -1.0).feed()
    readings = (msgspec.json.encode(one) for one in everything(feed) if isinstance(one, Reading))
    (tmp_path / "readings.jsonl").write_bytes(b"\n".join(readings))
    versions = [hourly(-20, 0, -20), hourly(-20, seconds=5)]
    (tmp_path / "events.jsonl").write_text("\n".join(map(json.dumps, versions)))
    result = replay(tmp_path / "readings.jsonl", tmp_path / "events.jsonl")
    verdicts = {name: one.verdict for name, one in result.standing.items()}
    assert verdicts == {"e1": "delivered", "e1#2": None}
