"""The binary form of table values and internal messages.

A version byte, the length and the CRC-32 of the msgpack, and then that msgpack: in zstd, unless it
is short.
"""

from functools import cache
from struct import Struct
from typing import Any, TypeVar
from zlib import crc32

import cramjam
import msgspec

# Each format has added keys, messages and fields, so earlier values are read as they are. Format 3
# has the devices in a stage of their own.
VERSION = 3
MAX_UNPACKED_BYTES = 256 * 2**20
_HEADER = Struct("<BII")
# No msgpack begins so: the first of these bytes is a whole value, the number 40.
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"

T = TypeVar("T")


class StoredFormError(Exception):
    """Stored or internal data is damaged, or was written by a later release."""


def pack(value: object, short_bytes: int = 100) -> bytes:
    """zstd gains next to nothing on a value of the default's size, and takes 15 µs to set up."""
    plain = msgspec.msgpack.encode(value)
    header = _HEADER.pack(VERSION, len(plain), crc32(plain))
    if len(plain) <= short_bytes:
        return header + plain
    return header + bytes(cramjam.zstd.compress(plain, level=1))


def unpack(data: bytes, kind: type[T]) -> T:
    if len(data) < _HEADER.size:
        raise StoredFormError("stored data is cut short")
    if not 1 <= data[0] <= VERSION:
        raise StoredFormError(
            f"stored data has format {data[0]}, and this release reads 1 to {VERSION}"
        )
    _, size, checksum = _HEADER.unpack_from(data)
    if size > MAX_UNPACKED_BYTES:
        raise StoredFormError(f"stored data claims {size} bytes, beyond any that is written")
    plain: bytes | bytearray = data[_HEADER.size :]
    try:
        if plain.startswith(_ZSTD_MAGIC):
            packed, plain = plain, bytearray(size)
            cramjam.zstd.decompress_into(packed, plain)
        if len(plain) != size or crc32(plain) != checksum:
            raise ValueError("its checksum is wrong")
        value: T = _decoder(kind).decode(plain)  # type: ignore[arg-type]
    except (cramjam.DecompressionError, ValueError, OverflowError, RecursionError) as error:
        raise StoredFormError(f"stored data is damaged: {error}") from error
    return value


@cache
def _decoder(kind: Any) -> msgspec.msgpack.Decoder[Any]:
    return msgspec.msgpack.Decoder(kind)
