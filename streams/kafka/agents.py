"""Start a runner for each partition that Faust assigns, and close them all when it revokes any."""

import asyncio
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import faust

from operators.baselines.uncertainty import Fit
from operators.core.routing import Stage, StageName, State
from operators.pools.partition import Pools
from operators.pools.pool import Pool
from schemas.settings import KafkaSettings, Settings
from streams.kafka.broker import MAX_RECORD_BYTES, tls_context
from streams.kafka.internals import shorten_fetches
from streams.kafka.producer import Producer
from streams.kafka.runner import Runner, StageContext
from streams.monitoring.status import WorkerStatus
from streams.topology import STAGES, declare


class Agents:
    """`fail` is told of any error: Faust would skip the record and carry on."""

    def __init__(
        self,
        settings: Settings,
        folder: Path,
        producer: Producer,
        status: WorkerStatus,
        fail: Callable[[BaseException], None],
    ) -> None:
        self._producer = producer
        self._status = status
        self._fail = fail
        self._settings = settings
        self._loop = asyncio.get_running_loop()
        self._runners: dict[tuple[StageName, int], Runner] = {}
        self._stopping = False
        self._fitting = ThreadPoolExecutor(2, "fit")
        self.app = _app(settings, folder)
        status.pools, status.assigned = self._pools, self._assigned
        self.app.on_partitions_revoked.connect(self._close_runners)
        self._contexts = {name: self._context(name) for name in STAGES}

    def _context(self, name: StageName) -> StageContext:
        def build(partition: int, state: State) -> Stage:
            return STAGES[name].build(partition, self._settings, state, self._fit)

        table = declare(self.app, name, self._settings, self._receive)
        return StageContext(name, STAGES[name].bundle, build, table, ThreadPoolExecutor(1, name))

    async def _receive(self, name: StageName, message: faust.types.Message) -> None:
        try:
            if not (self.app.rebalancing or self._stopping):
                runner = self._runner(name, message.partition)
                await runner.offer(message.offset, message.value or b"")
        except Exception as error:
            self._fail(error)

    def _runner(self, name: StageName, number: int) -> Runner:
        if (name, number) not in self._runners:
            shorten_fetches(self.app)
            runner = Runner(self._contexts[name], number, self._producer, self._status)
            runner.task.add_done_callback(self._runner_ended)
            self._runners[name, number] = runner
        return self._runners[name, number]

    def _runner_ended(self, task: asyncio.Task[None]) -> None:
        if not task.cancelled() and (error := task.exception()) is not None:
            self._fail(error)

    async def stop(self) -> None:
        self._stopping = True
        await self._close_runners()
        self._fitting.shutdown(cancel_futures=True)
        await self.app.stop()

    async def _close_runners(self, *_: object, **__: object) -> None:
        """What a stage holds in memory is rebuilt from its table by whoever gets the partition."""
        await asyncio.gather(*(runner.close() for runner in self._runners.values()))
        self._runners.clear()
        self._status.partitions_lost()

    def _pools(self) -> list[Pool]:
        stages = [runner.stage for runner in list(self._runners.values())]
        return [
            pool for one in stages if isinstance(one, Pools) for pool in list(one.pools.values())
        ]

    def _assigned(self) -> list[tuple[StageName, int]] | None:
        if self.app.rebalancing or not self.app.rebalancing_count:
            return None
        stages = {self._producer.topics.stage(name): name for name in STAGES}
        active = self.app.assignor.assigned_actives()
        return [(stages[where.topic], where.partition) for where in active if where.topic in stages]

    def _fit(self, job: Callable[[], Fit | None]) -> Future[Fit | None]:
        future = self._fitting.submit(job)
        future.add_done_callback(lambda _: self._loop.call_soon_threadsafe(self._wake_pools))
        return future

    def _wake_pools(self) -> None:
        for (stage, _), runner in self._runners.items():
            if stage == "pools":
                runner.wake()


def _app(settings: Settings, folder: Path) -> faust.App:
    kafka = settings.kafka
    return faust.App(
        f"{kafka.topic_prefix}stages",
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
