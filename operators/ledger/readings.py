"""A shard's readings: a matrix a day in memory, and a log of changed cells in the state.

The log makes the cost of a write follow the number of readings, whether they come an interval at a
time or a household's day at a time.
"""

from collections import OrderedDict, defaultdict
from typing import Any

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from operators.core.arrays import Bools, Ints
from operators.core.routing import State
from schemas.codec import pack, unpack

_SEGMENT_CELLS = 60_000
# A last segment smaller than this is extended, so that a trickle does not make countless keys.
_SMALL_SEGMENT = 1024


class _Segment(Struct):
    seen: bytes  # bool, for each slot of the day
    slots: bytes  # uint16
    row_steps: bytes  # int32, each row less the one before, which packs well
    wh: bytes  # int32
    ranks: bytes  # uint32

    def cells(self) -> tuple[Ints, Ints]:
        rows = np.frombuffer(self.row_steps, "<i4").cumsum(dtype=np.int64)
        return np.frombuffer(self.slots, "<u2").astype(np.int64), rows


class DayReadings:
    """Wh and rank by slot and row. Slots that were never seen take no memory."""

    def __init__(self, slots: int, rows: int) -> None:
        self.seen = np.zeros(slots, dtype=np.bool_)
        self.wh = np.zeros((slots, rows), dtype=np.int32)
        self.rank: NDArray[Any] = np.zeros((slots, rows), dtype=np.uint8)
        self.logged_cells = 0
        self.tail: tuple[Ints, Ints] | None = None

    @property
    def bytes_used(self) -> int:
        return int(self.seen.sum()) * self.wh.shape[1] * (4 + self.rank.itemsize)

    def make_room(self, rows: int, highest_rank: int = 0) -> None:
        held = self.wh.shape[1]
        if rows <= held and highest_rank < 256**self.rank.itemsize:
            return
        rank_type = np.promote_types(self.rank.dtype, np.min_scalar_type(highest_rank))
        shape = (len(self.seen), held if rows <= held else max(rows, held + held // 4))
        wh = np.zeros(shape, np.int32)
        rank = np.zeros(shape, rank_type)
        wh[self.seen, :held] = self.wh[self.seen]
        rank[self.seen, :held] = self.rank[self.seen]
        self.wh, self.rank = wh, rank


class DailyReadings:
    def __init__(self, state: State, keys: list[str], per_day: int, cache_bytes: int) -> None:
        self._state = state
        self.per_day = per_day
        self._cache_bytes = cache_bytes
        self._segments: dict[int, list[int]] = {}
        for key in keys:
            _, day, number = key.split("/")
            self._segments.setdefault(int(day), []).append(int(number))
        self._loaded: OrderedDict[int, DayReadings] = OrderedDict()
        self._unsaved: defaultdict[int, list[tuple[Ints, Ints]]] = defaultdict(list)
        # For each old day that is kept for some rows, which those are, so that it need not be read.
        self._kept_rows: dict[int, Ints] = {}
        self.rows = 0

    def __contains__(self, number: int) -> bool:
        return number in self._segments

    def numbers(self) -> list[int]:
        return sorted(self._segments)

    def get(self, number: int) -> DayReadings:
        if number not in self._loaded:
            self._evict()
            self._loaded[number] = self._load(number)
        self._loaded.move_to_end(number)
        day = self._loaded[number]
        day.make_room(self.rows)
        return day

    def see(self, number: int, slots: Ints) -> Ints:
        """Note that slots of a day are due. Returns those for which that is news."""
        day = self.get(number)
        new = slots[~day.seen[slots]]
        if len(new):
            day.seen[new] = True
            self._segments.setdefault(number, [])
            self._unsaved[number].append((new[:0], new[:0]))
        return new

    def write(self, number: int, slots: Ints, rows: Ints, wh: Ints, ranks: Ints) -> bool:
        """Store readings that outrank or follow the ones held. Returns whether any was new."""
        day = self.get(number)
        day.make_room(self.rows, int(ranks.max()))
        cells = slots * self.rows + rows
        order = np.lexsort((ranks, cells))
        best = order[np.append(np.diff(cells[order]) != 0, True)]
        slots = slots[best]
        rows = rows[best]
        wh = wh[best]
        ranks = ranks[best]
        held = day.rank[slots, rows]
        new = (ranks > held) | ((ranks == held) & (wh != day.wh[slots, rows]))
        if not new.any():
            return False
        slots = slots[new]
        rows = rows[new]
        day.wh[slots, rows] = wh[new]
        day.rank[slots, rows] = ranks[new]
        self._unsaved[number].append((slots, rows))
        return True

    def save(self) -> None:
        for number, changes in self._unsaved.items():
            day = self._loaded[number]
            self._kept_rows.pop(number, None)
            segments = self._segments[number]
            stale: list[int] = []
            following = segments[-1] + 1 if segments else 0
            if day.logged_cells > 2 * self.rows * self.per_day:
                # Mostly corrections: write the day afresh.
                slots, rows = np.nonzero(day.rank)
                stale = list(segments)
                segments[:] = []
                day.logged_cells = 0
            else:
                size = sum(len(change[0]) for change in changes)
                # The tail is overwritten, so all of its cells must land in that one write.
                if day.tail is not None and size <= _SEGMENT_CELLS - _SMALL_SEGMENT:
                    changes.append(day.tail)
                    day.logged_cells -= len(day.tail[0])
                    following = segments.pop()
                cells = np.concatenate([slot * self.rows + row for slot, row in changes])
                slots, rows = np.divmod(np.sort(cells), max(self.rows, 1))
            self._log(number, day, slots, rows, following)
            for old in stale:
                del self._state[_key(number, old)]
        self._unsaved.clear()
        self._evict()

    def keep_only(self, number: int, needed: Bools) -> bool:
        """Drop the other rows' readings of a saved day. Returns whether there were any."""
        if number in self._kept_rows and needed[self._kept_rows[number]].all():
            return False
        day = self.get(number)
        slots, rows = np.nonzero(day.rank[:, : self.rows])
        kept = needed[rows]
        del self._loaded[number]
        changed = not (kept.any() and kept.all())
        if changed:
            for segment in self._segments.pop(number):
                del self._state[_key(number, segment)]
            self._kept_rows.pop(number, None)
        if kept.any():
            self._kept_rows[number] = np.unique(rows[kept])
            if changed:
                self._log(number, day, slots[kept], rows[kept], 0)
        return changed

    def _log(self, number: int, day: DayReadings, slots: Ints, rows: Ints, following: int) -> None:
        """Write these cells as the day's segments from `following` on."""
        for sequence, at in enumerate(range(0, max(len(slots), 1), _SEGMENT_CELLS), following):
            part = slots[at : at + _SEGMENT_CELLS], rows[at : at + _SEGMENT_CELLS]
            self._state[_key(number, sequence)] = pack(_segment(day, *part))
            self._logged(day, *part)
            self._segments.setdefault(number, []).append(sequence)

    def _load(self, number: int) -> DayReadings:
        day = DayReadings(self.per_day, self.rows)
        for sequence in self._segments.get(number, ()):
            segment = unpack(self._state[_key(number, sequence)], _Segment)
            slots, rows = segment.cells()
            ranks = np.frombuffer(segment.ranks, "<u4")
            day.make_room(self.rows, int(ranks.max(initial=0)))
            day.seen |= np.frombuffer(segment.seen, np.bool_)
            day.wh[slots, rows] = np.frombuffer(segment.wh, "<i4")
            day.rank[slots, rows] = ranks
            self._logged(day, slots, rows)
        return day

    @staticmethod
    def _logged(day: DayReadings, slots: Ints, rows: Ints) -> None:
        day.logged_cells += len(slots)
        day.tail = (slots.copy(), rows.copy()) if len(slots) < _SMALL_SEGMENT else None

    def _evict(self) -> None:
        """Forget the days used longest ago, but never the ten that summing one day needs."""
        spare = [number for number in list(self._loaded)[:-10] if number not in self._unsaved]
        used = sum(day.bytes_used for day in self._loaded.values()) if spare else 0
        for number in spare:
            if used <= self._cache_bytes:
                break
            used -= self._loaded.pop(number).bytes_used


def _key(day: int, segment: int) -> str:
    return f"readings/{day:06}/{segment:08}"


def _segment(day: DayReadings, slots: Ints, rows: Ints) -> _Segment:
    return _Segment(
        day.seen.tobytes(),
        slots.astype("<u2").tobytes(),
        np.diff(rows, prepend=0).astype("<i4").tobytes(),
        day.wh[slots, rows].astype("<i4").tobytes(),
        day.rank[slots, rows].astype("<u4").tobytes(),
    )
