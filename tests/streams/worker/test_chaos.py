"""Kill, freeze, stop and add workers, lose their disks and restart brokers, while input flows.

`make chaos` runs many rounds. CHAOS_SEED picks their order and timing.
"""

import os
import random
import shutil
import signal
import threading
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import msgspec
import numpy as np
import pytest
from kafka import KafkaConsumer, TopicPartition
from msgspec.structs import replace

from flexwatch import Membership, Pipeline, Reading, Replay, Scenario, simulate
from flexwatch.jobs.publish import record
from flexwatch.simulator.scenario import Order
from schemas.outputs import OUTPUTS
from streams.kafka import client
from tests.support.kafka import Cluster
from tests.support.paid import Paid
from tests.support.pools import everything, settings_for, unnumbered
from tests.support.processes import end, get, until
from tests.support.site import Site

TROUBLES = [
    "freeze",
    "disk",
    "broker",
    "leave",
    "kill",
    "freeze",
    "join",
    "kill all",
    "freeze",
    "broker",
]
ROUNDS = int(os.environ.get("CHAOS_ROUNDS", 4))
SETTINGS = {
    "interval_minutes": 30,
    "materiality_kwh": 0,
    "price_per_kwh": 1,
    "settle_seconds": 0.3,
    # As in a replay, no result closes and no correction comes too late.
    "horizon_days": 365,
}


class Trouble:
    """Two workers, each with a disk of its own, and now and then a third."""

    def __init__(self, site, cluster, rng):
        self.site, self.cluster, self.rng = site, cluster, rng
        self.workers = [self.start(number, ready=True) for number in range(2)]

    def start(self, number, ready):
        return self.site.worker(ready, data_dir=self.site.folder / f"worker{number}")

    def cause(self, trouble):
        number = self.rng.randrange(2)
        worker = self.workers[number]
        was_ready = [get(one.port, "/readyz")[0] == 200 for one in self.workers]
        if trouble == "freeze":
            self.freeze(worker, other=self.workers[1 - number])
        elif trouble == "broker":
            self.restart(self.rng.choice(self.cluster.brokers))
        elif trouble == "join":
            assert end(self.start(2, ready=True), signal.SIGTERM) == 0
        elif trouble == "leave":
            assert end(worker, signal.SIGTERM) in (0, -signal.SIGTERM)
        else:
            for one in self.workers if trouble == "kill all" else [worker]:
                end(one)
        if trouble == "disk":
            shutil.rmtree(self.site.folder / f"worker{number}", ignore_errors=True)
        return was_ready

    def freeze(self, worker, other):
        """Until the other has all partitions, and has worked on them for a moment."""
        self.await_ready()
        time.sleep(self.rng.uniform(0, 1))
        worker.send_signal(signal.SIGSTOP)
        time.sleep(self.site.values["session_seconds"] + 2)
        until(lambda: get(other.port, "/readyz")[0] == 200, what="the takeover")
        time.sleep(self.rng.uniform(1, 3))
        worker.send_signal(signal.SIGCONT)

    def restart(self, broker):
        """Only once all replicas are in sync again, as two of three must stay."""
        end(broker.process, self.rng.choice([signal.SIGKILL, signal.SIGTERM]))
        time.sleep(self.rng.uniform(0, 5))
        broker.start()

        def in_sync():
            with self.site.admin() as admin:
                parts = [one for topic in admin.describe_topics() for one in topic["partitions"]]
            return all(len(one["isr_nodes"]) == 3 for one in parts)

        until(in_sync, what="the replicas' return")

    def mend(self, trouble, was_ready):
        for number, worker in enumerate(self.workers):
            ends = [None]
            if trouble in ("disk", "kill", "kill all", "leave"):
                ends += [0, -signal.SIGKILL, -signal.SIGTERM]
            # One that is still starting when a broker goes may say so, and exit with 2.
            if trouble == "broker" and not was_ready[number]:
                ends.append(2)
            assert worker.poll() in ends
            if worker.poll() is not None:
                self.workers[number] = self.start(number, ready=self.rng.random() < 0.6)

    def await_ready(self):
        for worker in self.workers:
            until(lambda port=worker.port: get(port, "/readyz")[0] == 200, what="readiness")


