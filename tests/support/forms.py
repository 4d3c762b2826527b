"""One home's load by the minute, in each of the forms that a meter can send it in."""

from datetime import timedelta

import numpy as np

from flexwatch import Pipeline, Reading, Replay, Sample, Settings
from tests.support.pools import START

MINUTE = timedelta(minutes=1)


def readings(name, kw, minutes, stated=True, start=START, **fields):
    kwh = kw[: len(kw) // minutes * minutes].reshape(-1, minutes).sum(axis=1) / 60
    length = minutes if stated else None
    return [
        Reading(name, start + at * minutes * MINUTE, round(one, 3), length, **fields)
        for at, one in enumerate(kwh.tolist())
    ]


def registers(name, kw, seconds, first=0.0, opening_kwh=4321.0, start=START):
    """Import and export, every so many seconds from the `first` on."""
    times = np.arange(first, 60 * len(kw) + 1, seconds)
    totals = (np.append(0, np.cumsum(np.maximum(sign * kw, 0))) / 60 for sign in (1, -1))
    taken, given = (np.interp(times / 60, np.arange(len(kw) + 1), one).round(3) for one in totals)
    return [
        Sample(name, start + timedelta(seconds=at), opening_kwh + used, exported or None)
        for at, used, exported in zip(times.tolist(), taken.tolist(), given.tolist(), strict=True)
    ]


def power(name, kw, seconds, first=0.0, start=START):
    times = np.arange(first, 60 * len(kw), seconds).tolist()
    return [Sample(name, start + timedelta(seconds=t), kw=float(kw[int(t // 60)])) for t in times]


def by_minute(pool):
    """For each home of a `Plain` pool, its name and its kW."""
    return list(zip(pool.names, pool.kw.repeat(pool.grid.minutes, axis=0).T, strict=True))


def time_of(message):
    return getattr(message, "start", None) or getattr(message, "time", START)


def replayed(*messages, **settings):
    pipeline = Pipeline(Settings(**{"shards": 2} | settings))
    pipeline.send(messages)
    return Replay.of(pipeline.settings, pipeline.finish())
