"""Homes that respond to activations, and the times at which their results are published."""

import sys
import time
from dataclasses import dataclass
from typing import Any

import msgspec
from kafka import KafkaConsumer, TopicPartition

from benchmarks.fleet import Fleet
from flexwatch.jobs.publish import record
from operators.core.arrays import Ints
from schemas.inputs import Activation, Input
from schemas.outputs import Detection, Verification
from schemas.status import ActivationState
from schemas.topics import TOPIC_OF

RESPONSE = 4  # intervals
CUT_WH = 100
PATIENCE_SECONDS = 300
_AWAITED = ActivationState, Detection, Verification


@dataclass(frozen=True)
class Order:
    """The `homes` use less for an hour from the interval `step`."""

    name: str
    step: int
    homes: Ints
    named: bool = False

    @property
    def kwh(self) -> float:
        return len(self.homes) * RESPONSE * CUT_WH / 1000


class Responding(Fleet):
    """Its homes do as the `orders` say."""

    orders: tuple[Order, ...] = ()

    def wh(self, step: int) -> Ints:
        wh = super().wh(step)
        for order in self.orders:
            if order.step <= step < order.step + RESPONSE:
                wh[order.homes] -= CUT_WH
        return wh

    def publish(self, *messages: Input) -> float:
        """Returns when the broker had them."""
        self.send([[record(self.settings, one) for one in messages]])
        return time.time()

    def activation(self, order: Order) -> Activation:
        start, end = (self.grid.start(self.first + order.step + at) for at in (0, RESPONSE))
        homes = tuple(map(name_of, order.homes.tolist())) if order.named else None
        pool = f"pool-{self.pool_of()[order.homes[0]]}"
        return Activation(order.name, pool, start, end, "reduce", order.kwh, households=homes)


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
                for sent in records:
                    one = msgspec.json.decode(sent.value, type=own)
                    self._seen.setdefault((own, one.activation), (sent.timestamp / 1000, one))
        when, one = self._seen[kind, order.name]
        if kind is Verification:
            found = one.response_kwh and one.response_kwh.value
            self._check(abs((found or 0) / order.kwh - 1) < 0.15, f"{order.name} has {found} kWh")
        elif kind is Detection:
            self._check(one.kind == "response_started", f"{order.name} began with {one.kind}")
        return when

    def count(self, topic: str) -> int:
        """So many are published, give or take a marker for each transaction."""
        return sum(self._consumer.end_offsets(self._partitions(topic)).values())

    def await_count(self, topic: str, count: int) -> float:
        deadline = time.time() + PATIENCE_SECONDS
        while self.count(topic) < count:
            self._check(time.time() < deadline, f"records of {topic} are missing")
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
