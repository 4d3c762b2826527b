"""The binary form of table values and internal messages: a version byte, then zstd of msgpack."""

from functools import cache
from typing import Any, TypeVar

import cramjam
import msgspec

VERSION = 1
MAX_UNPACKED_BYTES = 256 * 2**20
_HEADER_BYTES = 5

T = TypeVar("T")


class StoredFormError(Exception):
    """Stored or internal data is damaged, or was written by a later release."""


def pack(value: object) -> bytes:
    plain = msgspec.msgpack.encode(value)
    header = bytes([VERSION]) + len(plain).to_bytes(_HEADER_BYTES - 1, "little")
    return header + bytes(cramjam.zstd.compress(plain, level=1))


def unpack(data: bytes, kind: type[T]) -> T:
    if len(data) < _HEADER_BYTES:
        raise StoredFormError("stored data is cut short")
    if data[0] != VERSION:
        raise StoredFormError(
            f"stored data has format {data[0]}, and this release reads format {VERSION}"
        )
    size = int.from_bytes(data[1:_HEADER_BYTES], "little")
    if size > MAX_UNPACKED_BYTES:
        raise StoredFormError(f"stored data claims {size} bytes, beyond any that is written")
    plain = bytearray(size)
    try:
        cramjam.zstd.decompress_into(data[_HEADER_BYTES:], plain)
        value: T = _decoder(kind).decode(plain)  # type: ignore[arg-type]
    except (cramjam.DecompressionError, ValueError, OverflowError, RecursionError) as error:
        raise StoredFormError(f"stored data is damaged: {error}") from error
    return value


@cache
def _decoder(kind: Any) -> msgspec.msgpack.Decoder[Any]:
    return msgspec.msgpack.Decoder(kind)
