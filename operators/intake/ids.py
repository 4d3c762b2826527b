"""A column of household ids, with no Python object for each."""

from collections.abc import Sequence
from dataclasses import dataclass
from zlib import crc32

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from operators.core.arrays import Ints
from schemas.internal import PackedIds


@dataclass(frozen=True)
class Ids:
    """`hashes` are those that `shard_of` goes by."""

    texts: pa.StringArray
    hashes: NDArray[np.uint32]

    @classmethod
    def of(cls, ids: Sequence[str] | pa.StringArray | PackedIds) -> "Ids":
        if isinstance(ids, PackedIds):
            hashes = np.frombuffer(ids.hashes, "<u4")
            buffers = pa.py_buffer(ids.offsets), pa.py_buffer(ids.text)
            texts = pa.StringArray.from_buffers(len(hashes), *buffers)
            texts.validate(full=True)
            return cls(texts, hashes)
        texts = ids if isinstance(ids, pa.Array) else pa.array(ids, pa.string())
        encoded = texts.view(pa.binary()).to_numpy(zero_copy_only=False)
        return cls(texts, np.fromiter(map(crc32, encoded), np.uint32, len(encoded)))

    def __len__(self) -> int:
        return len(self.hashes)

    def __getitem__(self, chosen: Ints) -> "Ids":
        return Ids(self.texts.take(chosen), self.hashes[chosen])

    def __add__(self, other: "Ids") -> "Ids":
        texts = pa.concat_arrays([self.texts, other.texts])
        return Ids(texts, np.concatenate([self.hashes, other.hashes]))

    def names(self) -> list[str]:
        return list(self.texts.to_numpy(zero_copy_only=False))

    def longest(self) -> int:
        """In bytes."""
        return int(np.diff(self._offsets()).max(initial=0))

    def packed(self) -> PackedIds:
        offsets = self._offsets()
        text = self.texts.buffers()[2][offsets[0] : offsets[-1]].to_pybytes()
        return PackedIds(text, (offsets - offsets[0]).tobytes(), self.hashes.tobytes())

    def _offsets(self) -> NDArray[np.int32]:
        return np.frombuffer(self.texts.buffers()[1], "<i4", len(self) + 1, 4 * self.texts.offset)


def id_at(ids: Sequence[str] | PackedIds, at: int) -> str:
    """One id of a frame, without unpacking the rest."""
    if not isinstance(ids, PackedIds):
        return ids[at]
    first, stop = np.frombuffer(ids.offsets, "<i4", 2, 4 * at).tolist()
    return ids.text[first:stop].decode()
