"""Drive one partition of a stage, so that no crash or freeze loses or doubles anything.

Each round applies the waiting input, and writes its outputs and the changelog in one transaction.
Verifications, settlements and dispatches follow in a second one, once they are stored.
"""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from math import inf
from typing import TypeVar

from operators.core.holds import record_id, way_past
from operators.core.routing import Outgoing, Routed, Stage, StageName, State
from operators.intake.rejections import expired, located, skipped
from schemas.codec import StoredFormError
from schemas.internal import Sums, Watermark
from schemas.outputs import Source
from schemas.settings import UnusableError
from streams.bundles import decoded, unbundled
from streams.kafka.batches import KafkaRecord
from streams.monitoring.holds import HoldLog
from streams.monitoring.status import WorkerStatus
from streams.worker.ownership import Ownership
from streams.worker.priority import Foreground
from streams.worker.producer import Producer, deliver
from streams.worker.stamps import StampFilter

log = logging.getLogger(__name__)
T = TypeVar("T")

_INBOX_BYTES = 4 * 2**20
_LONGEST_ROUND_SECONDS = 3.0
# Records are applied for so long at a time. A rebalance has to wait for that.
_APPLY_SECONDS = 0.5
_IDLE_STORE_SECONDS = 5.0
# Work is batched so that flushing takes a bounded share of the time, however dear it gets.
_REST_PER_FLUSH = 4
_CHEAP_SECONDS = 0.06
# How long a round may take to finish when its partition is given up. None has to.
_CLOSE_SECONDS = 3.0
# Transactions leave gaps in the offsets. Only a wider one than this is looked into.
_USUAL_GAP = 16


@dataclass(frozen=True)
class StageContext:
    """What a worker's partitions of one stage have in common.

    If it `stands_back`, it gives way to the `foreground`, and its backlog stays in Kafka rather
    than hold up Faust's one consumer.
    """

    name: StageName
    build: Callable[[int, State], Stage]
    thread: Executor
    skip_records: tuple[str, ...]
    foreground: Foreground
    stands_back: bool

    def working(self) -> AbstractContextManager[None]:
        return nullcontext() if self.stands_back else self.foreground.working()

    def give_way(self) -> None:
        if self.stands_back:
            self.foreground.give_way()


