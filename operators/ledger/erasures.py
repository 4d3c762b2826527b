"""Erase households from a shard.

The id and the memberships go at once, so that no sum counts the household. Its readings lie in
every block, and those are written afresh a few at a time.
"""

from collections import deque
from collections.abc import Iterator

import numpy as np

from operators.core.routing import State
from operators.ledger.storage.cells import CellLog
from schemas.codec import pack, unpack
from schemas.inputs import alias_of
from schemas.internal import Erase, ErasureMessage
from schemas.outputs import Erased

_WAITING = "erasures/"
_PURGING = "purging"
# About half a second's work, and a few megabytes in one transaction.
_CELLS_A_ROUND = 4_000_000


class ErasureQueue:
    """Of the admitting shard. Input that is still unread would bring a household back."""

    def __init__(self, state: State) -> None:
        self._state = state
        # Any watermark from now on is later than these, even if the wall clock has been put back.
        self._waiting = {key: 0.0 for key in state if key.startswith(_WAITING)}

    def add(self, message: ErasureMessage) -> None:
        key = _WAITING + alias_of(message.household)
        self._waiting[key] = message.stamp
        self._state[key] = pack(message.household)

    def due(self, watermark: float) -> Iterator[Erase]:
        for key in [key for key, stamp in self._waiting.items() if stamp <= watermark]:
            yield Erase(watermark, unpack(self._state[key], str))
            del self._waiting[key], self._state[key]


class Purge:
    """Removes the cells of rows that belong to nobody any more. A restart begins again."""

    def __init__(self, state: State, logs: list[CellLog]) -> None:
        self._state = state
        self._logs = logs
        self._rows = unpack(state[_PURGING], list[tuple[str, int]]) if _PURGING in state else []
        self._blocks: deque[tuple[CellLog, int]] | None = None

    def __contains__(self, alias: str) -> bool:
        return alias in dict(self._rows)

    def add(self, alias: str, row: int) -> None:
        self._rows.append((alias, row))
        self._state[_PURGING] = pack(self._rows)
        self._blocks = None

    def go_on(self) -> list[Erased]:
        """Call with the logs saved. Returns the erasures that this has completed."""
        if not self._rows:
            return []
        if self._blocks is None:
            self._blocks = deque((log, number) for log in self._logs for number in log.numbers())
        rows = np.array([row for _, row in self._rows])
        cells = 0
        while self._blocks and cells < _CELLS_A_ROUND:
            log, number = self._blocks.popleft()
            log.remove_rows(number, rows)
            cells += log.length * log.rows
        if self._blocks:
            return []
        done = [Erased(alias=alias, found=True) for alias in dict(self._rows)]
        self._rows = []
        del self._state[_PURGING]
        return done
