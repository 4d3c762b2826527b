"""Take each partition that Faust assigns, run it once recovered, and end all at a rebalance."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import faust
from faust.types import TP

from operators.baselines.uncertainty import Fit
from operators.core.routing import Stage, StageName, State
from operators.pools.partition import Pools
from operators.pools.pool import Pool
from schemas.settings import KafkaSettings, Settings
from schemas.topics import Topics
from streams.kafka.broker import MAX_RECORD_BYTES, tls_context
from streams.monitoring.status import WorkerStatus
from streams.topology import STAGES, declare
from streams.worker import internals
from streams.worker.ownership import Ownership
from streams.worker.priority import Foreground
from streams.worker.producer import Producer
from streams.worker.runner import Runner, StageContext
from streams.worker.transactions import RETAKE_SECONDS, OwnershipError

log = logging.getLogger(__name__)


class _App(faust.App):
    """Faust's own signal comes before it last seeks and empties its queues."""

    logger = internals.FAUST_LOG
    after_rebalance: Callable[[], None]

    def on_rebalance_end(self) -> None:
        super().on_rebalance_end()
        self.after_rebalance()


class _Table(faust.Table[Any, Any]):
    """Faust has no signal between opening a table's partitions and recovering them."""

    logger = internals.FAUST_LOG
    before_recovery: Callable[[set[TP]], Awaitable[None]]

    async def on_rebalance(self, assigned: set[TP], *others: Any, **named: Any) -> None:
        manager: Any = self.app.tables
        manager.recovery.flush_buffers()
        await super().on_rebalance(assigned, *others, **named)
        await self.before_recovery(assigned)


