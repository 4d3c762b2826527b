"""What real feeds do to readings and activations. Each fault strikes at every activation."""

from collections.abc import Callable
from dataclasses import replace
from datetime import timedelta

import msgspec
import numpy as np
import pandas as pd
from numpy.random import Generator

from flexwatch.simulator.feed import Feed, Truth
from operators.core.arrays import Bools
from operators.core.windows import Window, window
from schemas.inputs import Membership


def late(feed: Feed, rng: Generator) -> Feed:
    """Hubs deliver a household's day at once, 12 to 48 hours after it ends."""
    rows, per_day = feed.readings, feed.grid.per_day
    hours = rng.choice([12, 14, 20, 30, 48], len(feed.members), p=[0.5, 0.2, 0.15, 0.1, 0.05])
    delay = hours[rows["household"].cat.codes] * per_day // 24
    arrival = (rows["arrival"] // per_day + 1) * per_day + delay
    return replace(feed, readings=rows.assign(arrival=arrival))


def duplicates(feed: Feed, rng: Generator) -> Feed:
    """A fifth of all readings comes again, up to three days later."""
    again = feed.readings[rng.random(len(feed.readings)) < 0.2]
    delay = rng.integers(0, 3, len(again)) * feed.grid.per_day
    return _with(feed, feed.readings, again.assign(arrival=again["arrival"] + delay))


def corrections(feed: Feed, rng: Generator) -> Feed:
    """A fifth of the meters read 1 kW too much in the response, and are put right later."""
    wrong = _during(feed) & _some(feed, rng, 0.2)
    rows = feed.readings
    first = rows.assign(kwh=(rows["kwh"] + wrong * feed.grid.hours).round(3))
    return _with(feed, first, rows[wrong].assign(revision=1, arrival=_last(feed) + 1))


def estimates(feed: Feed, rng: Generator) -> Feed:
    """The hub guesses the mean for a fifth of the meters, and measures them after the final."""
    guessed = _during(feed) & _some(feed, rng, 0.2)
    rows = feed.readings
    mean = rows.groupby("household", observed=True)["kwh"].transform("mean").round(3)
    first = rows.assign(kwh=rows["kwh"].where(~guessed, mean), estimated=guessed)
    return _with(feed, first, rows[guessed].assign(arrival=_last(feed) + 1))


def silent(feed: Feed, rng: Generator) -> Feed:
    """A quarter of the meters send nothing for the response."""
    return _with(feed, feed.readings[~(_during(feed) & _some(feed, rng, 0.25))])


def outage(feed: Feed, rng: Generator) -> Feed:
    """Most meters send nothing for the response."""
    return _with(feed, feed.readings[~(_during(feed) & _some(feed, rng, 0.6))])


def zeros(feed: Feed, rng: Generator) -> Feed:
    """Two in five meters read zero through the response, and catch up in the next interval."""
    rows = feed.readings.copy()
    stuck = _some(feed, rng, 0.4)
    for own in _windows(feed):
        held = stuck & rows["slot"].between(own.start, own.end - 1)
        owed = rows["kwh"].where(held, 0).groupby(rows["household"], observed=True).transform("sum")
        rows["kwh"] = (rows["kwh"].where(~held, 0) + owed * (rows["slot"] == own.end)).round(3)
    return _with(feed, rows)


def scale(feed: Feed, rng: Generator) -> Feed:
    """The whole feed is halved, from two hours before the start until well after the rebound."""
    rows = feed.readings
    hour = feed.grid.per_hour
    off = _within(feed, lambda own: range(own.start - 2 * hour, own.stop + hour))
    return _with(feed, rows.assign(kwh=(rows["kwh"] * np.where(off, 0.5, 1)).round(3)))


def flat(feed: Feed, rng: Generator) -> Feed:
    """Most meters repeat one low value through the response."""
    rows = feed.readings
    frozen = _during(feed) & _some(feed, rng, 0.7)
    return _with(feed, rows.assign(kwh=rows["kwh"].where(~frozen, round(0.6 * feed.grid.hours, 3))))


def spike(feed: Feed, rng: Generator) -> Feed:
    """One meter reports an export of 5 MWh in the first interval of the response."""
    rows = feed.readings
    hit = _within(feed, lambda own: range(own.start, own.start + 1)) & _some(feed, rng, 0)
    return _with(feed, rows.assign(kwh=rows["kwh"].where(~hit, -5000.0)))


def clocks(feed: Feed, rng: Generator) -> Feed:
    """One meter also sends its readings stamped 20 years back, a year on, and 50 years on."""
    strays = feed.readings[_during(feed) & _some(feed, rng, 0)]
    year = 365 * feed.grid.per_day
    shifted = (strays.assign(slot=strays["slot"] + years * year) for years in (-20, 1, 50))
    return _with(feed, feed.readings, *shifted)


def cancelled(feed: Feed, rng: Generator) -> Feed:
    """Each activation is cancelled while it runs."""
    pairs = zip(_windows(feed), feed.activations, strict=True)
    changed = (
        (own.start, msgspec.structs.replace(one, cancelled=True, revision=1)) for own, one in pairs
    )
    return replace(feed, amendments=(*feed.amendments, *changed))


def cut_short(feed: Feed, rng: Generator) -> Feed:
    """Each activation is announced an hour too long, and cut to its true end while it runs."""
    longer = [msgspec.structs.replace(a, end=a.end + timedelta(hours=1)) for a in feed.activations]
    pairs = zip(_windows(feed), feed.activations, strict=True)
    changed = ((own.start, msgspec.structs.replace(one, revision=1)) for own, one in pairs)
    return replace(feed, activations=longer, amendments=(*feed.amendments, *changed))


def late_activations(feed: Feed, rng: Generator) -> Feed:
    """The activations arrive after all the readings."""
    changed = ((_last(feed) + 1, one) for one in feed.activations)
    return replace(feed, activations=[], amendments=(*feed.amendments, *changed))


def churn(feed: Feed, rng: Generator) -> Feed:
    """A third of the homes leave the pool just as the last activation starts, and fall silent."""
    last = feed.activations[-1]
    leaving = _some(feed, rng, 1 / 3)
    gone = set(feed.readings["household"][leaving])
    members = [
        Membership(m.household, m.pool, until=last.start if m.household in gone else None)
        for m in feed.members
    ]
    rows = feed.readings[~(leaving & (feed.readings["slot"] >= feed.grid.slot(last.start)))]
    # The twin is of the whole pool, so it no longer tells the truth about that activation.
    truth: dict[str, Truth] = {name: one for name, one in feed.truth.items() if name != last.id}
    return replace(feed, readings=rows, members=members, truth=truth)


FAULTS: dict[str, Callable[[Feed, Generator], Feed]] = {
    fault.__name__.replace("_", "-"): fault
    for fault in (
        late,
        duplicates,
        corrections,
        estimates,
        silent,
        outage,
        zeros,
        scale,
        flat,
        spike,
        clocks,
        cancelled,
        cut_short,
        churn,
        late_activations,
    )
}


def _with(feed: Feed, *parts: pd.DataFrame) -> Feed:
    return replace(feed, readings=pd.concat(parts, ignore_index=True))


def _last(feed: Feed) -> int:
    return int(feed.readings["arrival"].max())


def _windows(feed: Feed) -> list[Window]:
    return [window(activation, feed.grid) for activation in feed.activations]


def _within(feed: Feed, part: Callable[[Window], range]) -> Bools:
    return np.isin(feed.readings["slot"], [slot for own in _windows(feed) for slot in part(own)])


def _during(feed: Feed) -> Bools:
    return _within(feed, lambda own: range(own.start, own.end))


def _some(feed: Feed, rng: Generator, share: float) -> Bools:
    """The rows of a random share of the households, and of one at least."""
    count = len(feed.members)
    chosen = rng.permutation(count) < max(round(share * count), 1)
    return np.asarray(chosen[feed.readings["household"].cat.codes])
