"""Find the rows of many households at once."""

import numpy as np
import pyarrow.compute as pc

from operators.core.arrays import Ints
from operators.intake.ids import Ids

# With so many places for each row, one row in 16 or fewer loses its place to another.
_PLACES_A_ROW = 8


class RowLookup:
    """Several times as fast as a dict. It misses a few households, and never gives a wrong row."""

    def __init__(self, households: list[str]) -> None:
        # No household has the empty id, so the last row stands for none.
        self._ids = Ids.of([*households, ""])
        bits = (_PLACES_A_ROW * len(self._ids)).bit_length()
        # The low bits of a hash have chosen the shard.
        self._shift = 32 - bits
        self._rows = np.full(2**bits, len(households), np.int32)
        self._rows[self._ids.hashes >> self._shift] = np.arange(len(self._ids))

    def __len__(self) -> int:
        return len(self._ids) - 1

    def rows(self, ids: Ids) -> Ints:
        """-1 for a household that it does not find."""
        rows = self._rows[ids.hashes >> self._shift].astype(np.int64)
        same = pc.equal(self._ids.texts.take(rows), ids.texts).to_numpy(zero_copy_only=False)
        return np.where(same, rows, -1)
