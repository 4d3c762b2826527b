"""Drive one partition of a stage, so that a crash at any point loses and doubles nothing.

Each round applies the waiting input and then, in this order: delivers the outputs, writes the
changelog, writes RocksDB, commits the offset, and releases the verifications.
"""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, TypeVar

import faust
from faust.types import TP

from operators.core.routing import Stage, StageName, State
from schemas.codec import unpack
from schemas.internal import Sums, Watermark
from streams.kafka import internals, tables
from streams.kafka.producer import KafkaRecord, Producer
from streams.monitoring.status import WorkerStatus

log = logging.getLogger(__name__)
T = TypeVar("T")

_INBOX_BYTES = 4 * 2**20
_LONGEST_ROUND_SECONDS = 3.0
_IDLE_COMMIT_SECONDS = 5.0
# Work is batched so that flushing takes a bounded share of the time, however dear it gets.
_REST_PER_FLUSH = 4
_CHEAP_SECONDS = 0.06


@dataclass(frozen=True)
class StageContext:
    """What a worker's partitions of one stage have in common."""

    name: StageName
    bundle: Any  # the type of a record of its topic
    build: Callable[[int, State], Stage]
    table: faust.Table[Any, Any]
    thread: Executor


class Runner:
    def __init__(
        self, context: StageContext, number: int, producer: Producer, status: WorkerStatus
    ) -> None:
        self._context = context
        self._number = number
        self._producer = producer
        self._status = status
        self._app = context.table.app
        self._where = TP(producer.topics.stage(context.name), number)
        self._state = tables.TablePartition(context.table, number)
        self._next = self._applied = self._committed = self._state.applied
        # Earlier watermarks cannot vouch for what a previous owner left half sent.
        self._born = time.time()
        self._inbox: list[bytes] = []
        self._wake = asyncio.Event()
        self._room = asyncio.Event()
        self._sought_at = self._committed_at = -_IDLE_COMMIT_SECONDS
        self._closing = False
        self._unpublished: deque[float] = deque(maxlen=1000)
        self.stage: Stage | None = None
        self.task = asyncio.create_task(self._run())

    async def offer(self, offset: int, record: bytes) -> None:
        """Take the topic's records in order. Faust may repeat some, or drop some in a rebalance."""
        if offset > self._next:
            await self._go_back()
        if offset != self._next:
            return
        self._inbox.append(record)
        self._next += 1
        self._wake.set()
        if sum(map(len, self._inbox)) > _INBOX_BYTES and not self._closing:
            self._room.clear()
            await self._room.wait()

    def wake(self) -> None:
        self._wake.set()

    async def close(self) -> None:
        """Finish the round in hand. Input after it is read again by the partition's next owner."""
        self._closing = True
        self._wake.set()
        self._room.set()
        await asyncio.wait([self.task])

    async def _go_back(self) -> None:
        if time.monotonic() - self._sought_at < 1:
            return
        self._sought_at = time.monotonic()
        earliest = (await self._app.consumer.earliest_offsets(self._where))[self._where] or 0
        if earliest > self._next:
            gone = earliest - self._next
            log.error(
                "%d records of %s expired unread: publish their input again", gone, self._where
            )
            self._next = earliest
        await self._app.consumer.seek(self._where, self._next)

    async def _run(self) -> None:
        stage = await self._in_thread(lambda: self._context.build(self._number, self._state))
        self.stage = stage
        flushed_at = time.monotonic()
        rest = 0.0
        due = False
        while not self._closing:
            await self._wake.wait()
            self._wake.clear()
            records = self._inbox
            self._inbox = []
            applied = self._next
            self._room.set()
            # Nothing downstream acts before a watermark, so until one comes there is no hurry.
            due |= not records or await self._in_thread(lambda: self._apply(stage, records))  # noqa: B023
            self._applied = applied
            waited = time.monotonic() - flushed_at
            if waited >= rest and (due or waited >= _LONGEST_ROUND_SECONDS):
                rest = _REST_PER_FLUSH * max(await self._flush(stage) - _CHEAP_SECONDS, 0.0)
                flushed_at = time.monotonic()
                due = False
            elif due:
                asyncio.get_running_loop().call_later(rest - waited, self.wake)

    def _apply(self, stage: Stage, records: list[bytes]) -> bool:
        marked = False
        for record in records:
            for message in unpack(record, self._context.bundle):
                if not isinstance(message, Watermark):
                    stage.apply(message)
                    if isinstance(message, Sums) and (
                        not self._unpublished or self._unpublished[-1] != message.stamp
                    ):
                        self._unpublished.append(message.stamp)
                elif message.stamp >= self._born:
                    stage.apply(message)
                    marked = True
        return marked

    async def _flush(self, stage: Stage) -> float:
        """Returns the processor time that it took."""

        def flush() -> tuple[list[KafkaRecord], float]:
            began = time.thread_time()
            return self._producer.encode(stage.flush()), time.thread_time() - began

        encoded, cost = await self._in_thread(flush)
        idle = time.monotonic() - self._committed_at
        needed = self._state.changed or idle >= _IDLE_COMMIT_SECONDS
        # After a pause the partition may be another worker's, and then nothing may be written.
        if idle >= self._app.conf.broker_session_timeout / 2:
            while not await self._commit(self._committed):
                if self._closing:
                    return cost
                await asyncio.sleep(0.2)
        await self._producer.deliver(encoded)
        watermark = stage.watermark.get() or self._born
        while self._unpublished and self._unpublished[0] <= watermark:
            self._status.latency(max(time.time() - self._unpublished.popleft(), 0.0))
        if needed:
            await self._save()
            if await self._commit(self._applied):
                await self._producer.deliver(self._producer.encode(stage.release()))
        self._status.flushed(self._context.name, self._number, watermark)
        return cost

    async def _save(self) -> None:
        changes = self._state.changes(self._applied)
        topic = self._producer.topics.changelog(self._context.name)
        encoded = (KafkaRecord(topic, value, key, self._number) for key, value in changes)
        receipts: list[Any] = await self._producer.deliver(encoded)
        self._state.store(changes, receipts[-1].offset)

    async def _commit(self, offset: int) -> bool:
        began = time.monotonic()
        if not await internals.commit(self._app, self._where, offset):
            return False
        self._committed, self._committed_at = offset, began
        return True

    async def _in_thread(self, work: Callable[[], T]) -> T:
        """The event loop stays free for heartbeats and for the other partitions."""
        return await asyncio.get_running_loop().run_in_executor(self._context.thread, work)
