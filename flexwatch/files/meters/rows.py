"""Meter values as files hold them, before they are net energies on the pool's grid."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from flexwatch.files.sheet import numbered
from flexwatch.files.times import nearest_time
from operators.core.arrays import Bools
from operators.intake.rejections import rejection
from schemas.outputs import Rejection, RejectionCode, Source

Array = NDArray[Any]


@dataclass(frozen=True)
class Rows:
    """Columns with an entry for each value. A constant one is broadcast, and takes no room."""

    households: list[str]
    files: list[str]
    code: Array  # into `households`
    file: Array  # into `files`
    line: Array
    seconds: Array
    value: Array  # kWh, or kW where `power`, as the meter counts it; NaN if known to be missing
    sign: Array  # -1 for an export channel
    channel: Array  # tells apart the values of one household and interval
    minutes: Array  # zero where not stated
    revision: Array
    measured: Array
    power: Array
    ends: Array  # whether `seconds` closes the interval

    @classmethod
    def of(cls, file: str, households: list[str], **columns: Any) -> "Rows":
        usual = {"file": 0, "sign": 1, "channel": 0, "minutes": 0, "revision": 0}
        given = usual | {"measured": True, "power": False, "ends": False} | columns
        size = len(columns["seconds"])
        return cls(households, [file], **{n: np.broadcast_to(v, size) for n, v in given.items()})

    @classmethod
    def joined(cls, several: Sequence["Rows"]) -> "Rows":
        if len(several) == 1:
            return several[0]
        households: dict[str, int] = {}
        files: dict[str, int] = {}
        parts = [
            replace(
                rows,
                code=numbered(rows.households, households)[rows.code],
                file=numbered(rows.files, files)[rows.file],
            )
            for rows in several
        ]
        columns = {name: np.concatenate([getattr(one, name) for one in parts]) for name in _COLUMNS}
        return cls(list(households), list(files), **columns)

    def __len__(self) -> int:
        return len(self.seconds)

    def __getitem__(self, chosen: Array | slice) -> "Rows":
        size = len(self.seconds[chosen])

        def cut(column: Array) -> Array:
            constant = size and column.strides == (0,)
            return np.broadcast_to(column[0], size) if constant else column[chosen]

        return Rows(self.households, self.files, *(cut(getattr(self, n)) for n in _COLUMNS))

    def signed(self) -> "Rows":
        """Export counts against import, whether a file writes it as positive or negative."""
        return replace(self, value=np.where(self.sign < 0, -np.abs(self.value), self.value))

    def as_channel(self, sign: int) -> "Rows":
        """All of them as the one channel of a direction."""
        signs, channel = (np.broadcast_to(one, len(self)) for one in (sign, main_channel(sign)))
        return replace(self, sign=signs, channel=channel)

    def file_numbers(self, names: Iterable[str]) -> list[int]:
        return [self.files.index(name) for name in names if name in self.files]

    def text(self, row: int) -> bytes:
        """A value as JSON, for a rejection that comes after the file's own text is gone."""
        start = nearest_time(self.seconds[row])
        household = self.households[self.code[row]]
        kwh = float(self.value[row])
        return msgspec.json.encode({"household": household, "start": start, "kwh": kwh})

    def rejected(self, chosen: Bools, code: RejectionCode, reason: str) -> list[Rejection]:
        return [
            rejection(code, reason, self.source(row), self.text(row))
            for row in np.flatnonzero(chosen).tolist()
        ]

    def source(self, row: int) -> Source:
        return Source(file=self.files[self.file[row]], line=int(self.line[row]))


_COLUMNS = [one.name for one in fields(Rows)][2:]


def main_channel(sign: int) -> int:
    """The number of a direction's channel where it has only one."""
    return int(sign < 0)


@dataclass(frozen=True)
class Conflicts:
    """Pairs of rows of one household, channel, time and rank, whose values differ."""

    earlier: Array
    later: Array

    @classmethod
    def none(cls) -> "Conflicts":
        return cls(np.zeros(0, np.int64), np.zeros(0, np.int64))

    @classmethod
    def among(cls, rows: Rows) -> "Conflicts":
        earlier, later = repeats(rows)
        differing = np.abs(rows.value[earlier] - rows.value[later]) > 1e-9
        return cls(earlier[differing], later[differing])

    def of(self, origins: Array) -> "Conflicts":
        return Conflicts(origins[self.earlier], origins[self.later])


def repeats(rows: Rows) -> tuple[Array, Array]:
    """The earlier and the later of each two rows that compete for one reading."""
    keys = rows.measured, rows.revision, rows.minutes, rows.seconds, rows.channel, rows.code
    varying = [key for key in keys if key.strides != (0,)] or [rows.seconds]
    order = np.lexsort(varying)
    later = np.flatnonzero(~changes(*(key[order] for key in varying)))
    return order[later - 1], order[later]


def standing(rows: Rows) -> Rows:
    """In order of series and time, with only the standing value of each."""
    ranks = rows.measured, rows.revision, ~np.isnan(rows.value)
    rows = rows[np.lexsort((*ranks, rows.seconds, rows.channel, rows.code))]
    return rows[np.roll(changes(rows.code, rows.channel, rows.seconds), -1)]


def changes(*keys: Array) -> Bools:
    """Where a run of equal keys begins."""
    begins = np.zeros(len(keys[0]), np.bool_)
    begins[:1] = True
    for key in keys:
        if key.strides != (0,):
            begins[1:] |= key[1:] != key[:-1]
    return begins


def household_and_time(code: Array, time: Array) -> Array:
    """One integer for each pair. 36 bits hold the seconds of 2,000 years."""
    return code.astype(np.int64) * 2**36 + time
