"""Meter values as files hold them, before they are net energies on the pool's grid."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from datetime import UTC, datetime
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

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
    value: Array  # kWh, or kW where `power`, as the meter counts it
    sign: Array  # -1 for an export channel
    channel: Array  # tells apart the values of one household and interval
    part: Array  # an interval needs one channel of each part: tariffs take turns, directions do not
    minutes: Array  # zero where not stated
    revision: Array
    measured: Array
    power: Array
    ends: Array  # whether `seconds` closes the interval

    @classmethod
    def of(cls, file: str, households: list[str], **columns: Any) -> "Rows":
        usual = {"file": 0, "sign": 1, "channel": 0, "part": 0, "minutes": 0, "revision": 0}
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
                code=_renumbered(rows.households, households)[rows.code],
                file=_renumbered(rows.files, files)[rows.file],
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

    def text(self, row: int) -> bytes:
        """A value as JSON, for a rejection that comes after the file's own text is gone."""
        start = datetime.fromtimestamp(min(max(self.seconds[row], -1e10), 2e11), UTC)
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


def changes(*keys: Array) -> Bools:
    """Where a run of equal keys begins."""
    begins = np.zeros(len(keys[0]), np.bool_)
    begins[:1] = True
    for key in keys:
        if key.strides != (0,):
            begins[1:] |= key[1:] != key[:-1]
    return begins


def _renumbered(names: list[str], index: dict[str, int]) -> Array:
    return np.array([index.setdefault(name, len(index)) for name in names], np.int32)
