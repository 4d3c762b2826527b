"""From the bytes of a message to its record, or to a rejection."""

import re
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import msgspec

from operators.intake import openadr
from operators.intake.rejections import rejection
from schemas import limits
from schemas.inputs import INPUTS, Input
from schemas.outputs import Rejection, Source

_DECODERS = {kind: msgspec.json.Decoder(message) for kind, message in INPUTS.items()}
_STRING_OR_BRACKET = re.compile(rb'"(?:[^"\\]|\\.)*+"?|[\[\]{}]', re.DOTALL)
_DEPTH = {b"[": 1, b"{": 1, b"]": -1, b"}": -1}


def decode(kind: str, raw: bytes, source: Source) -> Sequence[Input] | Rejection:
    """One record, except that an OpenADR event can hold several activations."""
    most = limits.MAX_ACTIVATION_BYTES if kind == "activations" else limits.MAX_MESSAGE_BYTES
    if len(raw) > most:
        reason = f"the message has {len(raw)} bytes, and {kind} may have {most}"
        return rejection("too_large", reason, source, raw)
    if _too_deep(raw):
        reason = f"the message nests deeper than {limits.MAX_NESTING} levels"
        return rejection("too_large", reason, source, raw)
    try:
        if kind == "activations" and openadr.is_event(raw):
            return openadr.activations(raw)
        return [_DECODERS[kind].decode(raw)]
    except (msgspec.ValidationError, OverflowError) as error:
        return rejection("invalid", str(error), source, raw)
    except ValueError as error:
        return rejection("unreadable", str(error), source, raw)


def decode_plain_readings(raws: Sequence[bytes]) -> list[Any] | None:
    """The fast way through a batch of small, flat, valid readings. None if it is not one."""
    joined = b"".join(raws)
    flat = b"[" not in joined and joined.count(b"{") == len(raws)
    if not flat or max(map(len, raws), default=0) > limits.MAX_MESSAGE_BYTES:
        return None
    try:
        return list(map(_DECODERS["readings"].decode, raws))
    except (ValueError, OverflowError):
        return None


def _too_deep(raw: bytes) -> bool:
    if raw.count(b"[") + raw.count(b"{") <= limits.MAX_NESTING:
        return False
    steps = (_DEPTH.get(token[0], 0) for token in _STRING_OR_BRACKET.finditer(raw))
    return any(depth > limits.MAX_NESTING for depth in accumulate(steps))
