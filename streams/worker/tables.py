"""A stage's state on a Faust table.

Faust recovers the table from its changelog. Its own writes do not suit a stage: they need a current
event, and go to RocksDB before the changelog has them. So a stage writes to a buffer, which the
runner sends to the changelog first, and then to RocksDB in one batch.
"""

from collections.abc import Iterator, MutableMapping
from typing import Any

import faust
from rocksdict import WriteBatch

from streams.worker.internals import OFFSET_KEY, RESERVED_PREFIX, rocksdb_of

# No key of a stage has the reserved prefix.
_APPLIED = RESERVED_PREFIX + b"applied"
# Holds a token that is new each time that a worker takes the partition.
OWNER = RESERVED_PREFIX + b"owner"
_NOTHING = -1

Changes = list[tuple[bytes, bytes | None]]


class TablePartition(MutableMapping[str, bytes]):
    """One partition of a table. Writes wait, in order, until they are taken and stored."""

    def __init__(self, table: faust.Table[Any, Any], number: int) -> None:
        self._table = table
        self._number = number
        self._pending: dict[bytes, bytes | None] = {}

    @property
    def _db(self) -> Any:
        """Never kept, as Faust closes a database by forgetting it."""
        return rocksdb_of(self._table, self._number)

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
        return iter(
            [key.decode() for key in (*stored, *pending) if not key.startswith(RESERVED_PREFIX)]
        )

    def __len__(self) -> int:
        return sum(1 for _ in self)

    @property
    def changed(self) -> bool:
        return bool(self._pending)

    @property
    def applied(self) -> int:
        """The offset of the first input that the stored state does not reflect."""
        return int(self._db.get(_APPLIED) or 0)

    @property
    def changelog_offset(self) -> int:
        """That of the last record of the changelog that it holds; negative if it holds none."""
        return int(self._db.get(OFFSET_KEY) or _NOTHING)

    def holds(self, key: bytes, value: bytes | None) -> bool:
        return bool(self._db.get(key) == value)

    def changes(self, applied: int, owner: bytes) -> Changes:
        """The waiting writes. The last one tells this history of the changelog from any other."""
        return [*self._pending.items(), (_APPLIED, str(applied).encode()), (OWNER, owner)]

    def store(self, changes: Changes, changelog_offset: int) -> None:
        batch = WriteBatch(raw_mode=True)
        for key, value in changes:
            if value is None:
                batch.delete(key)
            else:
                batch.put(key, value)
        batch.put(OFFSET_KEY, str(changelog_offset).encode())
        self._db.write(batch)
        self._pending.clear()

    def empty(self) -> None:
        """Faust then recovers it from the start of the changelog."""
        self.store([(key, None) for key in self._db.keys()], _NOTHING)  # noqa: SIM118
