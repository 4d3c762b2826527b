"""Follow the topics. The offsets live in the database, so each record lands exactly once."""

import logging
import threading
from typing import Any

import psycopg
from kafka import KafkaConsumer, TopicPartition

from schemas.settings import KafkaSettings
from streams.kafka.broker import READER_OPTIONS, client
from streams.kafka.layout import stored_layout
from streams.sink.connection import Connection, connect, explained, one_line
from streams.sink.database import PRIMARY_KEYS, migrate, table_of

log = logging.getLogger(__name__)

_LOCK = 0x666C6578
_RETRY_SECONDS = 1.0


@explained()
def run(kafka: KafkaSettings, dsn: str, stopping: threading.Event) -> None:
    """Until `stopping` is set. A database that was reached and then goes away is waited for."""
    reached = warned = False
    while not stopping.is_set():
        try:
            with connect(dsn) as connection:
                reached, warned = True, False
                _copy(kafka, connection, stopping)
        except psycopg.OperationalError as error:
            if not reached:
                raise
            if not warned:
                log.warning("waiting for PostgreSQL: %s", one_line(error))
            warned = True
            stopping.wait(_RETRY_SECONDS)


def _copy(kafka: KafkaSettings, connection: Connection, stopping: threading.Event) -> None:
    # A second sink stands by until the first one's connection ends.
    while connection.execute("SELECT pg_try_advisory_lock(%s)", [_LOCK]).fetchone() != (True,):
        if stopping.wait(_RETRY_SECONDS):
            return
    migrate(connection)
    tables = {kafka.topic_prefix + topic: table_of(connection, topic) for topic in PRIMARY_KEYS}
    with client(KafkaConsumer, kafka, auto_offset_reset="earliest", **READER_OPTIONS) as consumer:
        log.info("sink is waiting for the topics that a worker creates")
        while not (layout := stored_layout(kafka)) or not all(
            map(consumer.partitions_for_topic, tables)
        ):
            if stopping.wait(_RETRY_SECONDS):
                return
        log.info("sink is copying from %s", kafka.broker)
        while not stopping.is_set():
            _follow(consumer, connection, layout.identity, list(tables))
            batches = consumer.poll(timeout_ms=300, max_records=2000)
            with connection.transaction():
                for where, records in batches.items():
                    tables[where.topic].write(records)
                    connection.execute(
                        "INSERT INTO sink_offsets VALUES (%s, %s, %s, %s) "
                        "ON CONFLICT (installation, topic, partition) "
                        "DO UPDATE SET next_offset = excluded.next_offset",
                        [layout.identity, where.topic, where.partition, records[-1].offset + 1],
                    )


def _follow(consumer: Any, connection: Connection, installation: str, topics: list[str]) -> None:
    """Take up any partition that is new, from where the database has it."""
    known = ((topic, consumer.partitions_for_topic(topic) or ()) for topic in topics)
    partitions = {TopicPartition(topic, number) for topic, numbers in known for number in numbers}
    if partitions - consumer.assignment():
        consumer.assign(list(partitions | consumer.assignment()))
        stored = connection.execute(
            "SELECT topic, partition, next_offset FROM sink_offsets WHERE installation = %s",
            [installation],
        )
        offsets = {TopicPartition(topic, number): offset for topic, number, offset in stored}
        firsts, ends = consumer.beginning_offsets(partitions), consumer.end_offsets(partitions)
        for where in partitions:
            offset = offsets.get(where, firsts[where])
            if not firsts[where] <= offset <= ends[where]:
                log.error(
                    "partition %d of %s no longer has offset %d, and is copied from %d",
                    *(where.partition, where.topic, offset, firsts[where]),
                )
                offset = firsts[where]
            consumer.seek(where, offset)
