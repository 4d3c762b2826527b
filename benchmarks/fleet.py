"""Made-up households, their readings, and the check of their sums."""

import secrets
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from kafka import KafkaConsumer, KafkaProducer, TopicPartition

from benchmarks.figures import say
from benchmarks.processes import ROOT, Worker, free_port, running
from operators.core.arrays import Ints
from operators.core.grid import Grid
from operators.core.routing import Routed
from operators.intake.columns import ReadingColumns
from operators.intake.ids import Ids
from operators.intake.router import Intake
from schemas.codec import pack
from schemas.outputs import PoolInterval, Source
from schemas.settings import Settings
from schemas.topics import Topics
from schemas.units import utc_text
from streams.kafka import client, topics

GRID = Grid(15)
FIRST = GRID.slot(datetime.fromisoformat("2025-01-06T00:00:00Z"))
STEPS_A_FRAME = 12

Sums = dict[tuple[str, int], float]  # kW, by pool and step


def columns_of(ids: Ids, steps: range, wh: Ints) -> ReadingColumns:
    """`wh` is by step and household."""
    seconds = np.repeat([GRID.start(FIRST + step).timestamp() for step in steps], len(ids))
    codes, zeros = np.tile(np.arange(len(ids)), len(steps)), np.zeros(len(wh), np.int64)
    return ReadingColumns(ids, codes, seconds, wh / 1000, zeros, zeros, zeros == 0, zeros)


