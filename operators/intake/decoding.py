"""From the bytes of a message to its record, or to a rejection."""

import re
from collections.abc import Sequence
from itertools import accumulate
from operator import methodcaller
from typing import Any

import msgspec

from operators.intake import openadr
from operators.intake.rejections import rejection
from schemas import limits
from schemas.inputs import INPUTS, Input
from schemas.openadr import Notification
from schemas.outputs import Rejection, Source

_DECODERS = {kind: msgspec.json.Decoder(message) for kind, message in INPUTS.items()}
_STRING_OR_BRACKET = re.compile(rb'"(?:[^"\\]|\\.)*+"?|[\[\]{}]', re.DOTALL)
_BEGINS_OBJECT = methodcaller("startswith", b"{")
_SCHEMA_ID_BYTES = 5
_DEPTH = {b"[": 1, b"{": 1, b"]": -1, b"}": -1}


def decode(kind: str, raw: bytes, source: Source) -> Input | Notification | Rejection:
    if not raw:
        reason = "the message is empty. A tombstone deletes nothing: send a correction instead"
        return rejection("unreadable", reason, source, raw)
    most = limits.MAX_ACTIVATION_BYTES if kind == "activations" else limits.MAX_MESSAGE_BYTES
    if len(raw) > most:
        reason = f"the message has {len(raw)} bytes, and {kind} may have {most}"
        return rejection("too_large", reason, source, raw)
    text = without_schema_id(raw)
    if _too_deep(text):
        reason = f"the message nests deeper than {limits.MAX_NESTING} levels"
        return rejection("too_large", reason, source, raw)
    try:
        if kind == "activations" and openadr.is_event(text):
            return openadr.notification(text)
        return _DECODERS[kind].decode(text)
    except (msgspec.ValidationError, OverflowError) as error:
        return rejection("invalid", str(error), source, raw)
    except ValueError as error:
        hint = "" if text is raw else ". Behind a schema registry's prefix only JSON is read"
        return rejection("unreadable", f"{error}{hint}", source, raw)


def without_schema_id(raw: bytes) -> bytes:
    """A schema registry's serialiser puts a zero and the id of the schema before the message."""
    return raw[_SCHEMA_ID_BYTES:] if raw.startswith(b"\0") and len(raw) > _SCHEMA_ID_BYTES else raw


def decode_plain(kind: str, raws: Sequence[bytes]) -> list[Any]:
    """The fast way through a batch. None stands for a message that `decode` must look at."""
    joined = b"".join(raws)
    longest = max(map(len, raws), default=0)
    # With one brace at the start of each, and no other bracket, none can nest.
    flat = joined.count(b"{") == len(raws) and b"[" not in joined
    if longest > limits.MAX_MESSAGE_BYTES or not flat or not all(map(_BEGINS_OBJECT, raws)):
        raws = [without_schema_id(raw) if _is_small(raw) else b"" for raw in raws]
    records: list[Any] = []
    decoded = map(_DECODERS[kind].decode, raws)
    while len(records) < len(raws):
        try:
            # What came before an error is kept, and the next try goes on behind it.
            records.extend(decoded)
        except (ValueError, OverflowError):
            records.append(None)
    return records


def _is_small(raw: bytes) -> bool:
    return len(raw) <= limits.MAX_MESSAGE_BYTES and not _too_deep(raw)


def _too_deep(raw: bytes) -> bool:
    if raw.count(b"[") + raw.count(b"{") <= limits.MAX_NESTING:
        return False
    steps = (_DEPTH.get(token[0], 0) for token in _STRING_OR_BRACKET.finditer(raw))
    return any(depth > limits.MAX_NESTING for depth in accumulate(steps))
