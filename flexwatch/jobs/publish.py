"""Send input to the topics."""

import time
from collections.abc import Iterator, Sequence

import msgspec
import numpy as np
import pandas as pd

from flexwatch.files.inputs import Inputs
from flexwatch.files.meters.rows import Rows
from flexwatch.jobs.progress import ReportProgress
from schemas.inputs import Input, Reading
from schemas.openadr import Notification
from schemas.settings import Settings
from schemas.topics import KEYS, TOPIC_OF
from schemas.units import DAY_SECONDS
from streams.kafka import client, topics
from streams.kafka.receipts import Receipt

BATCH = 20_000


def record(settings: Settings, message: Input) -> client.TopicKeyValue:
    topic = TOPIC_OF[type(message)]
    key: str | None = getattr(message, KEYS[topic]) if topic in KEYS else None
    name = settings.kafka.topic_prefix + topic
    return name, key.encode() if key else None, msgspec.json.encode(message)


def publish_messages(messages: Sequence[Input], settings: Settings) -> int:
    topics.create_public(settings)
    return client.write(settings.kafka, [[record(settings, one) for one in messages]])


def publish(inputs: Inputs, settings: Settings, progress: ReportProgress) -> int:
    """Rows that could not be read go to `rejected`. Returns the number of messages sent."""
    topics.create_public(settings)
    events = settings.kafka.topic_prefix + "activations"

    def records() -> Iterator[list[client.TopicKeyValue]]:
        for part in inputs.records.values():
            yield [
                (events, None, raw) if isinstance(one, Notification) else record(settings, one)
                for one, _, raw in part.valid
            ]
        if inputs.readings is not None:
            for readings in _in_order_of_time(inputs.readings.rows, progress):
                yield [record(settings, reading) for reading in readings]
        rejected = settings.kafka.topic_prefix + "rejected"
        yield [(rejected, None, msgspec.json.encode(one)) for one in inputs.rejections]

    return client.write(settings.kafka, records()) - len(inputs.rejections)


def receipt_if_old(inputs: Inputs, settings: Settings) -> Receipt | None:
    """Only a worker knows whether readings that may lie behind its horizon are too old."""
    horizon = time.time() - settings.horizon_days * DAY_SECONDS
    if inputs.readings is None or inputs.readings.rows.seconds.min() >= horizon:
        return None
    topics.create_public(settings)
    return Receipt(settings.kafka, "readings")


def enrol_if_alone(inputs: Inputs, settings: Settings) -> str | None:
    """Files for one pool need no members, where no membership has ever been published.

    Returns the pool that the households were put in.
    """
    pools = inputs.activated_pools(settings)
    if len(pools) != 1 or not inputs.households:
        return None
    topics.create_public(settings)
    if any(
        client.end_offsets(settings.kafka, settings.kafka.topic_prefix + "memberships").values()
    ):
        return None
    inputs.enrol_all(pools)
    return pools.pop()


def _in_order_of_time(rows: Rows, progress: ReportProgress) -> Iterator[list[Reading]]:
    """As meters would send them. A household's whole past first would run the clock ahead."""
    order = np.argsort(rows.seconds, kind="stable")
    for at in range(0, len(order), BATCH):
        part = rows[order[at : at + BATCH]]
        starts = pd.to_datetime(
            np.clip(part.seconds, -9e9, 9e9), unit="s", utc=True
        ).to_pydatetime()
        columns = (part.code, part.value, part.minutes, part.measured, part.revision)
        yield [
            Reading(
                rows.households[code],
                start,
                kwh,
                minutes or None,
                None if measured else "estimated",
                revision or None,
            )
            for start, code, kwh, minutes, measured, revision in zip(
                starts, *(column.tolist() for column in columns), strict=True
            )
        ]
        progress("Publishing readings", at + len(part), len(order))
