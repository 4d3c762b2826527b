"""Pools to test on: a simulated one, and a plain one whose truth is arithmetic."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import cache
from pathlib import Path

import msgspec
import numpy as np
import pytest

from flexwatch import Activation, Membership, Pipeline, Replay, Scenario, Settings, replay, simulate
from flexwatch.simulator.faults import FAULTS
from flexwatch.simulator.feed import Feed
from operators.core.grid import Grid

SHARED = Path(__file__).parents[3] / "shared" / "data"
START = datetime(2025, 1, 6, tzinfo=UTC)
SMALL = Scenario(homes=60, days=17, interval_minutes=15)


def real(name):
    if not (SHARED / name).exists():
        pytest.skip(f"the real data {name} is not beside the checkout")
    return SHARED / name


def replayed_folder(folder, timezone):
    others = {name: folder / f"{name}.csv" for name in ("weather", "members")}
    settings = Settings(timezone=timezone)
    return replay(folder / "readings.csv", folder / "activations.csv", **others, settings=settings)


@cache
def quebec():
    """The standing verifications of its real activations."""
    return replayed_folder(real("quebec"), "America/Toronto").standing


@cache
def simulated(*faults):
    feed, rng = simulated() if faults else simulate(SMALL), np.random.default_rng(1)
    for name in faults:
        feed = FAULTS[name](feed, rng)
    return feed


def at(day, hour=0.0):
    return START + timedelta(days=day, hours=hour)


def asked(name="a", day=12, hour=17.0, hours=1.0, pool="p", direction="reduce", **terms):
    return Activation(name, pool, at(day, hour), at(day, hour + hours), direction, **terms)


class Plain:
    """Homes of about 2 kW with a daily swing and 3% noise. `kw` is by interval and home."""

    def __init__(self, homes=20, days=15, minutes=15, level=2.0, start=START, seed=0):
        self.grid, rng = Grid(minutes), np.random.default_rng(seed)
        self.first, self.names = self.grid.slot(start), [f"h{n:02}" for n in range(homes)]
        hour = np.arange(days * self.grid.per_day)[:, None] * self.grid.hours
        self.kw = (
            level + 0.5 * np.sin(2 * np.pi * hour / 24) + rng.normal(0, 0.06, (len(hour), homes))
        )
        self.members = [Membership(name, "p") for name in self.names]

    def rows(self, start, end):
        return slice(self.grid.slot(start) - self.first, self.grid.slot(end) - self.first)

    def change(self, start, end, kw, homes=slice(None)):
        """Add `kw` to each of these homes; NaN silences them."""
        self.kw[self.rows(start, end), homes] += kw
        return self

    def feed(self, *activations, timezone="UTC"):
        feed = Feed.of(
            timezone,
            self.grid,
            self.first,
            self.names,
            self.kw,
            self.members,
            [*activations],
            [],
            {},
        )
        return replace(feed, readings=feed.readings.dropna())

    def verify(self, *activations, **settings):
        standing = run(self.feed(*activations), **settings).standing
        return standing if len(activations) > 1 else standing[activations[0].id]


def settings_for(feed, **changes):
    return msgspec.convert(msgspec.to_builtins(feed.settings) | {"shards": 2} | changes, Settings)


def everything(feed):
    return [*feed.opening(), *(message for _, batch in feed.arrivals() for message in batch)]


def run(feed, **settings):
    """All at once, as `replay` does."""
    pipeline = Pipeline(settings_for(feed, **settings))
    pipeline.send(everything(feed))
    return Replay.of(pipeline.settings, pipeline.finish())


def stream(feed, every_hours=6, **settings):
    """In order of arrival, as a worker gets it. Returns the pipeline and all its outputs."""
    pipeline, outputs, waiting = Pipeline(settings_for(feed, **settings)), [], feed.opening()
    step, last = every_hours * feed.grid.per_day / 24, None
    for slot, batch in feed.arrivals():
        if slot // step != last or slot > feed.readings["slot"].max():
            pipeline.send(waiting)
            outputs += pipeline.poll()
            waiting, last = [], slot // step
        waiting += batch
    pipeline.send(waiting)
    return pipeline, outputs + pipeline.poll()


def of(kind, outputs):
    return [output for output in outputs if isinstance(output, kind)]


def holds(energy, truth):
    return energy.low <= truth <= energy.high


def unnumbered(standing):
    return {name: msgspec.structs.replace(one, revision=0) for name, one in standing.items()}