class Input:
    """The feed in chunks, and between them a stream of corrections within past activations.

    They all have one revision, so a stale one that is applied after a later one changes a result.
    """

    def __init__(self, site, feed, rng):
        self.site, self.feed, self.rng = site, feed, rng
        self.messages = messages = everything(feed)
        # A quarter of the activations go to the wrong pool, and are moved near the end.
        for right in feed.activations[::4]:
            messages[messages.index(right)] = replace(right, pool="typo")
            late = rng.randrange(len(messages) * 9 // 10, len(messages))
            messages.insert(late, replace(right, revision=1))
        messages[:0] = [Membership(one.household, "typo") for one in feed.members[:4]]
        self.sent, self.due, self.corrections = [], 0, 0
        self.stopping = threading.Event()

    def batches(self):
        settings, done, reached = self.site.settings, 0, None
        while not self.stopping.wait(0.1) or done < self.due:
            batch = self.messages[done : self.due]
            done += len(batch)
            starts = [one.start for one in batch if isinstance(one, Reading)]
            reached = max(starts, default=reached)
            past = [one for one in self.feed.activations if reached and one.end < reached]
            batch += [self.correction(self.rng.choice(past[-3:])) for _ in range(2 * bool(past))]
            self.sent += batch
            yield [record(settings, message) for message in batch]

    def correction(self, activation):
        self.corrections += 1
        home = self.rng.choice(self.feed.members[:8]).household
        start = activation.start + timedelta(minutes=30 * self.rng.randrange(2))
        return Reading(home, start, self.rng.randrange(2000) / 1000, revision=9)


def standing(records, *fields):
    """Those of each activation's highest revision, without what depends on the earlier ones."""
    highest = defaultdict(int)
    for one in records:
        highest[one.activation] = max(highest[one.activation], one.revision)
    latest = (one for one in records if one.revision == highest[one.activation])
    return {
        (one.activation, getattr(one, "household", None)): [getattr(one, name) for name in fields]
        for one in latest
    }


def uncommitted(site, topic):
    """As a consumer with Kafka's default isolation sees it."""
    consumer = KafkaConsumer(bootstrap_servers=site.values["broker"])
    numbers = consumer.partitions_for_topic(site.topic(topic))
    ends = consumer.end_offsets([TopicPartition(site.topic(topic), n) for n in numbers])
    consumer.assign(list(ends))
    consumer.seek_to_beginning()
    values = []
    while any(consumer.position(where) < stop for where, stop in ends.items()):
        values += [one.value for some in consumer.poll(timeout_ms=200).values() for one in some]
    consumer.close()
    return [msgspec.json.decode(value, type=OUTPUTS[topic]) for value in values]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as brokers:
        yield brokers


def test_the_results_are_those_of_a_replay_and_no_revision_is_used_twice(cluster, tmp_path):
    seed = int(os.environ.get("CHAOS_SEED", 0))
    rng = random.Random(seed)
    orders = [
        Order(f"a{n}", 24 * 8 + 13 * n, reach=(0.9, 0.4, 0)[n % 3]) for n in range(ROUNDS + 4)
    ]
    days = 12 + 13 * len(orders) // 24
    feed = simulate(Scenario(24, days, 30, orders=orders, faults=["duplicates", "corrections"]))
    troubles = (TROUBLES * ROUNDS)[:ROUNDS]
    rng.shuffle(troubles)

    with Site(cluster, tmp_path, shards=4, **SETTINGS) as site:
        chaos, stream = Trouble(site, cluster, rng), Input(site, feed, random.Random(seed))
        total = len(stream.messages)
        steps = iter(np.linspace(total * 9 // days, total, 2 * ROUNDS, dtype=int).tolist())
        with ThreadPoolExecutor(1) as thread:
            sending = thread.submit(client.write, site.settings.kafka, stream.batches())
            try:
                for trouble in troubles:
                    print(trouble, flush=True)
                    stream.due = next(steps)
                    time.sleep(rng.uniform(0, 1.5))
                    was_ready = chaos.cause(trouble)
                    stream.due = next(steps)
                    time.sleep(rng.uniform(0, 6))
                    chaos.mend(trouble, was_ready)
            finally:
                stream.stopping.set()
            sending.result()

        pipeline = Pipeline(settings_for(feed, **SETTINGS))
        pipeline.send(stream.sent)
        expected = Replay.of(pipeline.settings, pipeline.finish())
        money = ("pool", "energy_kwh", "amount")
        until(lambda: unnumbered(site.finals(len(orders))) == unnumbered(expected.standing), 180)
        until(lambda: standing(site.read("shares"), *money) == standing(expected.shares, *money))
        assert standing(site.read("settlements"), *money) == standing(expected.settlements, *money)

        for topic in ("verifications", "settlements"):
            committed = Counter((one.activation, one.revision) for one in site.read(topic))
            assert max(committed.values()) == 1
            assert len(set(uncommitted(site, topic))) == len(committed)
        assert any("moved" in one.flags for one in site.read("verifications"))
        assert site.read("rejected") == []
        assert all(worker.poll() is None for worker in chaos.workers)
        assert "held back" not in site.log and "is rebuilt" not in site.log
        print(
            f"{dict(Counter(troubles))}; {len(orders)} activations, "
            f"{stream.corrections} corrections, "
            f"{len(committed)} revisions, {site.log.count('taken again')} times fenced"
        )


def test_too_few_replicas_in_sync_are_named_and_waited_for(cluster, tmp_path):
    with Site(cluster, tmp_path) as site:
        paid, worker = Paid(site), site.worker()
        paid.await_final()
        site.configure("internal.ledger-changelog", {"min.insync.replicas": "3"})
        end(cluster.brokers[0].process, signal.SIGTERM)
        paid.correct(1.0)
        site.await_log(
            "changelog has a partition with 2 in-sync replicas, and min.insync.replicas=3"
        )
        cluster.brokers[0].start()
        paid.await_final()
        assert worker.poll() is None
