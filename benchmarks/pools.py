"""What 5,000 small pools cost a worker: for each interval, and while it waits for the next."""

import time

from benchmarks.figures import report, spread
from benchmarks.fleet import Fleet, timed
from benchmarks.processes import broker

POOLS, HOMES_A_POOL = 5000, 10
# A day and a half: each pool's expected load is at work, and its stored day is half full.
HISTORY = range(144)
INTERVALS = 7
# Longer than `settle_seconds`, so that all the work which an interval leads to is counted.
PERIOD_SECONDS = 8


def main() -> None:
    costs = []
    with broker() as (address, folder):
        fleet = Fleet(address, folder, POOLS * HOMES_A_POOL, POOLS)
        with fleet.worker() as worker:
            timed(fleet, [worker], fleet.by_interval(HISTORY), HISTORY[-1:])
            time.sleep(PERIOD_SECONDS)
            for step in range(HISTORY.stop, HISTORY.stop + INTERVALS):
                before, began = worker.processor_seconds(), time.time()
                fleet.send(fleet.by_interval([step]))
                fleet.await_sums(fleet.sums([step]))
                time.sleep(max(began + PERIOD_SECONDS - time.time(), 0))
                costs.append(worker.processor_seconds() - before)
            before = worker.processor_seconds()
            time.sleep(PERIOD_SECONDS)
            idle = (worker.processor_seconds() - before) / PERIOD_SECONDS
            memory = worker.memory_mb()
    report({"interval_cpu_s": spread(costs, 2), "idle_cores": round(idle, 3), "rss_mb": memory})


if __name__ == "__main__":
    main()
