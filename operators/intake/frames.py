"""Readings as columns, and as the frames that carry them to the ledger's shards."""

from collections.abc import Sequence
from dataclasses import dataclass
from zlib import crc32

import numpy as np

from operators.core.arrays import Bools, Floats, Ints
from operators.core.routing import Routed
from schemas.inputs import Reading
from schemas.internal import Frame
from schemas.outputs import Source


@dataclass(frozen=True)
class ReadingColumns:
    """Valid readings, in columns. `places` are their offsets or lines in the source."""

    households: Sequence[str]
    codes: Ints  # into `households`
    seconds: Floats  # since 1970
    kwh: Floats
    minutes: Ints  # zero where not stated
    revision: Ints
    measured: Bools
    places: Ints

    @classmethod
    def of(cls, readings: Sequence[Reading], places: Sequence[int]) -> "ReadingColumns":
        index: dict[str, int] = {}
        codes = [index.setdefault(reading.household, len(index)) for reading in readings]
        return cls(
            list(index),
            np.array(codes, np.int64),
            np.array([reading.start.timestamp() for reading in readings], np.float64),
            np.array([reading.kwh for reading in readings], np.float64),
            np.array([reading.minutes or 0 for reading in readings], np.int64),
            np.array([reading.revision or 0 for reading in readings], np.int64),
            np.array([reading.quality != "estimated" for reading in readings], np.bool_),
            np.array(places, np.int64),
        )


def rank_of(revision: Ints, measured: Bools) -> Ints:
    """Orders readings of one interval. Zero means none, and even means measured."""
    return 2 * revision + 1 + measured


def frames(
    columns: ReadingColumns,
    slots: Ints,
    usable: Bools,
    source: Source,
    now: float,
    shards: int,
    most_bytes: int,
) -> list[Routed]:
    """At least one for each shard, so that every shard learns which slots were seen."""
    names = list(map(str.encode, columns.households))
    # The same as `shard_of`, without a Python call for each reading.
    shard_by_row = (np.fromiter(map(crc32, names), np.int64) % shards)[columns.codes]
    step = most_bytes // (32 + max(map(len, names)))
    seen = np.unique(slots[usable]).astype("<i4").tobytes()
    wh = np.rint(columns.kwh * 1000)
    ranks = rank_of(columns.revision, columns.measured)
    made = []
    for shard in range(shards):
        own = np.flatnonzero(usable & (shard_by_row == shard))
        for at in range(0, max(len(own), 1), step):
            part = own[at : at + step]
            used, codes = np.unique(columns.codes[part], return_inverse=True)
            frame = Frame(
                stamp=now,
                source=source,
                households=list(map(columns.households.__getitem__, used.tolist())),
                codes=codes.astype("<i4").tobytes(),
                slots=slots[part].astype("<i4").tobytes(),
                wh=wh[part].astype("<i4").tobytes(),
                ranks=ranks[part].astype("<u4").tobytes(),
                places=columns.places[part].astype("<i8").tobytes(),
                seen=b"" if at else seen,
            )
            made.append(Routed("ledger", shard, frame))
    return made
