"""Ranked values by position and row: a matrix a block in memory, and a log of changes in the state.

The log makes the cost of a write follow the number of cells, whether they come a position at a
time or a row at a time.
"""

from collections import OrderedDict, defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from operators.core.arrays import Bools, Ints, distinct
from operators.core.routing import State
from schemas.codec import pack, unpack

_SEGMENT_CELLS = 60_000
# A last segment smaller than this is extended, so that a trickle does not make countless keys.
_SMALL_SEGMENT = 1024
# Summing one day needs the readings of ten.
_LEAST_LOADED = 10
# What a block costs however few its cells.
_BLOCK_BYTES = 2048

Cells = tuple[Ints, Ints]  # positions and rows


class _Segment(Struct, omit_defaults=True):
    seen: bytes  # bool, for each position of the block
    slots: bytes  # uint16, the positions
    row_steps: bytes  # int32, each row less the one before, which packs well
    wh: bytes  # the values
    ranks: bytes  # uint32
    flags: bytes = b""  # uint8

    def cells(self) -> Cells:
        rows = np.frombuffer(self.row_steps, "<i4").cumsum(dtype=np.int64)
        return np.frombuffer(self.slots, "<u2").astype(np.int64), rows


class Block:
    """A rank of zero is an empty cell. Positions that were never seen take no memory."""

    def __init__(self, length: int, rows: int, dtype: str) -> None:
        self.seen = np.zeros(length, dtype=np.bool_)
        self.values: NDArray[Any] = np.zeros((length, rows), dtype=dtype)
        self.rank: NDArray[Any] = np.zeros((length, rows), dtype=np.uint8)
        # Most blocks have none.
        self.flags: NDArray[np.uint8] | None = None
        self.logged_cells = 0
        self.tail: Cells | None = None

    @property
    def bytes_used(self) -> int:
        cell = self.values.itemsize + self.rank.itemsize + (self.flags is not None)
        return _BLOCK_BYTES + int(self.seen.sum() * self.values.shape[1] * cell)

    def flags_of(self, positions: Any, rows: Ints) -> NDArray[np.uint8]:
        if self.flags is None:
            return np.zeros(np.broadcast(positions, rows).shape, np.uint8)
        return np.asarray(self.flags[positions, rows])

    def make_room(self, rows: int, highest_rank: int = 0) -> None:
        held = self.values.shape[1]
        if rows <= held and highest_rank < 256**self.rank.itemsize:
            return
        shape = (len(self.seen), held if rows <= held else max(rows, held + held // 4))

        def widened(matrix: NDArray[Any], dtype: Any) -> NDArray[Any]:
            wide = np.zeros(shape, dtype)
            wide[self.seen, :held] = matrix[self.seen]
            return wide

        rank_type = np.promote_types(self.rank.dtype, np.min_scalar_type(highest_rank))
        self.values = widened(self.values, self.values.dtype)
        self.rank = widened(self.rank, rank_type)
        if self.flags is not None:
            self.flags = widened(self.flags, np.uint8)

    def set(self, cells: Cells, values: Any, ranks: Any, flags: Any) -> None:
        self.make_room(0, int(np.max(ranks, initial=0)))
        self.values[cells] = values
        self.rank[cells] = ranks
        if self.flags is None and np.any(flags):
            self.flags = np.zeros(self.rank.shape, np.uint8)
        if self.flags is not None:
            self.flags[cells] = flags


class CellLog:
    """Numbered blocks of `length` positions, under the keys that begin with `name`."""

    def __init__(
        self, state: State, name: str, length: int, cache_bytes: int, dtype: str = "<i4"
    ) -> None:
        self.length = length
        self.rows = 0
        self._state = state
        self._name = name
        self._cache_bytes = cache_bytes
        self._dtype = dtype
        self._segments: dict[int, list[int]] = {}
        for key in sorted(key for key in state if key.startswith(f"{name}/")):
            _, block, number = key.split("/")
            self._segments.setdefault(int(block), []).append(int(number))
        self._loaded: OrderedDict[int, Block] = OrderedDict()
        self._sizes: dict[int, int] = {}
        self._used = 0
        self._unsaved: defaultdict[int, list[Cells]] = defaultdict(list)
        # For each old block that is kept for some rows, which those are, so that it is not read.
        self._kept_rows: dict[int, Ints] = {}

    def __contains__(self, number: int) -> bool:
        return number in self._segments

    def numbers(self) -> list[int]:
        return sorted(self._segments)

    def get(self, number: int) -> Block:
        if number not in self._loaded:
            self._evict()
            self._loaded[number] = self._load(number)
            self._measure(number)
        self._loaded.move_to_end(number)
        block = self._loaded[number]
        block.make_room(self.rows)
        return block

    def see(self, number: int, positions: Ints) -> Ints:
        """Note that positions of a block are due. Returns those for which that is news."""
        block = self.get(number)
        new = positions[~block.seen[positions]]
        if len(new):
            block.seen[new] = True
            self._segments.setdefault(number, [])
            self._unsaved[number].append((new[:0], new[:0]))
        return new

    def best(self, cells: Cells, ranks: Ints, values: Ints | None = None) -> Ints:
        """For each cell, the index of its highest rank; then of its highest value, or its last."""
        keys = cells[0] * self.rows + cells[1]
        order = np.lexsort((ranks, keys) if values is None else (values, ranks, keys))
        return np.asarray(order[np.diff(keys[order], append=-1) != 0])

    def news(self, number: int, cells: Cells, values: Ints, ranks: Ints, by_value: bool) -> Ints:
        """The indices of the values that would change a block.

        Among equal ranks the later stands; or `by_value` the higher, whatever their order.
        """
        block = self.get(number)
        best = self.best(cells, ranks, values if by_value else None)
        own = cells[0][best], cells[1][best]
        wins = values[best] > block.values[own] if by_value else values[best] != block.values[own]
        held = block.rank[own]
        return np.asarray(best[(ranks[best] > held) | ((ranks[best] == held) & wins)])

    def write(self, number: int, cells: Cells, values: Ints, ranks: Ints) -> Ints:
        """Store the `news` by value, and return their indices."""
        new = self.news(number, cells, values, ranks, by_value=True)
        self.put(number, (cells[0][new], cells[1][new]), values[new], ranks[new])
        return new

    def put(self, number: int, cells: Cells, values: Any, ranks: Any, flags: Any = 0) -> None:
        if len(cells[0]):
            block = self.get(number)
            block.seen[cells[0]] = True
            block.set(cells, values, ranks, flags)
            self._segments.setdefault(number, [])
            self._unsaved[number].append(cells)

    def save(self) -> None:
        for number, changes in self._unsaved.items():
            block = self._loaded[number]
            self._kept_rows.pop(number, None)
            segments = self._segments[number]
            following = segments[-1] + 1 if segments else 0
            if block.logged_cells > 2 * self.rows * self.length:
                # Mostly corrections: write the block afresh.
                self._drop_segments(number)
                block.logged_cells = 0
                positions, rows = np.nonzero(block.rank)
            else:
                size = sum(len(change[0]) for change in changes)
                # The tail is overwritten, so all of its cells must land in that one write.
                if block.tail is not None and size <= _SEGMENT_CELLS - _SMALL_SEGMENT:
                    changes.append(block.tail)
                    block.logged_cells -= len(block.tail[0])
                    following = segments.pop()
                keys = distinct(np.concatenate([at * self.rows + row for at, row in changes]))
                positions = keys // max(self.rows, 1)
                rows = keys - positions * self.rows
            self._log(number, block, (positions, rows), following)
            self._measure(number)
        self._unsaved.clear()
        self._evict()

    def keep_only(self, number: int, needed: Bools) -> bool:
        """Drop the other rows' cells of a saved block. Returns whether there were any."""
        if number in self._kept_rows and needed[self._kept_rows[number]].all():
            return False
        self._kept_rows.pop(number, None)
        if not needed.any():
            self._unload(number)
            self._drop_segments(number)
            return True
        block = self.get(number)
        self._unload(number)
        positions, rows = np.nonzero(block.rank[:, : self.rows])
        kept = needed[rows]
        if changed := not (kept.any() and kept.all()):
            self._drop_segments(number)
        if kept.any():
            self._kept_rows[number] = np.unique(rows[kept])
            if changed:
                self._log(number, block, (positions[kept], rows[kept]), 0)
        return changed

    def remove_rows(self, number: int, rows: Ints) -> None:
        """Write a saved block afresh without these rows' cells. What was due stays so."""
        if number not in self or not (block := self.get(number)).rank[:, rows].any():
            return
        self._unload(number)
        self._kept_rows.pop(number, None)
        self._drop_segments(number)
        block.rank[:, rows] = 0
        positions, kept = np.nonzero(block.rank)
        self._log(number, block, (positions, kept), 0)

    def _log(self, number: int, block: Block, cells: Cells, following: int) -> None:
        """Write these cells as the block's segments from `following` on."""
        for sequence, at in enumerate(range(0, max(len(cells[0]), 1), _SEGMENT_CELLS), following):
            part = cells[0][at : at + _SEGMENT_CELLS], cells[1][at : at + _SEGMENT_CELLS]
            self._state[self._key(number, sequence)] = pack(_segment(block, part))
            _note_logged(block, part)
            self._segments.setdefault(number, []).append(sequence)

    def _drop_segments(self, number: int) -> None:
        for sequence in self._segments.pop(number):
            del self._state[self._key(number, sequence)]

    def _load(self, number: int) -> Block:
        block = Block(self.length, self.rows, self._dtype)
        for sequence in self._segments.get(number, ()):
            segment = unpack(self._state[self._key(number, sequence)], _Segment)
            block.seen |= np.frombuffer(segment.seen, np.bool_)
            block.set(
                cells := segment.cells(),
                np.frombuffer(segment.wh, self._dtype),
                np.frombuffer(segment.ranks, "<u4"),
                np.frombuffer(segment.flags, np.uint8) if segment.flags else 0,
            )
            _note_logged(block, cells)
        return block

    def _measure(self, number: int) -> None:
        size = self._loaded[number].bytes_used
        self._used += size - self._sizes.get(number, 0)
        self._sizes[number] = size

    def _unload(self, number: int) -> None:
        self._loaded.pop(number, None)
        self._used -= self._sizes.pop(number, 0)

    def _evict(self) -> None:
        """Forget the blocks that were used longest ago."""
        if self._used > self._cache_bytes:
            for number in list(self._loaded)[:-_LEAST_LOADED]:
                if self._used > self._cache_bytes and number not in self._unsaved:
                    self._unload(number)

    def _key(self, number: int, sequence: int) -> str:
        return f"{self._name}/{number:06}/{sequence:08}"


def by_block(positions: Ints, length: int) -> Iterator[tuple[int, Ints, Ints]]:
    """For positions that count on through the blocks: each block, their indices, their places."""
    numbers = positions // length
    order = np.argsort(numbers, kind="stable")
    edges = np.flatnonzero(np.diff(numbers[order])) + 1
    for part in np.split(order, edges) if len(order) else ():
        yield int(numbers[part[0]]), part, positions[part] % length


def _note_logged(block: Block, cells: Cells) -> None:
    block.logged_cells += len(cells[0])
    block.tail = (cells[0].copy(), cells[1].copy()) if len(cells[0]) < _SMALL_SEGMENT else None


def _segment(block: Block, cells: Cells) -> _Segment:
    flags = block.flags_of(*cells)
    return _Segment(
        block.seen.tobytes(),
        cells[0].astype("<u2").tobytes(),
        np.diff(cells[1], prepend=0).astype("<i4").tobytes(),
        block.values[cells].tobytes(),
        block.rank[cells].astype("<u4").tobytes(),
        flags.tobytes() if flags.any() else b"",
    )
