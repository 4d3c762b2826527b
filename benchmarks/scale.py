"""A million households on one worker, recovery from a lost disk, and a second worker."""

import time

from benchmarks.figures import report
from benchmarks.fleet import Fleet, timed
from benchmarks.processes import broker

# The first interval of each of three days gives every meter a history to be judged against.
WARM_UP = range(0, 3 * 96, 96)


def after(step: int, count: int) -> range:
    return range(step + 1, step + 1 + count)


def main() -> None:
    figures = {}
    with broker() as (address, folder):
        small = Fleet(address, folder, 100_000)
        with small.worker() as first:
            timed(small, [first], small.by_interval(WARM_UP), WARM_UP)
            steps = after(WARM_UP[-1], 15)
            alone = timed(small, [first], small.by_interval(steps), steps)
            with small.worker("other") as second:
                first.await_ready()
                timed(small, [first, second], small.by_interval(one := after(steps[-1], 1)), one)
                steps = after(one[-1], 15)
                paired = timed(small, [first, second], small.by_interval(steps), steps)
        figures["second_worker_gain"] = round(alone / paired, 2)

        large = Fleet(address, folder, 1_000_000)
        with large.worker() as worker:
            timed(large, [worker], large.by_interval(WARM_UP), WARM_UP)
            times = []
            for step in after(WARM_UP[-1], 2):
                times.append(timed(large, [worker], large.by_interval([step]), after(step - 1, 1)))
            figures["million_interval_s"] = round(max(times), 1)
            figures["cost_vs_100k"] = round(max(times) / 1e6 / (alone / 1.5e6), 2)
            figures["million_rss_mb"] = worker.memory_mb()
        large.send(large.by_interval(steps := after(step, 1)))
        began = time.time()
        with large.worker("new"):
            # The figure includes working off one interval, which proves that the state is whole.
            figures["lost_disk_s"] = round(
                max(large.await_sums(large.sums(steps)).values()) - began, 1
            )
        figures["changelog_mb"] = round(large.changelog_bytes() / 2**20)
    report(figures)


if __name__ == "__main__":
    main()
