"""`make bench`: one worker on 100,000 households, beside its rivals and the ceiling."""

import json
import subprocess
import sys
import threading
import time
import venv
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.rig import ROOT, Fleet, broker, report, timed
from streams.kafka.client import TopicKeyValue

HOUSEHOLDS, POOLS = 100_000, 100
STEPS = 30
LATENCY_STEPS, LATENCY_PERIOD = 12, 4.0
DAY_HOUSEHOLDS = 30_000
QUIX = "quixstreams==3.28.1"


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def quix_python() -> Path:
    folder = ROOT / ".venv" / "quix"
    if not (folder / "installed").exists():
        say(f"Installing {QUIX} in an environment of its own")
        venv.create(folder, with_pip=True)
        subprocess.run([folder / "bin/pip", "install", "-q", QUIX], check=True, stdout=sys.stderr)
        (folder / "installed").touch()
    return folder / "bin/python"


def rival(fleet: Fleet, name: str, topic: str, count: int, wh: int | None = None) -> float:
    python = quix_python() if name == "quix" else sys.executable
    arguments = [name, fleet.address, topic, fleet.folder / name, count, POOLS]
    command = [python, "-I", ROOT / "benchmarks/rivals.py", *arguments]
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=240)
    if done.returncode:
        sys.exit(done.stderr)
    result = json.loads(done.stdout.splitlines()[-1])
    if wh is not None and result["wh"] != wh:
        sys.exit(f"{name} summed {result['wh']} Wh, not {wh}")
    say(f"{name}: {result['rate']:,.0f} readings/s")
    return float(result["rate"])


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
    sender.start()
    seen = fleet.await_sums(steps)
    sender.join()
    return [when - stored[step] for (_, step), when in seen.items()]


def rivals(address: str, folder: Path) -> dict[str, float]:
    """Their input is keyed by pool, which spares them the shuffle that flexwatch does."""
    rates = {}
    for name, households, steps in (("faust", 40_000, 1), ("quix", HOUSEHOLDS, 8)):
        fleet = Fleet(address, folder, households)
        batches = fleet.by_interval(range(steps))
        count = fleet.send(
            [(t, b"%d" % (n % POOLS), v) for n, (t, _, v) in enumerate(b)] for b in batches
        )
        wh = sum(int(fleet.wh(step).sum()) for step in range(steps))
        rates[name] = rival(fleet, name, fleet.prefix + "readings", count, wh)
    return rates


def main() -> None:
    with broker() as (address, folder):
        fleet = Fleet(address, folder, HOUSEHOLDS, POOLS)
        with fleet.worker() as worker:
            # A week's first interval of each day, so that every reading is judged against history.
            warm_up = range(0, 8 * 96, 96)
            timed(fleet, [worker], fleet.by_interval(warm_up), warm_up)
            steps = range(warm_up[-1] + 1, warm_up[-1] + 1 + STEPS)
            disk = worker.disk_bytes()
            changelog = fleet.changelog_bytes()
            count = HOUSEHOLDS * STEPS
            rate = count / timed(fleet, [worker], fleet.by_interval(steps), steps)
            say(f"flexwatch: {rate:,.0f} readings/s, and every sum is right")
            disk = worker.disk_bytes() - disk
            changelog = fleet.changelog_bytes() - changelog
            waits = latencies(fleet, range(steps.stop, steps.stop + LATENCY_STEPS))
            say(f"latency: median {np.median(waits):.2f} s, most {max(waits):.2f} s")
            memory = worker.memory_mb()
        ceiling = rival(fleet, "ceiling", fleet.prefix + "readings", count)

        daily = Fleet(address, folder, DAY_HOUSEHOLDS, POOLS)
        with daily.worker() as worker:
            timed(daily, [worker], daily.by_interval(warm_up), warm_up)
            day = range(8 * 96, 9 * 96)
            seconds = timed(daily, [worker], daily.by_household(day, range(DAY_HOUSEHOLDS)), day)
        by_day = DAY_HOUSEHOLDS * 96 / seconds
        say(f"a household's day at a time: {by_day:,.0f} readings/s")
        others = rivals(address, folder)
    report(
        {
            "readings_per_s": round(rate),
            "vs_faust_per_event": round(rate / others["faust"], 1),
            "vs_quix": round(rate / others["quix"], 2),
            "vs_ceiling": round(rate / ceiling, 2),
            "latency_p99_s": round(float(np.quantile(waits, 0.99)), 2),
            "rss_mb": memory,
            "by_day_readings_per_s": round(by_day),
            "disk_bytes_per_reading": round(disk / count, 2),
            "changelog_bytes_per_reading": round(changelog / count, 2),
        }
    )


if __name__ == "__main__":
    main()
