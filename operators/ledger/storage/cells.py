"""Ranked values by position and row: a matrix a block in memory, and a log of changes in the state.

The log makes the cost of a write follow the number of cells, whether they come a position at a
time or a row at a time.
"""

from collections import OrderedDict, defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from operators.core.arrays import Bools, Ints, distinct
from operators.core.routing import State
from operators.ledger.storage.blocks import Block, Cells, Segment, Tile
from schemas.codec import pack, unpack

_SEGMENT_CELLS = 60_000
# A last segment smaller than this is extended, so that a trickle does not make countless keys.
_SMALL_SEGMENT = 1024
# Tiles take less room than segments from this share of filled cells on.
_DENSE_SHARE = 0.25
# A block is tiled again once its segments have grown to this share of its tiles. So a cell is
# written five times at most.
_UNTILED_SHARE = 0.25
_STORED: Any = Segment | Tile


class CellLog:
    """Numbered blocks of `length` positions, under the keys that begin with `name`.

    If `lasting`, they are read again for weeks: each is tiled once complete, and is `short`.
    """

    # Summing one day needs the readings of ten.
    least_loaded = 10

    def __init__(
        self,
        state: State,
        name: str,
        length: int,
        cache_bytes: int,
        dtype: str = "<i4",
        lasting: bool = False,
    ) -> None:
        self._lasting = lasting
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
        if len(distinct(keys)) == len(keys):
            return np.arange(len(keys))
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
            size = sum(len(change[0]) for change in changes)
            if self._is_worth_rewriting(number, block, block.segment_cells + size):
                self._rewrite(number, block, following)
            else:
                # The tail is overwritten, so all of its cells must land in that one write.
                if block.tail is not None and size <= _SEGMENT_CELLS - _SMALL_SEGMENT:
                    changes.append(block.tail)
                    block.segment_cells -= len(block.tail[0])
                    following = segments.pop()
                keys = distinct(np.concatenate([at * self.rows + row for at, row in changes]))
                positions = keys // max(self.rows, 1)
                self._log(number, block, (positions, keys - positions * self.rows), following)
            self._measure(number)
        self._unsaved.clear()
        self._evict()

    def of_rows(self, number: int, rows: Ints) -> Block:
        """A saved block with just these rows, which ascend. It leaves the cache as it is."""
        if number in self._loaded:
            self._loaded[number].make_room(self.rows)
            return self._loaded[number].of_rows(rows)
        block = Block(self.length, len(rows), self._dtype, self._lasting)
        for part in self._stored(number):
            block.take(part, rows)
        return block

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
        filled = block.rank[:, : self.rows].any(axis=0)
        kept, dropped = np.flatnonzero(filled & needed), np.flatnonzero(filled & ~needed)
        if not len(kept):
            self._drop_segments(number)
            return True
        self._kept_rows[number] = kept
        if len(dropped):
            block.rank[:, dropped] = 0
            self._rewrite(number, block, 0)
        return bool(len(dropped))

    def remove_rows(self, number: int, rows: Ints) -> None:
        """Write a saved block afresh without these rows' cells. What was due stays so."""
        if number not in self or not (block := self.get(number)).rank[:, rows].any():
            return
        self._unload(number)
        self._kept_rows.pop(number, None)
        block.rank[:, rows] = 0
        self._rewrite(number, block, 0)

    def _is_worth_rewriting(self, number: int, block: Block, segment_cells: int) -> bool:
        """It is mostly corrections; or it is complete, and much of it is yet to be tiled."""
        if segment_cells > 2 * self.rows * self.length:
            return True
        complete = block.seen[-1] or number + 1 in self
        untiled = segment_cells > _UNTILED_SHARE * block.tile_cells
        return bool(complete and untiled and self._fills_tiles(block, segment_cells))

    def _fills_tiles(self, block: Block, more_cells: int) -> bool:
        room = int(block.seen.sum()) * self.rows
        return self._lasting and block.tile_cells + more_cells > _DENSE_SHARE * room

    def _rewrite(self, number: int, block: Block, following: int) -> None:
        self._drop_segments(number)
        block.segment_cells = block.tile_cells = 0
        block.tail = None
        if not self._fills_tiles(block, int(np.count_nonzero(block.rank))):
            positions, rows = np.nonzero(block.rank)
            self._log(number, block, (positions, rows), following)
            return
        for sequence, tile in enumerate(block.tiles(self.rows), following):
            self._append(number, sequence, tile)
            _note_stored(block, tile)

    def _log(self, number: int, block: Block, cells: Cells, following: int) -> None:
        """Write these cells as the block's segments from `following` on."""
        for sequence, at in enumerate(range(0, max(len(cells[0]), 1), _SEGMENT_CELLS), following):
            own = slice(at, at + _SEGMENT_CELLS)
            self._append(number, sequence, segment := block.segment((cells[0][own], cells[1][own])))
            _note_stored(block, segment)

    def _append(self, number: int, sequence: int, part: Segment | Tile) -> None:
        self._state[self._key(number, sequence)] = pack(part)
        self._segments.setdefault(number, []).append(sequence)

    def _drop_segments(self, number: int) -> None:
        for sequence in self._segments.pop(number):
            del self._state[self._key(number, sequence)]

    def _stored(self, number: int) -> Iterator[Segment | Tile]:
        for sequence in self._segments.get(number, ()):
            yield unpack(self._state[self._key(number, sequence)], _STORED)

    def _load(self, number: int) -> Block:
        block = Block(self.length, self.rows, self._dtype, self._lasting)
        for part in self._stored(number):
            block.take(part)
            _note_stored(block, part)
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
            for number in list(self._loaded)[: -self.least_loaded]:
                if self._used > self._cache_bytes and number not in self._unsaved:
                    self._unload(number)

    def _key(self, number: int, sequence: int) -> str:
        return f"{self._name}/{number:06}/{sequence:08}"


def by_block(positions: Ints, length: int) -> Iterator[tuple[int, Ints, Ints]]:
    """For positions that count on through the blocks: each block, their indices, their places."""
    numbers = positions // length
    if len(numbers) and (first := int(numbers.min())) == numbers.max():
        yield first, np.arange(len(numbers)), positions - first * length
        return
    order = np.argsort(numbers, kind="stable")
    edges = np.flatnonzero(np.diff(numbers[order])) + 1
    for part in np.split(order, edges) if len(order) else ():
        yield int(numbers[part[0]]), part, positions[part] % length


def _note_stored(block: Block, part: Segment | Tile) -> None:
    if isinstance(part, Tile):
        block.tile_cells += part.rows * part.seen.count(1)
    else:
        count = len(part.slots) // 2
        block.segment_cells += count
        block.tail = part.cells() if count < _SMALL_SEGMENT else None
