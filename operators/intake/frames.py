"""The frames that carry readings and samples to the ledger's shards."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np

from operators.core.arrays import Bools, Ints, renumbered
from operators.core.grid import Grid
from operators.core.routing import Routed
from operators.intake.columns import ReadingColumns, SampleColumns
from operators.intake.ids import id_at
from schemas.inputs import Reading, Sample
from schemas.internal import Frame, SampleFrame, SpanFrame
from schemas.outputs import Source

AnyFrame = Frame | SpanFrame | SampleFrame

MILLI = 1000
# No entry of any frame takes more than this, besides its household's id.
_ENTRY_BYTES = 48


def rank_of(revision: Ints, measured: Bools) -> Ints:
    """Orders readings of one interval. Zero means none, and even means measured."""
    return 2 * revision + 1 + measured


def revision_of(rank: Any) -> Any:
    return (rank - 1) // 2


def is_measured(rank: Any) -> Any:
    return (rank > 0) & (rank % 2 == 0)


def column(data: bytes, dtype: str = "<i4") -> Ints:
    return np.frombuffer(data, dtype).astype(np.int64)


@dataclass(frozen=True)
class Framer:
    """Makes the frames of one batch: of each kind, at least one for every shard that must know."""

    columns: ReadingColumns | SampleColumns
    source: Source
    stamp: float
    shards: int
    most_bytes: int

    def frames(
        self,
        kind: Callable[..., AnyFrame],
        chosen: Bools,
        seen: Ints,
        **fields: tuple[Any, str],
    ) -> Iterator[Routed]:
        """`fields` are further columns with their types. Every shard learns the slots `seen`."""
        if not chosen.any():
            return
        columns = self.columns
        ids = columns.households
        shard_by_row = (ids.hashes % self.shards)[columns.codes]
        step = self.most_bytes // (_ENTRY_BYTES + ids.longest())
        for shard in range(self.shards):
            own = np.flatnonzero(chosen & (shard_by_row == shard))
            for at in range(0, max(len(own), bool(len(seen))), step):
                part = own[at : at + step]
                used, codes = renumbered(columns.codes[part], len(ids))
                frame = kind(
                    stamp=self.stamp,
                    source=self.source,
                    households=ids[used].packed(),
                    codes=codes.astype("<i4").tobytes(),
                    places=columns.places[part].astype("<i8").tobytes(),
                    seen=b"" if at else seen.astype("<i4").tobytes(),
                    **{
                        name: values[..., part].astype(dtype).tobytes()
                        for name, (values, dtype) in fields.items()
                    },
                )
                yield Routed("ledger", shard, frame)


def original(frame: AnyFrame, at: int, grid: Grid) -> Reading | Sample:
    """One entry of a frame, as the message that it came from."""

    def entry(data: bytes, dtype: str = "<i4", line: int = 0) -> int:
        return int(np.frombuffer(data, dtype)[line * len(frame.places) // 8 + at])

    household = id_at(frame.households, entry(frame.codes))
    if isinstance(frame, SampleFrame):
        time = grid.start(0) + timedelta(milliseconds=entry(frame.times, "<i8"))
        first = entry(frame.values, "<i8") / MILLI**2
        if frame.power:
            return Sample(household, time, kw=first)
        return Sample(household, time, first, entry(frame.values, "<i8", 1) / MILLI**2 or None)
    if isinstance(frame, SpanFrame):
        start, minutes = (
            grid.start(0) + timedelta(minutes=entry(frame.starts)),
            entry(frame.minutes),
        )
    else:
        start, minutes = grid.start(entry(frame.slots)), None
    rank = entry(frame.ranks, "<u4")
    return Reading(
        household=household,
        start=start,
        kwh=entry(frame.wh) / MILLI,
        minutes=minutes,
        quality=None if is_measured(rank) else "estimated",
        revision=revision_of(rank) or None,
    )
