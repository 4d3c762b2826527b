"""One pool's keys in a partition's state."""

from typing import TypeVar

import numpy as np

from operators.core.arrays import Floats
from operators.core.routing import State
from schemas.codec import pack, unpack

T = TypeVar("T")
# Names hold no control characters, so this one cannot be part of a key's parts.
SEPARATOR = "\x1f"


class PoolStore:
    """Values under a kind and some parts. It remembers which keys exist, but holds no values."""

    def __init__(self, state: State, owner: str) -> None:
        self._state, self._owner = state, owner
        self._parts: dict[str, set[tuple[str, ...]]] = {}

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
        self._state[self._key(kind, parts)] = pack(value)
        self.found(kind, parts)

    def drop(self, kind: str, *parts: str) -> None:
        if parts in self._parts.get(kind, ()):
            self._parts[kind].remove(parts)
            del self._state[self._key(kind, parts)]

    def floats(self, rows: int, kind: str, *parts: str) -> Floats | None:
        data = self.get(bytes, kind, *parts)
        return None if data is None else np.frombuffer(data, "<f8").reshape(rows, -1).copy()

    def put_floats(self, values: Floats, kind: str, *parts: str) -> None:
        self.put(values.astype("<f8").tobytes(), kind, *parts)

    def _key(self, kind: str, parts: tuple[str, ...]) -> str:
        return SEPARATOR.join((self._owner, kind, *parts))
