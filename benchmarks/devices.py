"""The time to a verdict with and without a backlog of devices, and to a plug-in's schedule."""

import time
from collections.abc import Iterator
from datetime import timedelta

import numpy as np

from benchmarks.activations import Order, Responding, Results
from benchmarks.figures import report, spread
from benchmarks.processes import broker
from schemas.devices import PlugIn, Price
from schemas.outputs import Verification
from schemas.units import utc_text
from streams.kafka.client import TopicKeyValue

HOMES, DAYS, RUNS = 1000, 14, 3
DEVICES, MINUTES = 2000, 200
HOUR = timedelta(hours=1)


def device_readings(fleet: Responding) -> Iterator[list[TopicKeyValue]]:
    topic, names = fleet.prefix + "device-readings", [b"d%d" % n for n in range(DEVICES)]
    for minute in range(MINUTES):
        start = utc_text(fleet.grid.start(fleet.first) + timedelta(minutes=minute))
        line = b'{"device":"%s","start":"' + start.encode() + b'","kwh":0.002}'
        yield [(topic, name, line % name) for name in names]


def main() -> None:
    orders = [Order(f"a{n}", 96 * 9 + 16 * n, np.arange(HOMES)) for n in range(2 * RUNS + 1)]
    with broker() as (address, folder):
        fleet = Responding(address, folder, HOMES, 1, {"settle_seconds": 0})
        fleet.orders = tuple(orders)
        results = Results(fleet)
        start = fleet.grid.start(fleet.first)

        def verdict_s(order: Order) -> float:
            sent = fleet.publish(fleet.activation(order))
            return results.first(Verification, order) - sent

        def schedule_s(run: int) -> float:
            before = results.count("schedules")
            sent = fleet.publish(PlugIn(f"car{run}", start, start + 12 * HOUR, 10))
            seconds = results.await_count("schedules", before + 2) - sent
            time.sleep(1.5)
            return seconds

        with fleet.worker() as worker:
            fleet.publish(*(Price(start + n * HOUR, 100 - n) for n in range(48)))
            list(fleet.send_history(range(DAYS)))
            verdict_s(orders.pop())
            times = {"verdict_s": list(map(verdict_s, orders[:RUNS]))}
            times["schedule_s"] = list(map(schedule_s, range(RUNS)))
            with worker.paused():
                backlog = fleet.send(device_readings(fleet))
            began = time.time()
            times["verdict_in_backlog_s"] = list(map(verdict_s, orders[RUNS:]))
            schedule_s(RUNS)
            figures = {"backlog": backlog, "backlog_s": round(time.time() - began)}
            figures["rss_mb"] = round(worker.memory_mb())
    report({name: spread(runs, 2) for name, runs in times.items()} | figures)


if __name__ == "__main__":
    main()
