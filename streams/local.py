"""The in-process runner: the same operators as on Kafka, with dicts for tables."""

import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future
from math import inf

import msgspec

from operators.baselines import check_methods
from operators.baselines.uncertainty import Fit
from operators.core.holds import Hold
from operators.core.routing import Outgoing, Routed, Stage, StageName, to_all
from operators.devices.partition import Devices
from operators.intake.router import SOURCES, Intake
from operators.ledger.shard import Ledger
from operators.pools.partition import Pools
from operators.pools.state.facts import PoolFacts
from schemas.inputs import INPUTS, Activation, Input
from schemas.internal import Horizon, Watermark
from schemas.outputs import Output, Rejection, Source
from schemas.settings import Settings, UnusableError
from schemas.status import StatusRecord
from schemas.topics import TOPIC_OF
from streams.bundles import decoded
from streams.monitoring.holds import HoldLog

Tables = dict[tuple[StageName, int], dict[str, bytes]]
# After the last message, one round lets its stamp pass and one lets `settle_seconds` pass.
_STILL_ROUNDS = 2
# Large frames are faster, and here no broker limits them.
_FRAME_BYTES = 2**27


class Pipeline:
    """Verifies without a broker: `send` input, `poll` for what it has led to, and `finish`.

    Give it the `tables` of another to carry on where that one stopped. A pool whose work fails is
    logged and `held` back while the others go on, and `finish` then raises `UnusableError`.
    States and statuses are no results: set `on_status` to be given each.
    """

    def __init__(self, settings: Settings | None = None, tables: Tables | None = None) -> None:
        self.settings = settings = settings or Settings()
        check_methods(settings)
        self.tables: Tables = {} if tables is None else tables
        self.intake = Intake(settings, _FRAME_BYTES)
        shards = range(settings.shards)
        self.ledgers = [
            Ledger(n, settings, self.tables.setdefault(("ledger", n), {})) for n in shards
        ]
        self.pools = [
            Pools(n, settings, self.tables.setdefault(("pools", n), {}), self._fit) for n in shards
        ]
        devices = [Devices(settings, self.tables.setdefault(("devices", n), {})) for n in shards]
        self._by_name: dict[StageName, Sequence[Stage]] = {
            "ledger": self.ledgers,
            "pools": self.pools,
            "devices": devices,
        }
        self._stages = [stage for own in self._by_name.values() for stage in own]
        self.on_status: Callable[[StatusRecord], None] = lambda _: None
        self.wall_clock: Callable[[], float] = lambda: time.time()
        self._hold_log = HoldLog()
        self._outputs: list[Output] = []
        self._ahead = self._latest = 0.0
        self._sent = 0
        self._progress: Callable[[int, int], None] = lambda *_: None
        self._in_flight = False
        # Tables of an earlier format are upgraded by messages between the stages.
        for partition in self.pools:
            self.route(partition.flush())

    @property
    def now(self) -> float:
        """The wall time, plus the waits that were skipped and any step that it took back."""
        wall = self.wall_clock()
        self._ahead = max(self._ahead, self._latest - wall)
        self._latest = wall + self._ahead
        return self._latest

    @property
    def held(self) -> dict[str, Hold]:
        """The pools that an unforeseen error holds back."""
        return {pool: hold for stage in self._stages for pool, hold in stage.held.items()}

    def send(self, messages: Iterable[Input]) -> None:
        by_topic: dict[str, list[bytes]] = {topic: [] for topic in INPUTS}
        for message in messages:
            by_topic[TOPIC_OF[type(message)]].append(msgspec.json.encode(message))
        for topic, raws in by_topic.items():
            self.send_json(topic, raws)

    def send_json(self, topic: str, raws: Sequence[bytes | None]) -> None:
        """Take messages as they would be on a topic, such as `readings`."""
        places = range(self._sent, self._sent + len(raws))
        self._sent += len(raws)
        values = [raw or b"" for raw in raws]
        self.route(self.intake.messages(topic, values, places, Source(topic=topic), self.now))

    def route(self, outgoing: Iterable[Outgoing]) -> None:
        for item in outgoing:
            if isinstance(item, Routed):
                # In its stored form, so that whatever would fail on Kafka fails here too.
                message = decoded(item.stage, msgspec.msgpack.encode(item.message))
                self._by_name[item.stage][item.partition].apply(message)
                self._in_flight |= not isinstance(item.message, Watermark | Horizon)
            elif isinstance(item, Activation):
                self.send([item])
            elif isinstance(item, StatusRecord):
                self.on_status(item)
            else:
                self._outputs.append(item)

    def poll(self) -> list[Output]:
        """All outputs since the last call, as if the input had now been still for a while."""
        still = 0
        while still < _STILL_ROUNDS:
            self._latest = self.now + self.settings.settle_seconds + 1e-3
            still = 0 if self._flush(self.now) else still + 1
        return self._take()

    def finish(self, progress: Callable[[int, int], None] = lambda *_: None) -> list[Output]:
        """End the input for good: every activation whose window is complete becomes final.

        `progress` is told how many activations have been verified, and how many there are.
        """
        self._progress = progress
        while self._flush(inf):
            pass
        self._refuse_if_held()
        return self._take()

    def facts(self) -> dict[str, PoolFacts]:
        """What is known of each pool from all input so far, without verifying anything."""
        for ledger in self.ledgers:
            self.route(ledger.flush())
            while ledger.summing:
                self.route(ledger.flush())
        self._refuse_if_held()
        return {name: pool.facts for part in self.pools for name, pool in part.pools.items()}

    def households(self, pool: str) -> list[str]:
        """All that were ever members."""
        return sorted(name for ledger in self.ledgers for name in ledger.households(pool))

    @property
    def rejections(self) -> list[Rejection]:
        """Those that have not been taken by `poll` or `finish`."""
        return [output for output in self._outputs if isinstance(output, Rejection)]

    def _flush(self, stamp: float) -> bool:
        """One round of every stage. Returns whether any sent another something to work on."""
        self._in_flight = False
        for name in SOURCES:
            self.route(to_all(name, self.settings.shards, Watermark(stamp, ["local"], 1)))
        for stage in self._stages:
            self.route(stage.flush())
            self.route(stage.release())
            self._in_flight |= stage.busy
        self._hold_log.update(self.held)
        return self._in_flight

    def _refuse_if_held(self) -> None:
        """What the other pools have led to can still be taken by `poll`."""
        for pool, hold in self.held.items():
            raise UnusableError(f"pool {pool!r} is held back by {hold}") from hold.error

    def _fit(self, job: Callable[[], Fit | None]) -> Future[Fit | None]:
        pools = [pool for partition in self.pools for pool in partition.pools.values()]
        done = sum(len(pool.issued.status) for pool in pools)
        self._progress(done, sum(len(pool.facts.activations) for pool in pools))
        future: Future[Fit | None] = Future()
        future.set_result(job())
        return future

    def _take(self) -> list[Output]:
        outputs = self._outputs
        self._outputs = []
        return outputs
