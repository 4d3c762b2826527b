"""Take a stage's partition over: bar its earlier owner, and check its table against Kafka."""

import logging
import secrets
from contextlib import suppress
from typing import Any

import faust
from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.errors import CommitFailedError, IllegalStateError

from operators.core.routing import StageName
from schemas.settings import KafkaSettings, UnusableError
from schemas.topics import Topics
from streams.kafka.batches import KafkaRecord
from streams.kafka.broker import RESTORE_HELP, async_options
from streams.worker.internals import with_consumer
from streams.worker.producer import Producer, deliver
from streams.worker.tables import OWNER, TablePartition
from streams.worker.transactions import FencedProducer, owning

log = logging.getLogger(__name__)


class Ownership:
    """One worker's hold on one partition, from its assignment to the next rebalance."""

    def __init__(
        self, kafka: KafkaSettings, stage: StageName, number: int, table: faust.Table[Any, Any]
    ) -> None:
        topics = Topics(kafka.topic_prefix)
        self._kafka = kafka
        self._app = table.app
        self._token = secrets.token_hex(8).encode()
        self._changelog = TopicPartition(topics.changelog(stage), number)
        self._producer = FencedProducer(kafka, topics.transactional_id(stage, number))
        self._committed = 0
        self._recovered_at: int | None = None
        self.input = TopicPartition(topics.stage(stage), number)
        self.state = TablePartition(table, number)

    @property
    def recovered(self) -> bool:
        """Faust ends a recovery that has timed out as if it were whole."""
        return self._recovered_at is not None and self.state.changelog_offset >= self._recovered_at

    async def take(self, plain: Producer) -> None:
        """Call before Faust recovers the table."""
        async with owning():
            await with_consumer(self._app, self._pause)
            await self._producer.start()
            await with_consumer(self._app, self._confirm)
            await self._check_table()
            # Faust's recovery waits for the last offset, and would never see a transaction's end.
            topic, number = self._changelog
            record = KafkaRecord(topic, self._token, OWNER, number)
            [self._recovered_at] = await deliver(plain.client, [record])

    async def input_span(self) -> range:
        """The offsets that the stage's topic holds."""
        async with owning():
            return await with_consumer(self._app, lambda consumer: _span(consumer, self.input))

    def check_recovered(self) -> None:
        """An offset is committed only after the state that reflects it is stored."""
        if self._committed > self.state.applied:
            raise UnusableError(
                f"{_named(self._changelog)} has lost its latest records, or was created anew. "
                f"{RESTORE_HELP}"
            )

    async def read_from(self, offset: int) -> None:
        """Faust drops records around a rebalance, so none is fetched until all that is over."""

        async def resume(consumer: AIOKafkaConsumer) -> None:
            consumer.seek(self.input, offset)
            consumer.resume(self.input)

        async with owning():
            await with_consumer(self._app, resume)

    async def fetch(self, wanted: bool) -> None:
        """Go on fetching its input, or pause that."""

        async def switch(consumer: AIOKafkaConsumer) -> None:
            (consumer.resume if wanted else consumer.pause)(self.input)

        # A rebalance has taken the partition away.
        with suppress(IllegalStateError):
            await with_consumer(self._app, switch)

    async def store(self, records: list[KafkaRecord], applied: int) -> None:
        """The records and the state's changes in one transaction, and then RocksDB."""
        changes = self.state.changes(applied, self._token)
        topic, number = self._changelog
        logged = [KafkaRecord(topic, value, key, number) for key, value in changes]
        self.state.store(changes, await self._producer.commit(records + logged))

    async def report_offset(self) -> None:
        """For Kafka's own tools. The offset that counts is the one in the table."""
        offsets = {self.input: self.state.applied}
        # A refusal means that a rebalance has begun.
        with suppress(CommitFailedError, IllegalStateError):
            await with_consumer(self._app, lambda consumer: consumer.commit(offsets))

    async def end(self) -> None:
        await self._producer.stop()

    async def _pause(self, consumer: AIOKafkaConsumer) -> None:
        consumer.pause(self.input)

    async def _confirm(self, consumer: AIOKafkaConsumer) -> None:
        """Kafka refuses a commit from a worker that has lost the partition."""
        self._committed = await consumer.committed(self.input) or 0
        await consumer.commit({self.input: self._committed})

    async def _check_table(self) -> None:
        """Faust would carry on from a table of another history, or from part of a changelog."""
        held = self.state.changelog_offset
        options = async_options(self._kafka)
        async with AIOKafkaConsumer(isolation_level="read_committed", **options) as consumer:
            consumer.assign([self._changelog])
            span = await _span(consumer, self._changelog)
            if held >= span.stop:
                raise UnusableError(
                    f"Kafka is older than the data folder: {_named(self._changelog)} has "
                    f"{span.stop} records, and the table reflects {held + 1}. {RESTORE_HELP}"
                )
            lost = f"Kafka has deleted the first {span.start} records of {_named(self._changelog)}"
            if span.start > held + 1:
                raise UnusableError(f"{lost}, and the data folder lacks them. {RESTORE_HELP}")
            if span.start:
                log.error("%s: keep this data folder, which has the only whole table", lost)
            elif held >= 0 and not await self._ends_as_table(consumer, held, span.stop):
                log.warning(
                    "%s has moved on from the table, which is rebuilt", _named(self._changelog)
                )
                self.state.empty()

    async def _ends_as_table(self, consumer: AIOKafkaConsumer, held: int, stop: int) -> bool:
        """Whether the changelog still has the last record that the table took from it."""
        consumer.seek(self._changelog, held)
        while await consumer.position(self._changelog) < stop:
            for [record] in (await consumer.getmany(timeout_ms=200, max_records=1)).values():
                return record.offset == held and self.state.holds(record.key, record.value)
        return False


async def _span(consumer: AIOKafkaConsumer, where: TopicPartition) -> range:
    first = await consumer.beginning_offsets([where])
    stop = await consumer.end_offsets([where])
    return range(first[where], stop[where])


def _named(where: TopicPartition) -> str:
    return f"partition {where.partition} of {where.topic}"
