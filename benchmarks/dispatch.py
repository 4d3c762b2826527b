"""A request to 200,000 of a pool's 220,000 homes, from their bounds to their shares.

It comes after its readings, so that each time counts from the request.
"""

import sys
import time

import click
import msgspec
import numpy as np

from benchmarks.activations import Order, Responding, Results, name_of
from benchmarks.figures import report, say
from benchmarks.processes import broker
from schemas.inputs import Bounds, Request
from schemas.outputs import Dispatch, HouseholdShare, Verification
from streams.kafka import client

# A baseline needs 7 days, and a result is final a few hours after its window.
DAYS, FINAL_AFTER_HOURS = 9, 4


@click.command(help=__doc__)
@click.option("--asked", type=click.IntRange(100), default=200_000)
def main(asked: int) -> None:
    homes = asked + asked // 10
    order = Order(
        "request", 96 * (DAYS - 1) + 8, np.random.default_rng(0).permutation(homes)[:asked]
    )
    names = set(map(name_of, order.homes.tolist()))
    with broker() as (address, folder):
        fleet = Responding(address, folder, homes, 1, {"final_after_hours": FINAL_AFTER_HOURS})
        fleet.orders = (order,)
        results = Results(fleet)
        made = fleet.activation(order)
        span, kw = (made.start, made.end), order.kwh / asked

        def reached(kind: type[Dispatch | HouseholdShare], topic: str) -> set[str]:
            values = client.read(fleet.settings.kafka, fleet.prefix + topic, 0)
            return {msgspec.json.decode(value, type=kind).household for value in values}

        with fleet.worker() as worker:
            for day in fleet.send_history(range(DAYS)):
                say(f"day {day + 1} of {DAYS}")
            # The cheapest homes are those that will respond.
            costs = {name: 0.1 if name in names else 0.2 for name in map(name_of, range(homes))}
            with worker.paused():
                fleet.publish(
                    *(Bounds(n, made.pool, *span, 0, kw, c, 0.02) for n, c in costs.items())
                )
                fleet.publish(Request("warm-up", made.pool, *span, -1))
            began = time.time()
            figures = {"bounds_s": results.await_count("rejected", 1) - began}
            sent = fleet.publish(Request(order.name, made.pool, *span, order.kwh - 1e-3, "cost"))
            figures["dispatches_s"] = results.await_count("dispatches", asked) - sent
            figures["verdict_s"] = results.first(Verification, order) - sent
            figures["shares_s"] = results.await_count("shares", asked) - sent
            figures["rss_mb"] = worker.memory_mb()
        if not reached(Dispatch, "dispatches") == reached(HouseholdShare, "shares") == names:
            sys.exit("the homes that were asked, or paid, are not the right ones")
    report({"asked": asked} | {name: round(figure, 1) for name, figure in figures.items()})


if __name__ == "__main__":
    main()
