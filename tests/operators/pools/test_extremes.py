"""Valid but extreme messages, sent to pools with history. None may stop or hold back anything.

FUZZ_SEEDS sets how many installations are tried, from FUZZ_FIRST on.
"""

import json
import os
import random
from datetime import datetime, timedelta, timezone

import msgspec
import pytest
from pytest import approx

from flexwatch import (
    Bounds,
    Charge,
    Dispatch,
    FlexOffer,
    Membership,
    Pipeline,
    Reading,
    Rejection,
    Request,
    Settings,
    Weather,
)
from operators.baselines import METHODS
from schemas import limits
from schemas.inputs import INPUTS
from tests.support.devices import charges, dishwasher, heat_pump, prices
from tests.support.installation import Installation
from tests.support.pools import Plain, asked, at, everything, of

FIRST = int(os.environ.get("FUZZ_FIRST", 0))
SEEDS = range(FIRST, FIRST + int(os.environ.get("FUZZ_SEEDS", 12)))
SETTINGS = {"interval_minutes": 60, "shards": 3, "price_per_kwh": 1, "penalty_per_kwh": 1}
TINY = [5e-324, 1e-300, 1e-30, 1e-9]
FAR_TIMES = [
    "0001-01-01T00:00:00+23:59",
    "1970-01-01T00:00:00Z",
    "1970-01-01T00:00:00-23:59",
    "2199-12-31T00:00:00Z",
    "9999-12-31T23:59:59-05:00",
    "9999-12-31T23:59:59.999999Z",
]
ODD_NAMES = ["x" * 128, "\U0010ffff" * 128, "a/b", " ", "0", "ids/a", "control", "'\"\\"]
NAMES = {
    "household": ["h00", "h01", "h07", "car", "new"],
    "pool": ["p", "p", "p", "controls", "devices"],
    "device": ["dishes", "pump", "car"],
    "site": ["p"],
    "event": ["e"],
    "program": ["p"],
    "id": list("abcdefghijkl"),
    "baseline": list(METHODS),
}
LENGTHS = [
    timedelta(microseconds=1),
    *(timedelta(hours=n) for n in (0.5, 1, 1, 1, 2, 24, 72, 1440)),
]
ENDS = {"end": "start", "until": "from", "plug_out": "plug_in", "departure": "time"}


class Extremes:
    """Draws messages from their own schemas, so that a new topic or field is tried unasked."""

    def __init__(self, seed):
        self.rng = random.Random(seed)
        self.today = 12

    def message(self, topic):
        return json.dumps(self.struct(msgspec.inspect.type_info(INPUTS[topic]))).encode()

    def struct(self, kind):
        made = {}
        for field in kind.fields:
            if field.required or self.rng.random() < 0.4:
                made[field.encode_name] = self.value(field.encode_name, field.type, made)
        return made

    def burst(self):
        """Every home reads the same extreme for a while."""
        kwh = self.rng.choice([0, 5e-324, 0.001, limits.MAX_KWH, -limits.MAX_KWH])
        hours = self.rng.choice(
            [range(17, 18), range(24), range(-24 * 12, 17), range(-24 * 12, 24)]
        )
        return [Reading(f"h0{n}", at(self.today, h), kwh) for n in range(8) for h in hours]

    def value(self, name, kind, made):
        rng, types = self.rng, msgspec.inspect
        match kind:
            case types.UnionType():
                return self.value(name, kind.types[0], made)
            case types.FloatType():
                edges = [kind.ge, kind.le, 0, *TINY, *(-one for one in TINY), 1, -1, 20]
                return rng.choice([one for one in edges if kind.ge <= one <= kind.le])
            case types.IntType():
                return rng.choice([kind.ge, kind.le, max(kind.ge, 1), min(kind.le, 60)])
            case types.StrType():
                return rng.choice(NAMES[name] if rng.random() < 0.85 else ODD_NAMES)
            case types.LiteralType():
                return rng.choice(kind.values)
            case types.BoolType():
                return rng.random() < 0.3
            case types.StructType():
                return self.struct(kind)
            case types.VarTupleType(item_type=types.StructType()):
                return [self.struct(kind.item_type) for _ in range(rng.randrange(3))]
            case types.VarTupleType(item_type=types.FloatType()):
                return sorted(
                    self.value(name, kind.item_type, made) for _ in range(kind.min_length)
                )
            case types.VarTupleType():
                return rng.sample(NAMES["household"] + ODD_NAMES[:2], rng.randint(1, 3))
        return self.time(made.get(ENDS.get(name)))

    def time(self, after):
        rng = self.rng
        if rng.random() < 0.08 or after in FAR_TIMES:
            return rng.choice(FAR_TIMES)
        if after is not None:
            return (datetime.fromisoformat(after) + rng.choice(LENGTHS)).isoformat()
        day = self.today + rng.choice([-12, -5, -1, -1, 0, 0, 0, 1])
        moment = at(day, rng.choice([0, 17, 17, 17, 18, 23])) + rng.choice(
            [timedelta()] * 8 + LENGTHS[:2]
        )
        offset = timedelta(minutes=rng.choice([0, 1439, -1439]))
        return moment.astimezone(timezone(offset)).isoformat()


