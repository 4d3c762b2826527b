"""The producer that only a partition's present owner can write through."""

import asyncio
from collections.abc import AsyncIterator, Iterable, Mapping
from contextlib import asynccontextmanager

from aiokafka import TopicPartition, errors

from schemas.settings import KafkaSettings
from streams.kafka.batches import KafkaRecord, send_batches
from streams.worker.producer import new_client

# It can be long, since the next owner ends a transaction that a dead worker has left open.
_TRANSACTION_SECONDS = 300
# A transaction must wait until the last one's markers are written, which takes a few of these.
_BACKOFF_MS = 20
# The pause before partitions are taken again, so that an error which lasts does not spin.
RETAKE_SECONDS = 1.0
# Taking the partition again would only meet these again.
_LASTING = (
    errors.TopicAuthorizationFailedError,
    errors.GroupAuthorizationFailedError,
    errors.TransactionalIdAuthorizationFailed,
    errors.MessageSizeTooLargeError,
    errors.RecordListTooLargeError,
)


class OwnershipError(Exception):
    """The partition may be another worker's by now, and what was last written is in doubt."""


@asynccontextmanager
async def owning(failure: type[Exception] = errors.KafkaError) -> AsyncIterator[None]:
    """A `failure` comes out as `OwnershipError`, unless it is a matter of Kafka's settings."""
    try:
        async with asyncio.timeout(_TRANSACTION_SECONDS):
            yield
    except _LASTING:
        raise
    except (failure, TimeoutError) as error:
        raise OwnershipError(repr(error)) from error


class FencedProducer:
    """Starting one ends the open transaction of any other with its id, and bars that one for good.

    A worker that has been frozen may start one too late. So it counts only once the consumer group
    has confirmed, after the start, that the partition is still this worker's.
    """

    def __init__(self, kafka: KafkaSettings, transactional_id: str) -> None:
        self._client = new_client(
            kafka,
            transactional_id=transactional_id,
            transaction_timeout_ms=1000 * _TRANSACTION_SECONDS,
            retry_backoff_ms=_BACKOFF_MS,
        )

    async def start(self) -> None:
        async with owning():
            await self._client.start()

    async def commit(
        self,
        records: Iterable[KafkaRecord],
        offsets: Mapping[TopicPartition, int] | None = None,
        group: str = "",
    ) -> int:
        """Write all of them or none, with a `group`'s `offsets`. Returns the last one's offset."""
        # What a producer raises once it has failed depends on the step that it was in.
        async with owning(Exception):
            await self._client.begin_transaction()
            last = await send_batches(self._client, records)
            if offsets:
                await self._client.send_offsets_to_transaction(offsets, group)
            await self._client.commit_transaction()
        return last

    async def stop(self) -> None:
        """While the broker is away it cannot stop, and is left to do so later."""
        stopping = asyncio.create_task(self._client.stop())
        # Whatever it fails to send is of no account: its successor recovers from what was stored.
        stopping.add_done_callback(lambda task: task.cancelled() or task.exception())
        await asyncio.wait([stopping], timeout=1)
