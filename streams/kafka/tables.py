"""A stage's state on a Faust table, and all that reaches into Faust's private parts.

Faust recovers the table from its changelog. Its own writes do not suit a stage: they need a current
event, and go to RocksDB before the changelog has them. So a stage writes to a buffer, which the
runner sends to the changelog first, and then to RocksDB in one batch.
"""

import asyncio
from collections.abc import Iterator, MutableMapping
from typing import Any

import faust
from aiokafka import TopicPartition
from aiokafka.errors import IllegalStateError, KafkaError
from faust.types import TP, AppT
from rocksdict import WriteBatch

# Keys of Faust's and of the runner's own start with these, and no key of a stage does.
_RESERVED = b"__faust\0"
_APPLIED = b"__faust\0applied"


class Partition(MutableMapping[str, bytes]):
    """One partition of a table. Writes wait, in order, until they are taken and stored."""

    def __init__(self, table: faust.Table[Any, Any], number: int) -> None:
        store: Any = table.data
        self._db, self._offset_key = store._db_for_partition(number), store.offset_key
        self._pending: dict[bytes, bytes | None] = {}

    def __getitem__(self, key: str) -> bytes:
        raw = key.encode()
        value: bytes | None = self._pending[raw] if raw in self._pending else self._db.get(raw)
        if value is None:
            raise KeyError(key)
        return value

    def __setitem__(self, key: str, value: bytes) -> None:
        self._pending[key.encode()] = value

    def __delitem__(self, key: str) -> None:
        self._pending[key.encode()] = None

    def __iter__(self) -> Iterator[str]:
        stored = (key for key in self._db.keys() if key not in self._pending)  # noqa: SIM118
        pending = (key for key, value in self._pending.items() if value is not None)
        return iter([key.decode() for key in (*stored, *pending) if not key.startswith(_RESERVED)])

    def __len__(self) -> int:
        return sum(1 for _ in self)

    @property
    def changed(self) -> bool:
        return bool(self._pending)

    @property
    def applied(self) -> int:
        """The offset of the first input that the stored state does not reflect."""
        return int(self._db.get(_APPLIED) or 0)

    def changes(self, applied: int) -> list[tuple[bytes, bytes | None]]:
        """The waiting writes. The offset comes last, so it is stored only if they all are."""
        return [*self._pending.items(), (_APPLIED, str(applied).encode())]

    def store(self, changes: list[tuple[bytes, bytes | None]], changelog_offset: int) -> None:
        batch = WriteBatch(raw_mode=True)
        for key, value in changes:
            if value is None:
                batch.delete(key)
            else:
                batch.put(key, value)
        batch.put(self._offset_key, str(changelog_offset).encode())
        self._db.write(batch)
        self._pending.clear()


async def commit(app: AppT, where: TP, offset: int) -> bool:
    """Commit an offset. Kafka refuses that from a worker that has lost the partition.

    Faust's own commit stops the worker on any refusal, and waits behind its fetches.
    """
    thread: Any = app.consumer._thread  # type: ignore[attr-defined]
    request = thread._ensure_consumer().commit({TopicPartition(*where): offset})
    try:
        await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(request, thread.thread_loop))
    except (KafkaError, IllegalStateError):
        return False
    return True


def shorten_fetches(app: AppT) -> None:
    """Faust lets a fetch for idle partitions wait 1.5 s, which holds up the others."""
    app.consumer._thread._ensure_consumer()._fetcher._fetch_max_wait_ms = 20  # type: ignore[attr-defined]
