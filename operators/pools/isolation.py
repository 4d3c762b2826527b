"""Keep an unforeseen error in one pool's work from reaching any other pool.

The step that failed is undone. The pool's messages are then stored in order, until a new try gets
through them.
"""

from collections.abc import Callable
from typing import Any, Generic, Protocol, TypeVar

import msgspec

from operators.core.holds import Hold, record_id
from operators.core.routing import Outgoing
from operators.core.store import PoolStore
from operators.intake.rejections import skipped
from schemas.internal import PoolMessage
from schemas.outputs import Source


class Work(Protocol):
    """It can be built again from its store at any time."""

    def apply(self, message: Any, stamp: float) -> list[Outgoing]: ...
    def flush(self, watermark: float | None) -> list[Outgoing]: ...
    @property
    def caught_up(self) -> bool: ...


W = TypeVar("W", bound=Work)


class Isolated(Generic[W]):
    """`work` is None from an error to the next try. `hold` stays until the work has caught up.

    `kind` is that of the stored keys under which its messages wait.
    """

    def __init__(
        self, store: PoolStore, kind: str, build: Callable[[], W], skip: tuple[str, ...]
    ) -> None:
        self._store = store
        self._kind = kind
        self._build = build
        self._skip = skip
        self._stamp = 0.0
        self._outgoing: list[Outgoing] = []
        waiting = store.parts(kind)
        self._next_number = int(waiting[-1][0]) + 1 if waiting else 0
        self.work: W | None = None
        self.hold: Hold | None = None
        self._resume()

    def apply(self, message: PoolMessage, stamp: float) -> None:
        self._stamp = max(self._stamp, stamp)
        if not self.attempt(lambda work: work.apply(message, stamp)):
            self._store.put(message, self._kind, f"{self._next_number:012}")
            self._next_number += 1

    def flush(self, watermark: float | None) -> list[Outgoing]:
        if watermark is not None:
            self._stamp = max(self._stamp, watermark)
            if self.work is None and self.hold is not None and self.hold.retry_at <= watermark:
                self._resume()
        self.attempt(lambda work: work.flush(watermark))
        if self.hold and self.work and watermark == self._stamp and self.work.caught_up:
            self.hold = None
        return self.taken()

    def attempt(
        self, step: Callable[[W], list[Outgoing] | None], record: str | None = None
    ) -> bool:
        """Returns whether the step was done. What it returns goes out with `taken`."""
        if self.work is None:
            return False
        try:
            with self._store.all_or_nothing():
                self._outgoing += step(self.work) or ()
        except Exception as error:
            self._fail(error, record)
            return False
        return True

    def taken(self) -> list[Outgoing]:
        outgoing = self._outgoing
        self._outgoing = []
        return outgoing

    def _resume(self) -> None:
        try:
            with self._store.all_or_nothing():
                self.work = self._build()
        except Exception as error:
            self._fail(error, None)
            return
        for key in self._store.parts(self._kind):
            if not self._take_waiting(bytes(self._store.get(msgspec.Raw, self._kind, *key) or b"")):
                return
            self._store.drop(self._kind, *key)

    def _take_waiting(self, encoded: bytes) -> bool:
        if (record := record_id(encoded)) in self._skip:
            self._outgoing.append(skipped(record, Source(), encoded))
            return True

        def step(work: W) -> list[Outgoing]:
            return work.apply(msgspec.msgpack.decode(encoded, type=PoolMessage), self._stamp)

        return self.attempt(step, record)

    def _fail(self, error: Exception, record: str | None) -> None:
        self.work = None
        self.hold = Hold.after(self.hold, error, self._stamp, record)
