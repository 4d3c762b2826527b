"""Records for the `rejected` topic."""

import msgspec

from schemas.inputs import Input
from schemas.outputs import Rejection, RejectionCode, Source

_MOST_BYTES = 256 * 1024


def rejection(
    code: RejectionCode, reason: str, source: Source, original: bytes | Input
) -> Rejection:
    """Past intake only the decoded input is left, so that is encoded again as the original."""
    whole = original if isinstance(original, bytes) else msgspec.json.encode(original)
    kept = whole[:_MOST_BYTES]
    text = kept.decode(errors="replace")
    return Rejection(
        code=code,
        reason=reason[:1000],
        source=source,
        original=text,
        original_base64=None if text.encode() == kept else kept,
        truncated=len(kept) < len(whole),
    )


def located(source: Source, place: int) -> Source:
    """`source`, narrowed to one offset of a partition or one line of a file."""
    if source.topic is not None:
        return msgspec.structs.replace(source, offset=place)
    return msgspec.structs.replace(source, line=place)
