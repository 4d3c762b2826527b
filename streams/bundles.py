"""Internal messages travel in bundles, since Faust is slow for each record."""

from collections.abc import Iterable, Iterator
from typing import Any

import msgspec

from operators.core.routing import StageName
from schemas.codec import StoredFormError, pack, unpack
from schemas.internal import DeviceMessage, LedgerMessage, Message, PoolMessage

_BUNDLE_BYTES = 900_000
_DECODERS: dict[StageName, msgspec.msgpack.Decoder[Any]] = {
    "ledger": msgspec.msgpack.Decoder(LedgerMessage),
    "pools": msgspec.msgpack.Decoder(PoolMessage),
    "devices": msgspec.msgpack.Decoder(DeviceMessage),
}


def bundled(messages: Iterable[Message]) -> Iterator[bytes]:
    bundle: list[msgspec.Raw] = []
    size = 0
    for encoded in map(msgspec.msgpack.encode, messages):
        if bundle and size + len(encoded) > _BUNDLE_BYTES:
            yield pack(bundle)
            bundle = []
            size = 0
        bundle.append(msgspec.Raw(encoded))
        size += len(encoded)
    yield pack(bundle)


def unbundled(record: bytes) -> list[bytes]:
    """Still encoded, so that one that cannot be read can be told from the rest."""
    return [bytes(one) for one in unpack(record, list[msgspec.Raw])]


def decoded(stage: StageName, encoded: bytes) -> Message:
    try:
        message: Message = _DECODERS[stage].decode(encoded)
    except (ValueError, OverflowError) as error:
        raise StoredFormError(f"the message cannot be read: {error}") from None
    return message