@dataclass
class Fleet:
    """Households in pools, under topics of their own. A reading is a function of who and when.

    Its workers run the flexwatch that is in `checkout`.
    """

    address: str
    folder: Path
    households: int
    pools: int = 100
    overrides: dict[str, Any] = field(default_factory=dict)
    checkout: Path = ROOT
    prefix: str = field(default_factory=lambda: f"b{secrets.token_hex(3)}.")

    def __post_init__(self) -> None:
        kafka = {"broker": self.address, "topic_prefix": self.prefix}
        self.settings = msgspec.convert({"kafka": kafka} | self.overrides, Settings)
        self.grid = Grid(self.settings.interval_minutes)
        self.first = self.grid.slot(GRID.start(FIRST))
        self._keys = [b"home-%08d" % number for number in range(self.households)]
        if self.checkout == ROOT:
            topics.prepare(self.settings)
        else:
            with self.worker():
                say(f"The worker in {self.checkout} has made its topics")
        line = b'{"household":"%s","pool":"pool-%d"}'
        members = [
            (key, line % (key, n)) for key, n in zip(self._keys, self.pool_of(), strict=True)
        ]
        client.write(
            self.settings.kafka, [[(self.prefix + "memberships", *one) for one in members]]
        )
        self._seen: dict[tuple[str, int], float | None] = {}
        self._consumer = KafkaConsumer(bootstrap_servers=self.address)
        shards = range(self.settings.shards)
        self._consumer.assign([TopicPartition(self.prefix + "pool-intervals", n) for n in shards])
        self._consumer.seek_to_beginning()

    def pool_of(self) -> Ints:
        return np.arange(self.households) % self.pools

    def wh(self, step: int) -> Ints:
        return np.random.default_rng(step).gamma(2, 150, self.households).astype(np.int64) + 1

    def _line(self, step: int) -> bytes:
        start = utc_text(self.grid.start(self.first + step)).encode()
        return b'{"household":"%s","start":"' + start + b'","kwh":%.3f}'

    def by_interval(self, steps: Iterable[int]) -> Iterator[list[client.TopicKeyValue]]:
        topic = self.prefix + "readings"
        for step in steps:
            line = self._line(step)
            pairs = zip(self._keys, (self.wh(step) / 1000).tolist(), strict=True)
            yield [(topic, key, line % (key, kwh)) for key, kwh in pairs]

    def by_household(self, steps: range, households: range) -> Iterator[list[client.TopicKeyValue]]:
        topic = self.prefix + "readings"
        lines = [self._line(step) for step in steps]
        kwh = np.array([self.wh(step)[households] for step in steps]).T / 1000
        for at in range(0, len(households), 1000):
            rows = zip(households[at : at + 1000], kwh[at : at + 1000].tolist(), strict=True)
            keyed = ((self._keys[number], row) for number, row in rows)
            yield [
                (topic, k, line % (k, v))
                for k, row in keyed
                for line, v in zip(lines, row, strict=True)
            ]

    def send(self, batches: Iterable[list[client.TopicKeyValue]]) -> int:
        return client.write(self.settings.kafka, batches)

    def send_history(self, days: range) -> Iterator[int]:
        """Yields each day once it is summed. For speed it enters as frames, behind intake."""
        meters = Intake(self.settings, 2**24).meters
        topic = Topics(self.prefix).stage("ledger")
        ids = Ids.of([key.decode() for key in self._keys])
        per_day = self.grid.per_day
        with closing(KafkaProducer(bootstrap_servers=self.address, max_request_size=2**23)) as out:
            for day in days:
                for first in range(day * per_day, (day + 1) * per_day, STEPS_A_FRAME):
                    steps = range(first, first + STEPS_A_FRAME)
                    columns = columns_of(ids, steps, np.concatenate(list(map(self.wh, steps))))
                    for frame in meters.readings(columns, Source(), time.time(), bytes):
                        if isinstance(frame, Routed):
                            out.send(topic, pack([frame.message]), partition=frame.partition)
                self.await_sums(self.sums(steps))
                yield day

    def sums(self, steps: Iterable[int]) -> Sums:
        return {
            (f"pool-{pool}", step): wh / 1000 / self.grid.hours
            for step in steps
            for pool, wh in enumerate(np.bincount(self.pool_of(), self.wh(step)))
        }

    def await_sums(self, wanted: Sums, seconds: float = 600) -> dict[tuple[str, int], float]:
        """Wait until each pool's latest record of these intervals is right, and tell when."""

        def right(key: tuple[str, int]) -> bool:
            return bool(abs((self._seen.get(key) or 0) - wanted[key]) < 1e-3)

        deadline = time.time() + seconds
        open_ones = {key for key in wanted if not right(key)}
        times = {}
        while open_ones:
            if time.time() > deadline:
                sys.exit(
                    f"{len(open_ones)} sums are missing or wrong:\n{self.log.read_text()[-3000:]}"
                )
            for records in self._consumer.poll(timeout_ms=200, max_records=5000).values():
                for record in records:
                    one = msgspec.json.decode(record.value, type=PoolInterval)
                    key = one.pool, self.grid.slot(one.start) - self.first
                    self._seen[key] = one.measured_kw if one.coverage == 1 else None
                    if key in wanted:
                        (open_ones.discard if right(key) else open_ones.add)(key)
                        times[key] = time.time()
        return times

    @property
    def log(self) -> Path:
        return self.folder / f"{self.prefix}log"

    @contextmanager
    def worker(self, disk: str = "disk") -> Iterator[Worker]:
        port = free_port()
        values = self.overrides | {"broker": self.address, "topic_prefix": self.prefix}
        # A paused worker must not be taken for a dead one.
        values |= {
            "session_seconds": 240,
            "data_dir": self.folder / (self.prefix + disk),
            "metrics_port": port,
        }
        env = {f"FLEXWATCH_{name.upper()}": str(value) for name, value in values.items()}
        command = [sys.executable, "-m", "flexwatch", "worker"]
        with running(command, env, self.log, self.checkout) as process:
            made = Worker(process, port, values["data_dir"])
            made.await_ready()
            yield made
            process.terminate()
            process.wait(60)

    def changelog_bytes(self) -> int:
        logs = (self.folder / "kafka/log").glob(f"{self.prefix}internal.*-changelog-*/*.log")
        return sum(path.stat().st_size for path in logs)


def timed(
    fleet: Fleet, workers: list[Worker], batches: Iterable[list[client.TopicKeyValue]], steps: range
) -> float:
    """Seconds from the workers' finding these readings in Kafka to their last right sum."""
    wanted = fleet.sums(steps)
    with ExitStack() as stack:
        for worker in workers:
            stack.enter_context(worker.paused())
        fleet.send(batches)
    began = time.time()
    return max(fleet.await_sums(wanted).values()) - began
