"""Read the input topics in bulk, and hand frames and watermarks to the stages."""

import asyncio
import logging
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import chain

from aiokafka import AIOKafkaConsumer, ConsumerRebalanceListener, TopicPartition, errors

from operators.core.routing import Outgoing, StageName, to_all
from operators.intake.rejections import expired
from operators.intake.router import DEVICE_TOPICS, SOURCES, Intake
from schemas.inputs import INPUTS
from schemas.outputs import Source
from schemas.settings import Settings
from streams.kafka.batches import KafkaRecord
from streams.kafka.broker import METADATA_AGE_MS, async_options
from streams.monitoring.status import WorkerStatus
from streams.worker.deferred import Batches, DeferredInput, Messages, in_parts
from streams.worker.internals import hand_over_batches
from streams.worker.lanes import assignor, lane_of
from streams.worker.priority import Foreground
from streams.worker.producer import Producer, deliver
from streams.worker.transactions import RETAKE_SECONDS, FencedProducer, OwnershipError, owning
from streams.worker.watermarks import InputEnd, Offsets

log = logging.getLogger(__name__)

# Large frames cost the ledger less for each reading. So one partition may fill a whole fetch, of
# about 40,000 readings; aiokafka asks for them in a new order each time.
_FETCH_BYTES = 4 * 2**20
_BATCH = 80_000
# A transaction takes several round trips, and intake reads on meanwhile, up to so many messages.
_MOST_UNSENT = 4 * _BATCH
# How long a rebalance or a stop waits for the last batch to be stored. None has to be.
_CLOSE_SECONDS = 3.0


@dataclass
class _Unsent:
    """What was made of the input since the last transactions began, by lane."""

    records: defaultdict[int, list[KafkaRecord]] = field(default_factory=lambda: defaultdict(list))
    offsets: defaultdict[int, Offsets] = field(default_factory=lambda: defaultdict(dict))
    # A watermark says all that an earlier one does.
    watermarks: dict[StageName, list[KafkaRecord]] = field(default_factory=dict)
    messages: int = 0


async def run_intake(
    settings: Settings,
    producer: Producer,
    status: WorkerStatus,
    foreground: Foreground,
    stopping: asyncio.Event,
) -> None:
    while not stopping.is_set():
        try:
            await _Member(settings, producer, status, foreground).run(stopping)
        except OwnershipError as error:
            log.warning("the input partitions are taken again, after %s", error)
            await asyncio.sleep(RETAKE_SECONDS)


