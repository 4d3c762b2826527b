"""`make bench`: one worker on 100,000 households, beside its rivals and the ceiling."""

import subprocess
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from statistics import median

import click
import numpy as np

from benchmarks.figures import report, say, spread
from benchmarks.fleet import Fleet, timed
from benchmarks.processes import ROOT, Worker, broker
from benchmarks.rivals import RIVALS, Rivals
from streams.kafka.client import TopicKeyValue

HOUSEHOLDS, POOLS = 100_000, 100
# A week's first interval of each day, so that every reading is judged against history.
HISTORY = range(0, 8 * 96, 96)
WARM_UP_STEPS, STEPS = 2, 30
LATENCY_STEPS, LATENCY_PERIOD = 12, 4.0
DAY_HOUSEHOLDS = 30_000
BAD_EVERY = 1000


class Contender:
    """A flexwatch. Its worker runs only in its own turn, and goes on from the turn before."""

    def __init__(self, address: str, folder: Path, checkout: Path = ROOT) -> None:
        self.fleet = fleet = Fleet(address, folder, HOUSEHOLDS, POOLS, checkout=checkout)
        self._next = HISTORY[-1] + 1
        with fleet.worker() as worker:
            timed(fleet, [worker], fleet.by_interval(HISTORY), HISTORY)

    def following(self, count: int) -> range:
        self._next += count
        return range(self._next - count, self._next)

    def turn(self) -> dict[str, float]:
        fleet, count = self.fleet, HOUSEHOLDS * STEPS
        with fleet.worker() as worker:
            steps = self.following(WARM_UP_STEPS)
            timed(fleet, [worker], fleet.by_interval(steps), steps)
            disk, changelog = worker.disk_bytes(), fleet.changelog_bytes()
            steps = self.following(STEPS)
            seconds = timed(fleet, [worker], fleet.by_interval(steps), steps)
            return {
                "rate": count / seconds,
                "rss_mb": worker.memory_mb(),
                "disk": (worker.disk_bytes() - disk) / count,
                "changelog": (fleet.changelog_bytes() - changelog) / count,
            }


def latencies(fleet: Fleet, steps: range) -> list[float]:
    """From the broker's storing an interval's last reading to each of its records being read."""
    stored: dict[int, float] = {}

    def paced() -> Iterator[list[TopicKeyValue]]:
        for step, batch in zip(steps, fleet.by_interval(steps), strict=True):
            began = time.time()
            for part in range(10):
                time.sleep(max(began + part * LATENCY_PERIOD / 10 - time.time(), 0))
                yield batch[part * len(batch) // 10 : (part + 1) * len(batch) // 10]
            stored[step] = time.time()
            # Making the next interval's readings now would take a core from the worker.
            time.sleep(0.8)

    sender = threading.Thread(target=fleet.send, args=[paced()])
    wanted = fleet.sums(steps)
    sender.start()
    seen = fleet.await_sums(wanted)
    sender.join()
    return [when - stored[step] for (_, step), when in seen.items()]


def rate_among_bad(fleet: Fleet, worker: Worker, steps: range) -> float:
    """Each bad message has an error of type, which the bulk parser finds only by failing on it."""

    def mixed() -> Iterator[list[TopicKeyValue]]:
        for batch in fleet.by_interval(steps):
            for at in range(len(batch) - 1, 0, -BAD_EVERY):
                topic, key, _ = batch[at]
                batch.insert(at, (topic, key, b'{"household":"%s","kwh":"n/a"}' % key))
            yield batch

    return HOUSEHOLDS * len(steps) / timed(fleet, [worker], mixed(), steps)


def by_day_rate(address: str, folder: Path) -> float:
    """As from a hub that delivers a household's day at a time."""
    fleet = Fleet(address, folder, DAY_HOUSEHOLDS, POOLS)
    with fleet.worker() as worker:
        timed(fleet, [worker], fleet.by_interval(HISTORY), HISTORY)
        day = range(8 * 96, 9 * 96)
        seconds = timed(fleet, [worker], fleet.by_household(day, range(DAY_HOUSEHOLDS)), day)
    return DAY_HOUSEHOLDS * len(day) / seconds


def checked_out(commit: str, folder: Path) -> Path:
    subprocess.run(["git", "clone", "-q", "--no-checkout", ROOT, folder], check=True)
    subprocess.run(["git", "-C", folder, "checkout", "-q", commit], check=True)
    return folder


@click.command(help=__doc__)
@click.option("--rounds", type=click.IntRange(1), default=3, help="Each runs once in a round.")
@click.option("--against", metavar="COMMIT", help="Let this earlier flexwatch run too.")
def main(rounds: int, against: str | None) -> None:
    rates = defaultdict[str, list[float]](list)
    turns = []
    with broker() as (address, folder):
        rivals = Rivals(address, folder, HOUSEHOLDS, POOLS)
        own = Contender(address, folder)
        earlier = against and Contender(address, folder, checked_out(against, folder / "earlier"))
        for number in range(rounds):
            turns.append(own.turn())
            rates["flexwatch"].append(turns[-1]["rate"])
            for name in RIVALS:
                rates[name].append(rivals.rate(name))
            if earlier:
                rates["earlier"].append(earlier.turn()["rate"])
            each = (f"{name} {found[-1]:,.0f}" for name, found in rates.items())
            say(f"round {number + 1}, readings/s: {', '.join(each)}")
        with own.fleet.worker() as worker:
            steps = own.following(WARM_UP_STEPS)
            timed(own.fleet, [worker], own.fleet.by_interval(steps), steps)
            waits = latencies(own.fleet, own.following(LATENCY_STEPS))
            among_bad = rate_among_bad(own.fleet, worker, own.following(STEPS))
        say(f"latency: median {np.median(waits):.2f} s, most {max(waits):.2f} s")
        by_day = by_day_rate(address, folder)
    rate = median(rates["flexwatch"])
    others = {name: median(found) for name, found in rates.items() if name != "flexwatch"}
    report(
        {
            "readings_per_s": round(rate),
            **{f"vs_{name}": round(rate / other, 2) for name, other in others.items()},
            "latency_p99_s": round(float(np.quantile(waits, 0.99)), 2),
            "rss_mb": max(turn["rss_mb"] for turn in turns),
            "by_day_readings_per_s": round(by_day),
            "among_bad_readings_per_s": round(among_bad),
            "disk_bytes_per_reading": round(median(turn["disk"] for turn in turns), 2),
            "changelog_bytes_per_reading": round(median(turn["changelog"] for turn in turns), 2),
            "rates": {name: spread(found) for name, found in rates.items()},
        }
    )


if __name__ == "__main__":
    main()
