"""A block of cells in memory, and the two forms in which its parts are stored."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from operators.core.arrays import Ints

# What a block costs however few its cells.
_BLOCK_BYTES = 2048
# A tile then packs into about 0.6 MB, and into 4 at worst. Smaller ones read more slowly.
_TILE_CELLS = 400_000
_MOST_SHORT = np.iinfo(np.int16).max

Cells = tuple[Ints, Ints]  # positions and rows


class Segment(Struct, omit_defaults=True):
    """Any cells, each with its place."""

    seen: bytes  # bool, for each position of the block
    slots: bytes  # uint16, the positions
    row_steps: bytes  # int32, each row less the one before, which packs well
    wh: bytes  # the values
    ranks: bytes  # uint32
    flags: bytes = b""  # uint8

    def cells(self) -> Cells:
        rows = np.frombuffer(self.row_steps, "<i4").cumsum(dtype=np.int64)
        return np.frombuffer(self.slots, "<u2").astype(np.int64), rows


class Tile(NamedTuple):
    """All cells of consecutive rows, by seen position and row. It stores no places."""

    seen: bytes
    first_row: int
    rows: int
    values: bytes  # these three have integers of any one size
    ranks: bytes
    flags: bytes


class Block:
    """A rank of zero is an empty cell. Positions that were never seen take no memory.

    If `short`, its values take 16 bits until one needs the `dtype`.
    """

    def __init__(self, length: int, rows: int, dtype: str, short: bool) -> None:
        self._dtype = dtype
        self.seen = np.zeros(length, dtype=np.bool_)
        self.values: NDArray[Any] = np.zeros((length, rows), "<i2" if short else dtype)
        self.rank: NDArray[Any] = np.zeros((length, rows), dtype=np.uint8)
        # Most blocks have none.
        self.flags: NDArray[np.uint8] | None = None
        # How many cells are stored in either form, and those of a last segment that is small.
        self.segment_cells = self.tile_cells = 0
        self.tail: Cells | None = None

    @property
    def bytes_used(self) -> int:
        cell = self.values.itemsize + self.rank.itemsize + (self.flags is not None)
        return _BLOCK_BYTES + int(self.seen.sum() * self.values.shape[1] * cell)

    def flags_of(self, positions: Any, rows: Ints) -> NDArray[np.uint8]:
        if self.flags is None:
            return np.zeros(np.broadcast(positions, rows).shape, np.uint8)
        return np.asarray(self.flags[positions, rows])

    def make_room(self, rows: int) -> None:
        if rows > (held := self.values.shape[1]):
            width = max(rows, held + held // 4)
            self.values = self._copied(self.values, width, self.values.dtype)
            self.rank = self._copied(self.rank, width, self.rank.dtype)
            if self.flags is not None:
                self.flags = self._copied(self.flags, width, np.uint8)

    def set(self, cells: Any, values: Any, ranks: Any, flags: Any) -> None:
        """Their positions must be seen already."""
        width = self.values.shape[1]
        if (highest := int(np.max(ranks, initial=0))) >= 256**self.rank.itemsize:
            self.rank = self._copied(self.rank, width, np.min_scalar_type(highest))
        if self.values.dtype != self._dtype and not _is_short(values):
            self.values = self._copied(self.values, width, self._dtype)
        self.values[cells] = values
        self.rank[cells] = ranks
        if self.flags is None and np.any(flags):
            self.flags = np.zeros(self.rank.shape, np.uint8)
        if self.flags is not None:
            self.flags[cells] = flags

    def of_rows(self, rows: Ints) -> "Block":
        part = Block(len(self.seen), 0, self._dtype, short=False)
        part.seen = self.seen.copy()
        part.values, part.rank = self.values.take(rows, axis=1), self.rank.take(rows, axis=1)
        part.flags = None if self.flags is None else self.flags.take(rows, axis=1)
        return part

    def segment(self, cells: Cells) -> Segment:
        flags = self.flags_of(*cells)
        return Segment(
            self.seen.tobytes(),
            cells[0].astype("<u2").tobytes(),
            np.diff(cells[1], prepend=0).astype("<i4").tobytes(),
            self.values[cells].astype(self._dtype).tobytes(),
            self.rank[cells].astype("<u4").tobytes(),
            flags.tobytes() if flags.any() else b"",
        )

    def tiles(self, rows: int) -> Iterator[Tile]:
        """Of so many rows. Nothing is left in them of a cell that was emptied."""
        width = max(_TILE_CELLS // int(self.seen.sum()), 1)
        for first in range(0, rows, width):
            own = self.seen, slice(first, min(first + width, rows))
            rank = self.rank[own]
            values = self.values[own] * (rank > 0)
            flags = b"" if self.flags is None else (self.flags[own] * (rank > 0)).tobytes()
            stored = values.astype("<i2" if _is_short(values) else self._dtype).tobytes()
            yield Tile(self.seen.tobytes(), first, rank.shape[1], stored, rank.tobytes(), flags)

    def take(self, part: Segment | Tile, rows: Ints | None = None) -> None:
        """With `rows`, which ascend, this is a block of just those."""
        seen = np.frombuffer(part.seen, np.bool_)
        self.seen |= seen
        if isinstance(part, Tile):
            self._take_tile(part, np.flatnonzero(seen), rows)
        else:
            self._take_segment(part, rows)

    def _take_segment(self, segment: Segment, rows: Ints | None) -> None:
        positions, own = segment.cells()
        chosen: Any = slice(None)
        if rows is not None:
            chosen = np.isin(own, rows, kind="table")
            positions, own = positions[chosen], rows.searchsorted(own[chosen])
        values = np.frombuffer(segment.wh, self._dtype)[chosen]
        flags = np.frombuffer(segment.flags, np.uint8)[chosen] if segment.flags else 0
        self.set((positions, own), values, np.frombuffer(segment.ranks, "<u4")[chosen], flags)

    def _take_tile(self, tile: Tile, positions: Ints, rows: Ints | None) -> None:
        span = tile.first_row, tile.first_row + tile.rows
        own = slice(*(span if rows is None else rows.searchsorted(span)))

        def matrix(data: bytes, kind: str) -> NDArray[Any]:
            size = len(data) // (len(positions) * tile.rows)
            whole = np.frombuffer(data, f"<{kind}{size}").reshape(len(positions), -1)
            return whole if rows is None else whole.take(rows[own] - tile.first_row, axis=1)

        flags = matrix(tile.flags, "u") if tile.flags else 0
        self.set((positions, own), matrix(tile.values, "i"), matrix(tile.ranks, "u"), flags)

    def _copied(self, matrix: NDArray[Any], width: int, dtype: Any) -> NDArray[Any]:
        copy = np.zeros((len(self.seen), width), dtype)
        copy[self.seen, : matrix.shape[1]] = matrix[self.seen]
        return copy


def _is_short(values: Any) -> bool:
    """The least 16-bit number is left out, since it has no absolute value."""
    if np.result_type(values) == np.int16:
        return True
    least, most = np.min(values, initial=0), np.max(values, initial=0)
    return bool(least >= -_MOST_SHORT and most <= _MOST_SHORT)
