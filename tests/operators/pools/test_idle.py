"""A pool with nothing to do is not flushed, and must miss nothing by that."""

from concurrent.futures import Future
from itertools import count, pairwise

import numpy as np
import pytest

from flexwatch import Bounds, Membership, Pipeline, Reading, Request, Settings, Verification
from operators.pools.pool import Pool
from tests.support.pools import Plain, asked, at, of

SETTINGS = Settings(shards=1, horizon_days=2, final_after_hours=6, purge_after_seconds=30)


class Worker(Pipeline):
    """Its watermark moves by the second, and a fit ends some rounds after it was asked for."""

    def __init__(self, rng):
        super().__init__(SETTINGS)
        self.rng, self.jobs, self.seconds = rng, [], at(400).timestamp()
        self.wall_clock = lambda: self.seconds

    def _fit(self, job):
        self.jobs.append((future := Future(), job))
        return future

    def run(self, rounds):
        for _ in range(rounds):
            self.seconds += int(self.rng.choice([1, 3, 20]))
            while self.jobs and self.rng.random() < 0.5:
                future, job = self.jobs.pop(0)
                future.set_result(job())
            self._flush(self.now)
            yield self._take()


def readings(homes, first_hour, stop_hour):
    return [
        Reading(name, at(0, row / 4), kw / 4)
        for row in range(4 * first_hour, 4 * stop_hour)
        for name, kw in zip(homes.names, homes.kw[row].tolist(), strict=True)
    ]


def story(worker):
    """What each round gives."""
    homes, statuses = Plain(homes=5, days=14, minutes=15), []
    worker.on_status = statuses.append
    span = at(11, 9), at(11, 10)
    worker.send([*homes.members, asked("a", day=10, kw=1), asked("b", day=12, pool="q")])
    worker.send([Bounds(name, "p", *span, -1, 1, 0.1, 0.1) for name in homes.names])
    hours = [0, *range(240, 336, 3)]
    besides = {243: [Request("r", "p", *span, 2)], 264: [asked("a", day=10, pool="q", revision=1)]}
    besides[270] = [Reading("h00", at(11, 0.1), 1.0), Membership("h01", "q")]
    for first, stop in pairwise(hours):
        worker.send([*readings(homes, first, stop), *besides.get(stop, [])])
        worker.seconds += 90_000 * (stop == 300)
        for outputs in worker.run(worker.rng.integers(1, 9)):
            yield [*outputs, *statuses]
            statuses.clear()


@pytest.mark.parametrize("seed", range(3))
def test_each_round_gives_what_it_would_if_every_pool_were_flushed(seed, monkeypatch):
    rounds = list(story(Worker(np.random.default_rng(seed))))
    assert any(one.status == "final" for outputs in rounds for one in of(Verification, outputs))
    monkeypatch.setattr(Pool, "next_stamp", -np.inf)
    assert rounds == list(story(Worker(np.random.default_rng(seed))))


def test_a_pool_that_waits_for_readings_is_not_flushed(monkeypatch):
    worker, homes = Worker(np.random.default_rng(0)), Plain(homes=5, days=1)
    worker.send([*homes.members, asked(day=3), *readings(homes, 0, 2)])
    list(worker.run(20))
    flushes, flush = count(), Pool.flush
    monkeypatch.setattr(Pool, "flush", lambda *given: (next(flushes), flush(*given))[1])
    list(worker.run(20))
    assert next(flushes) == 0


def test_the_horizon_follows_a_clock_that_moved_again_while_it_waited():
    worker, homes = Worker(np.random.default_rng(0)), Plain(homes=5, days=9)
    worker.send(homes.members)
    for first, stop, seconds in ((0, 4, 1), (4, 9, 6), (9, 9, 6), (9, 9, 6), (9, 9, 6)):
        worker.send(readings(homes, 24 * first, 24 * stop))
        worker.seconds += seconds
        worker._flush(worker.now)
    assert worker.pools[0].pools["p"].clock.times.horizon == homes.grid.slot(at(7))
