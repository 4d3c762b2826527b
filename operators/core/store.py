"""One pool's keys in a partition's state."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import numpy as np

from operators.core.arrays import Floats
from operators.core.routing import State
from schemas.codec import pack, unpack
from schemas.limits import MAX_INTERNAL_BYTES

T = TypeVar("T")
# Names hold no control characters, so this one cannot be part of a key's parts.
SEPARATOR = "\x1f"
# The owner of what a partition's pools have in common. No pool has an empty name.
COMMON = ""
# Values of up to so many bytes are mostly replaced at each interval, so their time counts most.
_SHORT_BYTES = 1000


class PoolStore:
    """Values under a kind and some parts. It remembers which keys exist, but holds no values."""

    def __init__(self, state: State, owner: str) -> None:
        self._state, self._owner = state, owner
        self._parts: dict[str, set[tuple[str, ...]]] = {}
        self._before: dict[tuple[str, tuple[str, ...]], bytes | None] | None = None

    @contextmanager
    def all_or_nothing(self) -> Iterator[None]:
        """An error undoes the writes."""
        before = self._before = {}
        try:
            yield
        except Exception:
            self._before = None
            for (kind, parts), data in before.items():
                self._write(data, kind, parts)
            raise
        finally:
            self._before = None

    def found(self, kind: str, parts: tuple[str, ...]) -> None:
        """Note a key that is in the state already."""
        self._parts.setdefault(kind, set()).add(parts)

    def parts(self, kind: str) -> list[tuple[str, ...]]:
        return sorted(self._parts.get(kind, ()))

    def get(self, form: type[T], kind: str, *parts: str) -> T | None:
        if parts not in self._parts.get(kind, ()):
            return None
        return unpack(self._state[self._key(kind, parts)], form)

    def all(self, form: type[T], kind: str) -> list[T]:
        return [unpack(self._state[self._key(kind, parts)], form) for parts in self.parts(kind)]

    def put(self, value: object, kind: str, *parts: str) -> None:
        if len(data := pack(value, _SHORT_BYTES)) > MAX_INTERNAL_BYTES:
            raise ValueError(f"a value of {len(data)} bytes is too large to store as {kind}")
        self._write(data, kind, parts)

    def drop(self, kind: str, *parts: str) -> None:
        self._write(None, kind, parts)

    def floats(self, rows: int, kind: str, *parts: str) -> Floats | None:
        data = self.get(bytes, kind, *parts)
        return None if data is None else np.frombuffer(data, "<f8").reshape(rows, -1).copy()

    def put_floats(self, values: Floats, kind: str, *parts: str) -> None:
        self.put(values.astype("<f8").tobytes(), kind, *parts)

    def _write(self, data: bytes | None, kind: str, parts: tuple[str, ...]) -> None:
        key = self._key(kind, parts)
        exists = parts in self._parts.get(kind, ())
        if self._before is not None and (kind, parts) not in self._before:
            self._before[kind, parts] = self._state[key] if exists else None
        if data is not None:
            self._state[key] = data
            self.found(kind, parts)
        elif exists:
            self._parts[kind].remove(parts)
            del self._state[key]

    def _key(self, kind: str, parts: tuple[str, ...]) -> str:
        return SEPARATOR.join((self._owner, kind, *parts))


def stores_of(state: State, keys: Iterable[str] | None = None) -> dict[str, PoolStore]:
    """By owner. They know these `keys` of the state, by default all."""
    stores = {COMMON: PoolStore(state, COMMON)}
    for key in state if keys is None else keys:
        owner, kind, *parts = key.split(SEPARATOR)
        stores.setdefault(owner, PoolStore(state, owner)).found(kind, tuple(parts))
    return stores
