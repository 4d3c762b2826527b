"""Kill, stop and add workers, lose their disks and restart the broker, while input flows.

`make chaos` runs many rounds. CHAOS_SEED picks their order and timing.
"""

import os
import random
import shutil
import signal
import time
from collections import defaultdict

import numpy as np
from msgspec.structs import replace

from flexwatch import Membership, Scenario, simulate
from flexwatch.simulator.scenario import Order
from tests.support.pools import everything, run, unnumbered
from tests.support.services import Kafka, Site, end, get, until

TROUBLES = ["kill", "broker", "disk", "leave", "leave", "kill both", "kill"]
ROUNDS = int(os.environ.get("CHAOS_ROUNDS", 4))


def test_nothing_is_lost_and_no_revision_is_used_twice(tmp_path):
    rng = random.Random(int(os.environ.get("CHAOS_SEED", 0)))
    orders = [
        Order(f"a{n}", 24 * 8 + 13 * n, reach=(0.9, 0.4, 0)[n % 3]) for n in range(2 * ROUNDS)
    ]
    days, faults = 11 + 26 * ROUNDS // 24, ["duplicates", "corrections"]
    feed = simulate(Scenario(24, days, 30, orders=orders, faults=faults))
    messages, troubles = everything(feed), (TROUBLES * ROUNDS)[:ROUNDS]
    rng.shuffle(troubles)
    # A quarter of the activations go to the wrong pool, and are moved near the end.
    for right in feed.activations[::4]:
        messages[messages.index(right)] = replace(right, pool="typo")
        messages.insert(
            rng.randrange(len(messages) * 9 // 10, len(messages)), replace(right, revision=1)
        )
    messages[:0] = [Membership(one.household, "typo") for one in feed.members[:4]]
    history = len(messages) * 7 // days
    chunks = np.array_split(np.arange(history, len(messages)), 2 * ROUNDS)
    settings = {
        "interval_minutes": 30,
        "materiality_kwh": 0,
        "price_per_kwh": 1,
        "settle_seconds": 0.3,
    }

    with Kafka(tmp_path) as broker, Site(broker, tmp_path, shards=4, **settings) as site:

        def start(number, ready=False):
            return site.worker(ready, data_dir=tmp_path / f"worker{number}")

        workers = [start(number, ready=True) for number in range(2)]
        site.send(messages[:history])
        for trouble, before, after in zip(troubles, chunks[::2], chunks[1::2], strict=True):
            site.send([messages[at] for at in before])
            time.sleep(rng.uniform(0, 1.5))
            number = rng.randrange(2)
            print(trouble, number, flush=True)
            for worker in workers:
                worker.was_ready = get(worker.port, "/readyz")[0] == 200
            if trouble == "broker":
                end(broker.process)
                broker.start()
            elif trouble == "leave":
                assert end(workers[number], signal.SIGTERM) in (0, -signal.SIGTERM)
            else:
                for one in range(2) if trouble == "kill both" else [number]:
                    end(workers[one])
            if trouble == "disk":
                shutil.rmtree(tmp_path / f"worker{number}", ignore_errors=True)
            site.send([messages[at] for at in after])
            time.sleep(rng.uniform(0, 6))
            for one, worker in enumerate(workers):
                # One that is still starting when the broker goes says so, and exits with 2.
                unreachable = 2 if trouble == "broker" and not worker.was_ready else None
                assert worker.poll() in (None, 0, -signal.SIGKILL, -signal.SIGTERM, unreachable)
                if worker.poll() is not None:
                    workers[one] = start(one, ready=rng.random() < 0.6)

        expected = run(feed, **settings)
        until(lambda: unnumbered(site.finals(len(orders))) == unnumbered(expected.standing), 120)
        versions = defaultdict(set)
        for topic in ("verifications", "settlements"):
            for record in site.read(topic):
                versions[topic, record.activation, record.revision].add(record)
        assert all(len(records) == 1 for records in versions.values())
        assert all(worker.poll() is None for worker in workers)
        assert any("moved" in one.flags for one in site.read("verifications"))
        print(f"{ROUNDS} rounds, {len(orders)} activations, {len(versions) // 2} revisions")
