"""The whole job: 100,000 homes at full history, with activations on pools and sets of homes."""

import time
from collections import defaultdict

import click
import numpy as np

from benchmarks.activations import Order, Responding, Results, name_of
from benchmarks.figures import report, say, spread
from benchmarks.processes import broker
from operators.core.arrays import Ints
from schemas.inputs import Membership
from schemas.outputs import Detection, Verification
from schemas.settings import Settings
from schemas.status import ActivationState

LARGE, SMALL, NAMED, LEAVERS = 100_000, 1000, 19_000, 100
RUNS = 3
# The past activations lie in so many days, and two more make them final as soon as they are sent.
PAST_DAYS, DAYS_TO_FINAL = 2, 2
# In intervals: an activation's window, and from one activation of a pool to the next.
WINDOW, APART = 12, 16


class TwoPools(Responding):
    def pool_of(self) -> Ints:
        return (np.arange(self.households) >= LARGE).astype(np.int64)


def all_orders(first_step: int, live_step: int) -> dict[str, Order]:
    """By kind and run. The leavers go after the `pool` and `set` runs, and before the rest."""
    rng = np.random.default_rng(0)
    large, small = np.arange(LARGE), np.arange(LARGE, LARGE + SMALL)
    orders = []
    for run in range(RUNS):
        whole, named, rest = (first_step + APART * (RUNS * at + run) for at in range(3))
        halves = rng.permutation(large[LEAVERS:])[: 2 * NAMED].reshape(2, -1)
        live = live_step + APART * run
        orders += [
            Order(f"pool {run}", whole, large),
            Order(f"set {run}", named, halves[0], named=True),
            Order(f"beside_set {run}", named, small),
            Order(f"pool_less_leavers {run}", rest, large[LEAVERS:]),
            Order(f"live_set {run}", live, halves[0], named=True),
            Order(f"live_other_set {run}", live, halves[1], named=True),
            Order(f"live_pool {run}", live, small),
        ]
    return {order.name: order for order in orders}


Times = defaultdict[str, list[float]]


def verify_past(fleet: Responding, results: Results, times: Times, *orders: Order) -> None:
    """The activations come after their readings, so that nothing is summed ahead."""
    shares = results.count("shares") + sum(len(order.homes) for order in orders)
    sent = fleet.publish(*map(fleet.activation, orders))
    for order in orders:
        times[f"{order.name.split()[0]}_verdict_s"].append(
            results.first(Verification, order) - sent
        )
    times[f"{orders[0].name.split()[0]}_shares_s"].append(
        results.await_count("shares", shares) - sent
    )


def verify_live(fleet: Responding, results: Results, times: Times, *orders: Order) -> None:
    """They run at once. A time is from the readings that it needs, and of the slowest."""
    fleet.publish(*map(fleet.activation, orders))
    start = orders[0].step
    for step in range(start + WINDOW - APART, start + WINDOW):
        fleet.send(fleet.by_interval([step]))
        sent = time.time()
        if step == start:
            last = max(results.first(Detection, order) for order in orders)
            times["live_detection_s"].append(last - sent)
        fleet.await_sums(fleet.sums([step]))
        if step == start - 1:
            # Activations are known ahead, so their sets are summed by the time that they start.
            for order in orders:
                results.first(ActivationState, order)
    times["live_verdict_s"].append(max(results.first(Verification, one) for one in orders) - sent)


@click.command(help=__doc__)
@click.option(
    "--days", type=click.IntRange(14), default=Settings().history_days, help="Of history."
)
def main(days: int) -> None:
    times: Times = defaultdict(list)
    with broker() as (address, folder):
        fleet = TwoPools(address, folder, LARGE + SMALL, pools=2)
        all_days = days + PAST_DAYS + DAYS_TO_FINAL
        today = all_days * fleet.grid.per_day
        orders = all_orders(days * fleet.grid.per_day, today + APART - WINDOW)
        fleet.orders = tuple(orders.values())
        results = Results(fleet)

        def of_run(run: int, *kinds: str) -> list[Order]:
            return [orders[f"{kind} {run}"] for kind in kinds]

        with fleet.worker() as worker:
            for day in fleet.send_history(range(all_days)):
                say(f"day {day + 1} of {all_days}: {worker.memory_mb(peak=False)} MB")
            for run in range(RUNS):
                verify_past(fleet, results, times, *of_run(run, "pool"))
                verify_past(fleet, results, times, *of_run(run, "set", "beside_set"))
            for run in range(RUNS):
                live = of_run(run, "live_set", "live_other_set", "live_pool")
                verify_live(fleet, results, times, *live)
            gone = fleet.grid.start(fleet.first + orders["pool_less_leavers 0"].step - 1)
            fleet.publish(*(Membership(name_of(n), "pool-0", until=gone) for n in range(LEAVERS)))
            # Until the pool's last days are summed again without them.
            time.sleep(20)
            for run in range(RUNS):
                verify_past(fleet, results, times, *of_run(run, "pool_less_leavers"))
            figures = {"rss_mb": worker.memory_mb(), "disk_mb": worker.disk_bytes() >> 20}
        figures["changelog_mb"] = fleet.changelog_bytes() >> 20
        step = today + RUNS * APART
        fleet.send(fleet.by_interval([step]))
        began = time.time()
        with fleet.worker("new") as worker:
            # The next interval of the small pool shows that every shard is at work again.
            wanted = {key: kw for key, kw in fleet.sums([step]).items() if key[0] == "pool-1"}
            figures["lost_disk_s"] = round(max(fleet.await_sums(wanted).values()) - began)
            figures["recovery_rss_mb"] = worker.memory_mb()
    report({name: spread(runs, 2) for name, runs in times.items()} | figures)


if __name__ == "__main__":
    main()