class _Member(ConsumerRebalanceListener):  # type: ignore[misc]
    """One membership of intake's group. What is made of input is stored with its offsets."""

    def __init__(
        self, settings: Settings, producer: Producer, status: WorkerStatus, foreground: Foreground
    ) -> None:
        self._settings = settings
        self._producer = producer
        self._status = status
        self._intake = Intake(settings)
        self._kinds = {producer.topics.public(kind): kind for kind in INPUTS}
        session_ms = int(settings.kafka.session_seconds * 1000)
        self._consumer = AIOKafkaConsumer(
            group_id=producer.topics.intake_group,
            partition_assignment_strategy=[assignor(settings.shards)],
            enable_auto_commit=False,
            auto_offset_reset="none",
            isolation_level="read_committed",
            # Asking for end offsets queues behind a fetch, so a fetch must not wait long.
            fetch_max_wait_ms=20,
            max_partition_fetch_bytes=_FETCH_BYTES,
            fetch_max_bytes=_FETCH_BYTES,
            metadata_max_age_ms=METADATA_AGE_MS,
            session_timeout_ms=session_ms,
            heartbeat_interval_ms=min(session_ms // 5, 1000),
            rebalance_timeout_ms=120_000,
            **async_options(settings.kafka),
        )
        self._assigned: frozenset[TopicPartition] | None = None
        # The assignment that `_lanes` were started for. The same one again is another object.
        self._taken: frozenset[TopicPartition] | None = None
        self._lanes: dict[int, FencedProducer] = {}
        self._positions: Offsets = {}
        self._ends = {
            stage: InputEnd(stage, map(producer.topics.public, kinds), self._consumer)
            for stage, kinds in SOURCES.items()
        }
        self._deferred = DeferredInput(
            map(producer.topics.public, DEVICE_TOPICS), self._consumer, foreground
        )
        self._foreground = foreground
        self._unsent = _Unsent()
        self._sending: asyncio.Task[None] | None = None
        self._thread = ThreadPoolExecutor(1, "intake")

    async def run(self, stopping: asyncio.Event) -> None:
        hand_over_batches(list(self._kinds))
        self._consumer.subscribe(list(self._kinds), listener=self)
        try:
            async with owning():
                await self._consumer.start()
            while not stopping.is_set():
                if (assigned := self._assigned) is None:
                    await asyncio.sleep(0.02)
                elif assigned is not self._taken:
                    await self._take(assigned)
                else:
                    await self._read()
                    await self._start_sending()
                    await self._note_ends()
        finally:
            await self._give_up()
            await self._consumer.stop()
            self._thread.shutdown(wait=False)

    async def on_partitions_revoked(self, revoked: object) -> None:
        self._assigned = None
        if self._sending is not None:
            await asyncio.wait([self._sending], timeout=_CLOSE_SECONDS)

    async def on_partitions_assigned(self, assigned: set[TopicPartition]) -> None:
        self._assigned = frozenset(iter(assigned))

    async def _take(self, assigned: frozenset[TopicPartition]) -> None:
        """Bar the lanes' earlier owners, and go on from the last offsets that those stored."""
        await self._give_up()
        for lane in {lane_of(where, self._settings.shards) for where in assigned}:
            name = self._producer.topics.transactional_id("intake", lane)
            self._lanes[lane] = FencedProducer(self._settings.kafka, name)
        try:
            await asyncio.gather(*(producer.start() for producer in self._lanes.values()))
            async with owning():
                offsets = {where: await self._consumer.committed(where) or 0 for where in assigned}
                # Kafka refuses a commit from a worker that has lost the partitions.
                if offsets and self._assigned is assigned:
                    await self._consumer.commit(offsets)
        except OwnershipError:
            if self._assigned is assigned:
                raise
        if self._assigned is assigned:
            for where, offset in offsets.items():
                self._consumer.seek(where, offset)
            self._positions = offsets
            self._taken = assigned
            self._status.journal.assigned("input", (where.partition for where in assigned))

    async def _give_up(self) -> None:
        if self._sending is not None:
            try:
                await asyncio.wait_for(self._sending, _CLOSE_SECONDS)
            except (OwnershipError, TimeoutError) as error:
                log.warning("the last input is taken again by its next owner, after %r", error)
        await asyncio.gather(*(producer.stop() for producer in self._lanes.values()))
        self._lanes = {}
        self._unsent = _Unsent()
        self._sending = self._taken = None
        for end in self._ends.values():
            end.forget()
        self._deferred.forget()

    async def _read(self) -> None:
        unsent = self._unsent
        noted = any(end.ends for end in self._ends.values())
        awaited = bool(noted or self._sending or self._deferred.positions)
        try:
            batches = await self._consumer.getmany(
                timeout_ms=5 if awaited else 25, max_records=_BATCH
            )
        except errors.NoOffsetForPartitionError:
            return  # The partition is new, and is yet to be taken.
        except errors.OffsetOutOfRangeError as error:
            batches = {}
            for where, wanted in error.args[0].items():
                gone = await self._skip_expired(where, wanted)
                unsent.records[self._lane(where)] += self._producer.encode(gone)
        if self._assigned is not self._taken:
            return
        for end in self._ends.values():
            end.hasten(batches)
        batches = self._deferred.without_backlog(batches, self._positions)
        part = self._deferred.next_part()
        # Positions rather than the records' offsets: a transaction's end takes an offset too.
        positions = {where: await self._consumer.position(where) for where in self._positions}
        positions |= self._deferred.positions
        if batches:
            with self._foreground.working():
                await self._route(_unpacked(batches), unsent)
        if part:
            await self._route(part, unsent)
        if self._assigned is not self._taken:
            return
        for where, position in positions.items():
            if position != self._positions[where]:
                unsent.offsets[self._lane(where)][where] = position
        self._positions = positions
        self._pass_ends()

    async def _start_sending(self) -> None:
        if self._sending is not None:
            if not self._sending.done() and self._unsent.messages < _MOST_UNSENT:
                return
            try:
                await self._sending
            finally:
                self._sending = None
        if self._unsent.offsets or self._unsent.watermarks:
            self._sending = asyncio.create_task(self._send(self._unsent))
            self._unsent = _Unsent()

    async def _send(self, unsent: _Unsent) -> None:
        group = self._producer.topics.intake_group
        await asyncio.gather(
            *(
                self._lanes[lane].commit(unsent.records[lane], offsets, group)
                for lane, offsets in unsent.offsets.items()
            )
        )
        await deliver(self._producer.client, chain(*unsent.watermarks.values()))

    def _lane(self, where: TopicPartition) -> int:
        return lane_of(where, self._settings.shards)

    async def _route(self, messages: Iterable[Messages], unsent: _Unsent) -> None:
        """In a thread. The event loop fetches on, and feeds the stages meanwhile."""
        loop = asyncio.get_running_loop()
        records, count = await loop.run_in_executor(self._thread, self._records, messages)
        unsent.messages += count
        for lane, own in records.items():
            unsent.records[lane] += own

    def _records(self, messages: Iterable[Messages]) -> tuple[dict[int, list[KafkaRecord]], int]:
        """Those for each lane, and the number of messages that they were made of."""
        outgoing: defaultdict[int, list[Outgoing]] = defaultdict(list)
        count = 0
        for where, values, offsets in messages:
            kind = self._kinds[where.topic]
            self._status.messages[kind] += len(values)
            count += len(values)
            outgoing[self._lane(where)] += self._intake.messages(
                kind, values, offsets, Source(*where), time.time()
            )
        return {lane: self._producer.encode(items) for lane, items in outgoing.items()}, count

    async def _skip_expired(self, where: TopicPartition, wanted: int) -> list[Outgoing]:
        async with owning():
            first = (await self._consumer.beginning_offsets([where]))[where]
        if self._assigned is not self._taken:
            return []
        self._consumer.seek(where, first)
        gone = expired(Source(*where), wanted, first)
        log.error("%s", gone.reason)
        return [gone]

    def _pass_ends(self) -> None:
        noted = {stage: end for stage, end in self._ends.items() if end.ends}
        for stage, end in noted.items():
            if watermark := end.passed(self._positions):
                routed = to_all(stage, self._settings.shards, watermark)
                self._unsent.watermarks[stage] = self._producer.encode(routed)
        if noted:
            self._report_backlog()

    async def _note_ends(self) -> None:
        for end in self._ends.values():
            await end.note(self._positions)
        if not self._positions:
            self._report_backlog()

    def _report_backlog(self) -> None:
        backlog = {at: n for end in self._ends.values() for at, n in end.backlog.items()}
        self._status.intake_moved(sum(backlog.values()))


def _unpacked(batches: Batches) -> Iterator[Messages]:
    for where, own in batches.items():
        yield from in_parts(where, own, _BATCH)