class Agents:
    """`fail` is told of any error: Faust would skip the record and carry on."""

    def __init__(
        self,
        settings: Settings,
        folder: Path,
        producer: Producer,
        status: WorkerStatus,
        foreground: Foreground,
        fail: Callable[[BaseException], None],
    ) -> None:
        self._producer = producer
        self._status = status
        self._foreground = foreground
        self._fail = fail
        self._settings = settings
        self._loop = asyncio.get_running_loop()
        self._owned: dict[tuple[StageName, int], Ownership] = {}
        self._runners: dict[tuple[StageName, int], Runner] = {}
        # The stages whose partitions have been taken, and the rebalance in which they were.
        self._taken: dict[StageName, int] = {}
        self._stopping = False
        self._not_assigning = asyncio.Event()
        self._not_assigning.set()
        self._fitting = ThreadPoolExecutor(2, "fit")
        self.app = _app(settings, folder)
        internals.read_committed(self.app)
        status.pools, status.held, status.assigned = self._pools, self._held, self._assigned
        self.app.on_partitions_revoked.connect(self._give_up)
        self.app.on_partitions_assigned.connect(self._assigned_all)
        self.app.after_rebalance = self._start_runners
        self._contexts = {name: self._context(name) for name in STAGES}

    async def stop(self) -> None:
        self._stopping = True
        # Faust cannot be stopped in the middle of an assignment.
        await self._not_assigning.wait()
        await self._give_up()
        self._fitting.shutdown(cancel_futures=True)
        await self.app.stop()

    def _context(self, name: StageName) -> StageContext:
        def build(partition: int, state: State) -> Stage:
            return STAGES[name](partition, self._settings, state, self._fit)

        table = declare(self.app, name, self._settings, self._receive)
        table.before_recovery = partial(self._take, name, table)
        thread = ThreadPoolExecutor(1, name)
        skip = self._settings.skip_records
        return StageContext(name, build, thread, skip, self._foreground, name == "devices")

    async def _receive(self, name: StageName, message: faust.types.Message) -> None:
        if self._current() and (runner := self._runners.get((name, message.partition))):
            await runner.offer(message.offset, message.value or b"")

    def _current(self) -> bool:
        """Whether the partitions were all taken, and no rebalance has begun since."""
        return all(self._taken.get(name) == self.app.rebalancing_count for name in STAGES)

    async def _take(self, name: StageName, table: _Table, assigned: set[TP]) -> None:
        self._not_assigning.clear()
        topic = self._producer.topics.stage(name)
        owned = {
            (name, where.partition): Ownership(self._settings.kafka, name, where.partition, table)
            for where in assigned
            if where.topic == topic and not self._stopping
        }
        self._owned |= owned
        taking = (one.take(self._producer) for one in owned.values())
        if errors := list(filter(None, await asyncio.gather(*taking, return_exceptions=True))):
            for error in errors:
                self._failed(error)
        else:
            self._taken[name] = self.app.rebalancing_count

    async def _assigned_all(self, *_: object, **__: object) -> None:
        self._not_assigning.set()

    def _start_runners(self) -> None:
        if self._stopping or self._runners or not self._current():
            return
        if not all(owned.recovered for owned in self._owned.values()):
            self._failed(OwnershipError("a table's recovery was cut short"))
            return
        for (name, number), owned in self._owned.items():
            runner = Runner(self._contexts[name], owned, self._producer, self._status)
            runner.task.add_done_callback(self._runner_ended)
            self._runners[name, number] = runner
        for stage in STAGES:
            self._status.journal.assigned(stage, (n for name, n in self._owned if name == stage))

    def _runner_ended(self, task: asyncio.Task[None]) -> None:
        if not task.cancelled() and (error := task.exception()) is not None:
            self._failed(error)

    def _failed(self, error: BaseException) -> None:
        if not isinstance(error, OwnershipError):
            self._fail(error)
        elif not self._stopping:
            log.warning("the stages' partitions are taken again, after %s", error)
            self._loop.call_later(RETAKE_SECONDS, self._rejoin, self.app.rebalancing_count)

    def _rejoin(self, rebalance: int) -> None:
        if rebalance == self.app.rebalancing_count and not self._stopping:
            internals.rejoin(self.app)

    async def _give_up(self, *_: object, **__: object) -> None:
        """What a stage holds in memory is rebuilt from its table by whoever gets the partition."""
        self._taken.clear()
        await asyncio.gather(*(runner.close() for runner in self._runners.values()))
        await asyncio.gather(*(owned.end() for owned in self._owned.values()))
        self._runners = {}
        self._owned = {}
        self._status.partitions_lost()

    def _stages(self) -> list[Stage]:
        return [stage for runner in list(self._runners.values()) if (stage := runner.stage)]

    def _pools(self) -> list[Pool]:
        stages = (stage for stage in self._stages() if isinstance(stage, Pools))
        return [pool for stage in stages for pool in stage.pools.values()]

    def _held(self) -> set[str]:
        return {pool for stage in self._stages() for pool in list(stage.held)}

    def _assigned(self) -> list[tuple[StageName, int]] | None:
        return list(self._owned) if self._current() and not self.app.rebalancing else None

    def _fit(self, job: Callable[[], Fit | None]) -> Future[Fit | None]:
        future = self._fitting.submit(self._foreground.working()(job))
        future.add_done_callback(lambda _: self._loop.call_soon_threadsafe(self._wake_pools))
        return future

    def _wake_pools(self) -> None:
        for (stage, _), runner in self._runners.items():
            if stage == "pools":
                runner.wake()


def _app(settings: Settings, folder: Path) -> _App:
    kafka = settings.kafka
    return _App(
        Topics(kafka.topic_prefix).stages_group,
        Table=_Table,
        broker=[f"kafka://{server}" for server in kafka.servers],
        broker_credentials=_credentials(kafka),
        broker_session_timeout=kafka.session_seconds,
        broker_heartbeat_interval=min(kafka.session_seconds / 5, 1.0),
        broker_rebalance_timeout=120.0,
        broker_request_timeout=max(90.0, kafka.session_seconds),
        broker_max_poll_records=500,
        consumer_auto_offset_reset="earliest",
        consumer_max_fetch_size=MAX_RECORD_BYTES // 4,
        datadir=folder,
        store="rocksdb://",
        stream_buffer_maxsize=64,
        stream_recovery_delay=0.0,
        stream_wait_empty=False,
        table_standby_replicas=0,
        topic_allow_declare=False,
        topic_disable_leader=True,
        topic_partitions=settings.shards,
        web_enabled=False,
        loop=asyncio.get_running_loop(),
    )


def _credentials(kafka: KafkaSettings) -> Any:
    context = tls_context(kafka) if kafka.tls else None
    if kafka.sasl_mechanism:
        return faust.SASLCredentials(
            username=kafka.sasl_username,
            password=kafka.sasl_password,
            mechanism=kafka.sasl_mechanism,
            ssl_context=context,
        )
    return None if context is None else faust.SSLCredentials(context)
