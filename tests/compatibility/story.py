"""The input behind a recorded installation, and the input that follows the upgrade.

Eight homes cut 1 kW each in every activation, so each result is arithmetic. The recording ends on
day 32 at 18:00, in the middle of `running`. A recording depends on this story: only add to it.
"""

import numpy as np

from flexwatch import Bounds, Membership, Reading, Request, Weather
from tests.support import forms
from tests.support.devices import charges, dishwasher, heat_pump, prices
from tests.support.pools import Plain, asked, at, everything

SETTINGS = {
    "timezone": "UTC",
    "interval_minutes": 60,
    "shards": 2,
    "history_days": 12,
    "horizon_days": 6,
    "purge_after_seconds": 0,
    "control_pool": "controls",
    "price_per_kwh": 0.5,
    "penalty_per_kwh": 0.25,
}
HOMES = tuple(f"h{number:02}" for number in range(8))
ACTIVATIONS = (
    asked("expired", day=8, hour=6, kw=8),
    asked("closed", day=20, kw=8),
    asked("paid", day=27, kw=10),
    asked("subset", day=28, hour=7, kw=3, households=HOMES[:3]),
    asked("cancelled", day=29, hour=3, kw=8, cancelled=True),
    asked("provisional", day=31, hour=10, kw=8),
    asked("running", day=32, hours=2, kw=8),
)
DECIDED = Request("decided", "p", at(33, 9), at(33, 10), 8.0, "equal")
UNREAD = Request("unread", "p", at(34, 13), at(34, 14), 4.0, "equal")
STORED_UNTIL = at(32, 18)
SENT_UNTIL = at(32, 19)


def pool():
    made = Plain(homes=12, days=38, minutes=60)
    made.members[8:] = [Membership(name, "controls") for name in made.names[8:]]
    for one in (*ACTIVATIONS, DECIDED):
        if not getattr(one, "cancelled", False):
            homes = getattr(one, "households", None) or HOMES
            made.change(one.start, one.end, -1.0, slice(len(homes)))
    return made.change(UNREAD.start, UNREAD.end, -0.5, slice(8))


def readings(since, until):
    messages = everything(pool().feed())
    return [one for one in messages if isinstance(one, Reading) and since <= one.start < until]


def bounds(request):
    return [Bounds(home, "p", request.start, request.end, 0.0, 1.5, 0.1, 0.1) for home in HOMES]


def devices(since, until):
    meters = [one for one in (*dishwasher(38), *heat_pump(38)) if since <= one.start < until]
    return meters + [one for one in charges(38) if since <= one.plug_out < until]


def meters(since, until):
    """A pool of its own, at 2 kW a home: a register, power, finer readings, and a stray one."""
    kw = np.full(240, 2.0)
    sent = [
        *forms.registers("register", kw, 600, start=at(32, 16)),
        *forms.power("power", kw, 600, start=at(32, 16)),
        *forms.readings("finer", kw, 20, start=at(32, 16)),
        Reading("finer", at(32, 16.1), 1.0),
    ]
    members = [Membership(name, "m") for name in ("register", "power", "finer")]
    return members + [one for one in sent if since <= forms.time_of(one) < until]


def stored():
    """What the recorded tables reflect."""
    weather = [Weather(at(0, hour), 5.0 + hour % 7) for hour in range(0, 24 * 33, 3)]
    return [
        *pool().members,
        *ACTIVATIONS,
        *weather,
        *bounds(DECIDED),
        DECIDED,
        *prices(33),
        *devices(at(20), STORED_UNTIL),
        *readings(at(0), STORED_UNTIL),
        *meters(at(0), at(32, 17.5)),
    ]


def unread():
    """What had reached the internal topics, and no table yet."""
    return [
        Membership("newcomer", "p", since=at(36)),
        asked("announced", day=35, hour=2, kw=8),
        Weather(at(33), 4.0),
        *bounds(UNREAD),
        UNREAD,
        *devices(STORED_UNTIL, SENT_UNTIL),
        *readings(STORED_UNTIL, SENT_UNTIL),
        *meters(at(32, 17.5), at(32, 17.75)),
    ]


def later():
    """What comes after the upgrade."""
    return [
        *prices(37),
        *devices(SENT_UNTIL, at(33, 12)),
        *readings(SENT_UNTIL, at(38)),
        *meters(at(32, 17.75), at(38)),
    ]
