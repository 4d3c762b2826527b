"""Plain writing to and reading from topics, for commands that are not the worker."""

import time
from collections.abc import Iterable, Iterator

from schemas.settings import KafkaSettings, UnusableError
from streams.broker import client

Record = tuple[str, bytes | None, bytes]  # topic, key, value


def write(kafka: KafkaSettings, records: Iterable[Record]) -> int:
    """Send in order, a topic's records before those of the next. Returns how many were stored."""
    from kafka import KafkaProducer

    failures: list[Exception] = []
    count, last_topic = 0, None
    with client(KafkaProducer, kafka, acks="all", linger_ms=20, batch_size=2**18) as producer:
        for topic, key, value in records:
            if topic != last_topic:
                producer.flush()
            if failures:
                break
            producer.send(topic, value, key).add_errback(failures.append)
            count, last_topic = count + 1, topic
        producer.flush()
    if failures:
        raise UnusableError(f"Kafka at {kafka.broker} did not take a message: {failures[0]}")
    return count


def read(kafka: KafkaSettings, topic: str, idle_seconds: float | None) -> Iterator[bytes]:
    """A topic from its start: all it holds now, and more until it has been idle for so long."""
    from kafka import KafkaConsumer, TopicPartition

    options = {"enable_auto_commit": False, "allow_auto_create_topics": False}
    with client(KafkaConsumer, kafka, fetch_max_wait_ms=100, **options) as consumer:
        deadline = time.monotonic() + kafka.connect_seconds
        while not (numbers := consumer.partitions_for_topic(topic)):
            if time.monotonic() > deadline:
                raise UnusableError(f"there is no topic {topic!r}: start a worker to create it")
            time.sleep(0.2)
        partitions = [TopicPartition(topic, number) for number in sorted(numbers)]
        consumer.assign(partitions)
        consumer.seek_to_beginning()
        ends, last = consumer.end_offsets(partitions), time.monotonic()
        while True:
            for records in consumer.poll(timeout_ms=100).values():
                yield from (record.value for record in records if record.value is not None)
                last = time.monotonic()
            idle = idle_seconds is not None and time.monotonic() - last >= idle_seconds
            if idle and all(consumer.position(one) >= end for one, end in ends.items()):
                return
