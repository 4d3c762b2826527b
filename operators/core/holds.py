"""A pool whose work has failed in a way that nobody foresaw, and when to try it again."""

from dataclasses import dataclass
from hashlib import sha256

_FIRST_WAIT_SECONDS = 1.0
# A new try can cost as much as a restart of the pool, and the other pools wait for that.
_LONGEST_WAIT_SECONDS = 300.0


@dataclass(frozen=True)
class Hold:
    """`record` is the id of the message that could not be taken, if one is the cause."""

    error: Exception
    retry_at: float  # a stamp
    wait_seconds: float
    record: str | None = None

    @classmethod
    def after(
        cls, earlier: "Hold | None", error: Exception, stamp: float, record: str | None = None
    ) -> "Hold":
        wait = _FIRST_WAIT_SECONDS
        if earlier is not None:
            wait = min(2 * earlier.wait_seconds, _LONGEST_WAIT_SECONDS)
        return cls(error, stamp + wait, wait, record)

    def __str__(self) -> str:
        if self.record is None:
            return repr(self.error)
        return f"{self.error!r}, from the record {self.record}. {way_past(self.record)}"


def record_id(encoded: bytes) -> str:
    """What the setting `skip_records` knows an internal message by."""
    return sha256(encoded).hexdigest()[:12]


def way_past(record: str) -> str:
    return f'To go on without it, set skip_records = ["{record}"]'
