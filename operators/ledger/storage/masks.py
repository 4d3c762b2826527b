"""A choice of a shard's rows, stored as a bit for each."""

import numpy as np

from operators.core.arrays import Bools
from schemas.codec import pack, unpack


def pack_mask(chosen: Bools) -> bytes:
    return pack(np.packbits(chosen).tobytes())


def unpack_mask(stored: bytes | None, rows: int) -> Bools:
    """Rows that were added since it was stored are not chosen.

    >>> unpack_mask(pack_mask(np.array([False, True])), 3).tolist()
    [False, True, False]
    >>> bool(unpack_mask(pack_mask(np.zeros(0, bool)), 500).any())
    False
    """
    # Of no bytes at all, NumPy does not pad with zeros.
    bits = (unpack(stored, bytes) if stored else b"") or b"\0"
    return np.unpackbits(np.frombuffer(bits, np.uint8), count=rows).view(np.bool_)
