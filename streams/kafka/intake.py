"""Read the input topics in bulk, and hand frames and watermarks to the ledger."""

import asyncio
import logging
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from aiokafka import AIOKafkaConsumer, ConsumerRebalanceListener, TopicPartition
from aiokafka.errors import CommitFailedError, IllegalStateError, KafkaError

from operators.core.routing import Outgoing, to_all
from operators.intake.router import Intake
from schemas.inputs import INPUTS
from schemas.internal import Watermark
from schemas.outputs import Source
from schemas.settings import Settings
from streams.kafka.broker import async_options
from streams.kafka.internals import skip_copies
from streams.kafka.producer import Producer
from streams.monitoring.status import WorkerStatus

log = logging.getLogger(__name__)

_BATCH = 40_000
_BUSY_WATERMARK_SECONDS, _IDLE_WATERMARK_SECONDS = 0.03, 0.25
_COMMIT_SECONDS = 1.0


@dataclass(frozen=True)
class _InputEnd:
    """Where the input ended at a moment. Once intake has read that far, it sends a watermark."""

    stamp: float
    ends: dict[TopicPartition, int]


class IntakeService(ConsumerRebalanceListener):  # type: ignore[misc]
    """Offsets are committed only after the broker has stored what was made of them."""

    def __init__(self, settings: Settings, producer: Producer, status: WorkerStatus) -> None:
        self._settings = settings
        self._producer = producer
        self._status = status
        self._intake = Intake(settings)
        self._kinds = {producer.topics.public(kind): kind for kind in INPUTS}
        session_ms = int(settings.kafka.session_seconds * 1000)
        self._consumer = AIOKafkaConsumer(
            group_id=f"{settings.kafka.topic_prefix}intake",
            enable_auto_commit=False,
            auto_offset_reset="earliest",
            isolation_level="read_committed",
            # Asking for end offsets queues behind a fetch, so a fetch must not wait long.
            fetch_max_wait_ms=20,
            session_timeout_ms=session_ms,
            heartbeat_interval_ms=min(session_ms // 5, 1000),
            rebalance_timeout_ms=120_000,
            **async_options(settings.kafka),
        )
        self._lock = asyncio.Lock()
        self._end: _InputEnd | None = None
        self._next_note = self._next_commit = 0.0
        self._uncommitted: dict[TopicPartition, int] = {}
        self._in_flight: asyncio.Future[list[object]] | None = None

    async def run(self, stopping: asyncio.Event) -> None:
        skip_copies(list(self._kinds))
        self._consumer.subscribe(list(self._kinds), listener=self)
        await self._consumer.start()
        try:
            while not stopping.is_set():
                batches = await self._consumer.getmany(
                    timeout_ms=5 if self._end else 25, max_records=_BATCH
                )
                async with self._lock:
                    await self._forward(batches)
                    if time.monotonic() >= self._next_commit:
                        await self._commit()
                await self._note_end()
            async with self._lock:
                await self._commit()
        finally:
            await self._consumer.stop()

    async def on_partitions_revoked(self, revoked: object) -> None:
        async with self._lock:
            await self._commit()
            self._end = None
            self._uncommitted = {}

    async def on_partitions_assigned(self, assigned: object) -> None:
        self._end = None

    async def _forward(self, batches: dict[TopicPartition, list[Any]]) -> None:
        outgoing: list[Outgoing] = []
        for where, records in batches.items():
            kind = self._kinds[where.topic]
            source = Source(where.topic, where.partition)
            values = [r.value or b"" for r in records]
            offsets = [r.offset for r in records]
            outgoing += self._intake.messages(kind, values, offsets, source, time.time())
            self._uncommitted[where] = offsets[-1] + 1
            self._status.messages[kind] += len(records)
        if batches:
            self._next_note = min(self._next_note, time.monotonic() + _BUSY_WATERMARK_SECONDS)
        outgoing += await self._watermark()
        if outgoing:
            encoded = self._producer.encode(outgoing)
            await self._await_receipts()
            self._in_flight = await self._producer.start_sending(encoded)

    async def _watermark(self) -> list[Outgoing]:
        noted = self._end
        if noted is None or noted.ends.keys() != self._consumer.assignment():
            self._end = None
            return []
        try:
            async with asyncio.timeout(1):
                behind = [end - await self._consumer.position(at) for at, end in noted.ends.items()]
        except (TimeoutError, IllegalStateError):
            return []
        newest = [(self._consumer.highwater(at) or end) - end for at, end in noted.ends.items()]
        waiting = (max(old + max(new, 0), 0) for old, new in zip(behind, newest, strict=True))
        self._status.intake_moved(sum(waiting))
        if any(count > 0 for count in behind):
            return []
        self._end = None
        sources = [f"{where.topic}/{where.partition}" for where in noted.ends]
        total = sum(len(self._consumer.partitions_for_topic(topic) or [0]) for topic in self._kinds)
        return list(to_all("ledger", self._settings.shards, Watermark(noted.stamp, sources, total)))

    async def _note_end(self) -> None:
        if self._end is not None or time.monotonic() < self._next_note:
            return
        self._next_note = time.monotonic() + _IDLE_WATERMARK_SECONDS
        stamp = time.time()
        if not (assigned := self._consumer.assignment()):
            self._status.intake_moved(0)
            return
        # While the broker is away there are no watermarks, which is what holds the verdicts back.
        with suppress(KafkaError, TimeoutError):
            async with asyncio.timeout(5):
                self._end = _InputEnd(stamp, await self._consumer.end_offsets(list(assigned)))

    async def _await_receipts(self) -> None:
        if self._in_flight is not None:
            await self._in_flight
            self._in_flight = None

    async def _commit(self) -> None:
        self._next_commit = time.monotonic() + _COMMIT_SECONDS
        await self._await_receipts()
        offsets = self._uncommitted
        self._uncommitted = {}
        if offsets:
            try:
                await self._consumer.commit(offsets)
            except (CommitFailedError, IllegalStateError) as error:
                log.info("input will be read again by its next owner: %s", error)