class Runner:
    def __init__(
        self, context: StageContext, owned: Ownership, producer: Producer, status: WorkerStatus
    ) -> None:
        self._context = context
        self._owned = owned
        self._producer = producer
        self._status = status
        self._source = Source(*owned.input)
        self._next = self._applied = owned.state.applied
        self._inbox: list[tuple[int, bytes]] = []
        self._rejections: list[Outgoing] = []
        self._wake = asyncio.Event()
        self._room = asyncio.Event()
        self._stored_at = time.monotonic()
        self._reported_at = -inf
        self._closing = self._paused = False
        self._unpublished: deque[float] = deque(maxlen=1000)
        self._hold_log = HoldLog()
        self.stage: Stage | None = None
        self.task = asyncio.create_task(self._run())

    async def offer(self, offset: int, record: bytes) -> None:
        """Take the topic's records in order."""
        if offset < self._next or self._closing:
            return
        self._inbox.append((offset, record))
        self._next = offset + 1
        self._wake.set()
        if not self._is_full():
            return
        if not self._context.stands_back:
            self._room.clear()
            await self._room.wait()
        elif not self._paused:
            self._paused = True
            await self._owned.fetch(False)

    def wake(self) -> None:
        self._wake.set()

    async def close(self) -> None:
        """Input after the last stored round is read again by the partition's next owner."""
        self._closing = True
        self._wake.set()
        self._room.set()
        await asyncio.wait([self.task], timeout=_CLOSE_SECONDS)
        self.task.cancel()
        # The stage's thread may still be reading the table.
        await self._in_thread(lambda: None)

    async def _run(self) -> None:
        self._owned.check_recovered()
        await self._skip_expired()
        self._next = self._applied
        await self._owned.read_from(self._next)
        while not self._closing:
            await self._work()

    async def _work(self) -> None:
        """Until the runner closes or the wall clock steps back."""
        stamps = StampFilter(time.time())
        number = self._owned.input.partition
        stage = await self._in_thread(lambda: self._context.build(number, self._owned.state))
        self.stage = stage
        flushed_at = time.monotonic()
        rest = 0.0
        if due := stage.busy:
            self.wake()
        while not self._closing:
            await self._wake.wait()
            self._wake.clear()
            if stamps.stepped_back(time.time()):
                log.warning(
                    "the wall clock stepped back: %s %d starts again", self._context.name, number
                )
                self._unpublished.clear()
                await self._flush(stage, stamps.born)
                return
            with self._context.working():
                due |= await self._take_inbox(stage, stamps)
            waited = time.monotonic() - flushed_at
            if waited >= rest and (due or waited >= _LONGEST_ROUND_SECONDS):
                with self._context.working():
                    cost = await self._flush(stage, stamps.born)
                flushed_at = time.monotonic()
                due = stage.busy
                rest = 0.0 if due else _REST_PER_FLUSH * max(cost - _CHEAP_SECONDS, 0.0)
                if due:
                    self.wake()
            elif due:
                asyncio.get_running_loop().call_later(rest - waited, self.wake)

    async def _take_inbox(self, stage: Stage, stamps: StampFilter) -> bool:
        """Returns whether to flush: nothing downstream acts before a watermark comes."""
        records = self._inbox
        self._inbox = []
        self._room.set()
        if not records:
            return True
        if records[-1][0] + 1 - self._applied > (len(records) + 1) * _USUAL_GAP:
            await self._skip_expired()
        marks = await self._in_thread(lambda: self._apply_some(stage, stamps, records))
        self._applied = records[len(marks) - 1][0] + 1
        if left := records[len(marks) :]:
            self._inbox[:0] = left
            self.wake()
        if self._paused and not self._is_full():
            self._paused = False
            await self._owned.fetch(True)
        return any(marks)

    def _is_full(self) -> bool:
        return sum(len(record) for _, record in self._inbox) > _INBOX_BYTES

    def _apply_some(
        self, stage: Stage, stamps: StampFilter, records: list[tuple[int, bytes]]
    ) -> list[bool]:
        """For each that it had time for, whether the stage got a watermark."""
        marks: list[bool] = []
        deadline = time.monotonic() + _APPLY_SECONDS
        while len(marks) < len(records) and (not marks or time.monotonic() < deadline):
            marks.append(self._apply(stage, stamps, *records[len(marks)]))
        return marks

    async def _skip_expired(self) -> None:
        held = await self._owned.input_span()
        if not held.start <= self._applied <= held.stop:
            self._rejections.append(gone := expired(self._source, self._applied, held.start))
            log.error("%s", gone.reason)
            self._applied = held.start

    def _apply(self, stage: Stage, stamps: StampFilter, offset: int, record: bytes) -> bool:
        """Returns whether the stage got a watermark."""
        try:
            parts = unbundled(record)
        except StoredFormError as error:
            if not self._skips(record, offset):
                raise self._bad_record(record, offset, error) from None
            return False
        marked = False
        for encoded in (one for one in parts if not self._skips(one, offset)):
            try:
                for message in stamps.passed(decoded(self._context.name, encoded), time.time()):
                    if not isinstance(message, Watermark):
                        self._context.give_way()
                    stage.apply(message)
                    marked |= isinstance(message, Watermark)
                    if isinstance(message, Sums):
                        self._note_unpublished(message.stamp)
            except Exception as error:
                log.exception("a record cannot be applied")
                raise self._bad_record(encoded, offset, error) from None
        return marked

    def _note_unpublished(self, stamp: float) -> None:
        if not self._unpublished or self._unpublished[-1] != stamp:
            self._unpublished.append(stamp)

    def _skips(self, encoded: bytes, offset: int) -> bool:
        skip = self._context.skip_records
        if not skip or (record := record_id(encoded)) not in skip:
            return False
        self._rejections.append(skipped(record, located(self._source, offset), encoded))
        return True

    def _bad_record(self, encoded: bytes, offset: int, error: Exception) -> UnusableError:
        topic, number = self._owned.input
        return UnusableError(
            f"a record at offset {offset} of partition {number} of {topic} cannot be applied: "
            f"{error!r}. Nothing is lost yet. {way_past(record_id(encoded))}"
        )

    async def _flush(self, stage: Stage, born: float) -> float:
        """Returns the processor time that it took."""

        def flush() -> tuple[list[KafkaRecord], bool, float]:
            if stage.busy:
                self._context.give_way()
            began = time.thread_time()
            outgoing = self._rejections + stage.flush()
            self._rejections = []
            records = self._producer.encode(outgoing)
            return records, all(map(_is_watermark, outgoing)), time.thread_time() - began

        records, only_watermarks, cost = await self._in_thread(flush)
        self._hold_log.update(stage.held)
        idle = time.monotonic() - self._stored_at
        if only_watermarks and not self._owned.state.changed and idle < _IDLE_STORE_SECONDS:
            await deliver(self._producer.client, records)
        else:
            await self._store(records)
        if released := await self._in_thread(lambda: self._producer.encode(stage.release())):
            await self._store(released)
        watermark = stage.watermark.get() or born
        while self._unpublished and self._unpublished[0] <= watermark:
            self._status.latency(max(time.time() - self._unpublished.popleft(), 0.0))
        self._status.flushed(self._context.name, self._owned.input.partition, watermark)
        return cost

    async def _store(self, records: list[KafkaRecord]) -> None:
        await self._owned.store(records, self._applied)
        self._stored_at = time.monotonic()
        if self._stored_at - self._reported_at >= _IDLE_STORE_SECONDS:
            self._reported_at = self._stored_at
            await self._owned.report_offset()

    async def _in_thread(self, work: Callable[[], T]) -> T:
        """The event loop stays free for heartbeats and for the other partitions."""
        return await asyncio.get_running_loop().run_in_executor(self._context.thread, work)


def _is_watermark(item: Outgoing) -> bool:
    return isinstance(item, Routed) and isinstance(item.message, Watermark)
