"""The whole job: 100,000 homes at full history, with activations on pools and sets of homes."""

import sys
import time
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import click
import msgspec
import numpy as np
from kafka import KafkaConsumer, TopicPartition

from benchmarks.rig import Fleet, broker, report, say, spread
from operators.core.arrays import Ints
from schemas.inputs import Activation, Input, Membership
from schemas.outputs import Detection, Verification
from schemas.settings import Settings
from schemas.status import ActivationState
from schemas.topics import TOPIC_OF

LARGE, SMALL, NAMED, LEAVERS = 100_000, 1000, 19_000, 100
RUNS = 3
# The past activations lie in so many days, and two more make them final as soon as they are sent.
PAST_DAYS, DAYS_TO_FINAL = 2, 2
# In intervals: a response, its window, and from one activation of a pool to the next.
RESPONSE, WINDOW, APART = 4, 12, 16
CUT_WH = 100
PATIENCE_SECONDS = 300
_AWAITED = ActivationState, Detection, Verification


@dataclass(frozen=True)
class Order:
    """The `homes` use less for an hour from the interval `step`."""

    name: str
    step: int
    homes: Ints

    @property
    def kwh(self) -> float:
        return len(self.homes) * RESPONSE * CUT_WH / 1000


class Responding(Fleet):
    """One large pool and a small one, whose homes do as the `orders` say."""

    orders: tuple[Order, ...] = ()

    def pool_of(self) -> Ints:
        return (np.arange(self.households) >= LARGE).astype(np.int64)

    def wh(self, step: int) -> Ints:
        wh = super().wh(step)
        for order in self.orders:
            if order.step <= step < order.step + RESPONSE:
                wh[order.homes] -= CUT_WH
        return wh

    def publish(self, *messages: Input) -> float:
        """Returns when the broker had them."""
        encode = msgspec.json.encode
        self.send([[(self.prefix + TOPIC_OF[type(one)], None, encode(one)) for one in messages]])
        return time.time()

    def activation(self, order: Order) -> Activation:
        start, end = (self.grid.start(self.first + order.step + at) for at in (0, RESPONSE))
        named = tuple(map(name_of, order.homes.tolist())) if len(order.homes) == NAMED else None
        pool = f"pool-{self.pool_of()[order.homes[0]]}"
        return Activation(order.name, pool, start, end, "reduce", order.kwh, households=named)


class Results:
    """When each activation's first state, detection and verdict were published."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._consumer = KafkaConsumer(bootstrap_servers=fleet.address, fetch_max_wait_ms=50)
        self._kinds = {fleet.prefix + TOPIC_OF[kind]: kind for kind in _AWAITED}
        self._consumer.assign(
            [one for kind in _AWAITED for one in self._partitions(TOPIC_OF[kind])]
        )
        self._consumer.seek_to_beginning()
        self._seen: dict[tuple[type, str | None], tuple[float, Any]] = {}

    def first(self, kind: type, order: Order) -> float:
        deadline = time.time() + PATIENCE_SECONDS
        while (kind, order.name) not in self._seen:
            self._check(time.time() < deadline, f"{order.name} has no {kind.__name__}")
            for where, records in self._consumer.poll(timeout_ms=100).items():
                own: Any = self._kinds[where.topic]
                for record in records:
                    one = msgspec.json.decode(record.value, type=own)
                    self._seen.setdefault((own, one.activation), (record.timestamp / 1000, one))
        when, one = self._seen[kind, order.name]
        if kind is Verification:
            found = one.response_kwh and one.response_kwh.value
            self._check(abs((found or 0) / order.kwh - 1) < 0.15, f"{order.name} has {found} kWh")
        elif kind is Detection:
            self._check(one.kind == "response_started", f"{order.name} began with {one.kind}")
        return when

    def shares(self) -> int:
        """So many are published, give or take a marker for each transaction."""
        return sum(self._consumer.end_offsets(self._partitions("shares")).values())

    def await_shares(self, count: int) -> float:
        deadline = time.time() + PATIENCE_SECONDS
        while self.shares() < count:
            self._check(time.time() < deadline, "shares are missing")
            time.sleep(0.05)
        return time.time()

    def _partitions(self, topic: str) -> list[Any]:
        shards = range(self._fleet.settings.shards)
        return [TopicPartition(self._fleet.prefix + topic, number) for number in shards]

    def _check(self, holds: bool, problem: str) -> None:
        if not holds:
            sys.exit(f"{problem}:\n{self._fleet.log.read_text()[-3000:]}")


def name_of(number: int) -> str:
    return f"home-{number:08}"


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
            Order(f"set {run}", named, halves[0]),
            Order(f"beside_set {run}", named, small),
            Order(f"pool_less_leavers {run}", rest, large[LEAVERS:]),
            Order(f"live_set {run}", live, halves[0]),
            Order(f"live_other_set {run}", live, halves[1]),
            Order(f"live_pool {run}", live, small),
        ]
    return {order.name: order for order in orders}


Times = defaultdict[str, list[float]]


def verify_past(fleet: Responding, results: Results, times: Times, *orders: Order) -> None:
    """The activations come after their readings, so that nothing is summed ahead."""
    shares = results.shares() + sum(len(order.homes) for order in orders)
    sent = fleet.publish(*map(fleet.activation, orders))
    for order in orders:
        times[f"{order.name.split()[0]}_verdict_s"].append(
            results.first(Verification, order) - sent
        )
    times[f"{orders[0].name.split()[0]}_shares_s"].append(results.await_shares(shares) - sent)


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
        fleet = Responding(address, folder, LARGE + SMALL, pools=2)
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