@pytest.fixture(scope="module")
def history():
    """Twelve days of a pool, its controls, and its devices; and the days that follow."""
    pool = Plain(homes=8, days=17, minutes=60).change(at(10, 17), at(10, 18), -1.0, slice(7))
    pool.members[7] = Membership("h07", "controls")
    feed = [
        *everything(pool.feed()),
        *(Weather(at(0, hour), 5.0 + hour % 7) for hour in range(0, 24 * 17, 3)),
        *(Bounds(f"h0{n}", "p", at(d), at(d + 1), -1, 1, 1, 1) for n in (0, 1) for d in (12, 13)),
        *prices(17),
        *dishwasher(17),
        *heat_pump(17),
        *charges(17),
    ]

    def day_of(one):
        times = [getattr(one, name, None) for name in ("start", "time", "plug_out")]
        return (next(filter(None, times), at(0)) - at(0)).days

    pipeline = Pipeline(Settings(**SETTINGS))
    pipeline.send([asked(day=10, kw=7), *(one for one in feed if day_of(one) < 12)])
    pipeline.poll()
    return pipeline.tables, {d: [one for one in feed if day_of(one) == d] for d in range(12, 17)}


@pytest.mark.parametrize("seed", SEEDS)
def test_no_valid_message_stops_a_stage_or_holds_a_pool_back(history, seed):
    (tables, days), extremes = history, Extremes(seed)
    rng = extremes.rng
    choices = {
        "control_pool": [None, "controls", "nobody", "p"],
        "timezone": ["UTC", "Pacific/Kiritimati", "America/St_Johns"],
        "offer_model": ["pattern", "logistic", "most-frequent", "arima"],
        "settle_by": ["activation", "period"],
        "penalise_overdelivery": [False, True],
        "score_rebound": [False, True],
        "gate_closure": ["12:00", "00:00", "23:59"],
        "learn_comfort": [False, True],
        "horizon_days": [3, 35],
        "purge_after_seconds": [0, 600],
    }
    settings = Settings(**SETTINGS, **{name: rng.choice(one) for name, one in choices.items()})
    pipeline = Pipeline(settings, {where: dict(table) for where, table in tables.items()})
    outputs = []
    for extremes.today, ordinary in days.items():
        pipeline.send(ordinary + extremes.burst() if rng.random() < 0.2 else ordinary)
        for topic in INPUTS:
            pipeline.send_json(topic, [extremes.message(topic) for _ in range(rng.randrange(8))])
        outputs += pipeline.poll()
        assert pipeline.held == {}
        if rng.random() < 0.3:
            pipeline = Pipeline(settings, pipeline.tables)
    outputs += pipeline.finish()
    assert [one for one in of(Rejection, outputs) if one.code == "failed"] == []
    assert {"Verification", "PoolInterval", "FlexOffer"} <= {type(o).__name__ for o in outputs}
    for one in outputs:
        encoded = msgspec.json.encode(one)
        assert len(encoded) <= limits.MAX_OUTPUT_BYTES
        assert msgspec.json.decode(encoded, type=type(one)) == one


def installed(**settings):
    pool = Plain(homes=8, minutes=60).change(at(12, 17), at(12, 18), -1.0, slice(7))
    pool.members[7] = Membership("h07", "controls")
    return Installation(pool, shards=3, **settings)


def test_a_membership_until_the_end_of_time_is_an_ordinary_one():
    site = installed()
    line = b'{"household":"h00","pool":"p","until":"9999-12-31T23:59:59-05:00"}'
    site.pipeline.send_json("memberships", [line])
    site.send(asked(kw=7))
    site.read_until(15)
    assert not of(Rejection, site.outputs)
    assert site.standing["a"].households == 7


def test_a_shard_may_have_no_control_home():
    site = installed(control_pool="controls")
    site.send(asked(kw=7))
    site.read_until(15)
    assert site.standing["a"].response_kwh.value == approx(7, abs=0.5)


@pytest.mark.parametrize("policy", ["equal", "proportional", "cost", "probability"])
def test_a_request_for_next_to_nothing_is_answered(policy):
    span = at(12, 17), at(12, 18)
    bounds = [Bounds(name, "p", *span, -1, 1, 0.1, 0.1) for name in ("h00", "h01")]
    outputs = installed().send(*bounds, Request("r", "p", *span, 5e-324, policy))
    [answer, *_] = of(Dispatch | Rejection, outputs)
    assert isinstance(answer, Dispatch) or answer.code == "beyond_pool"


def test_a_vehicle_that_charges_next_to_nothing_gets_its_offer():
    stays = [Charge("car", at(day, 18), at(day + 1, 7), 5e-324) for day in range(20)]
    assert [one.device for one in of(FlexOffer, installed().send(*stays)) if one.device] == ["car"]
