"""Lengths of time, a time as text, and the sign of a direction."""

from datetime import UTC, datetime
from typing import Literal

HOUR_SECONDS = 3600
DAY_SECONDS = 24 * HOUR_SECONDS
DAY_MINUTES = 1440

Direction = Literal["reduce", "increase"]


def utc_text(time: datetime) -> str:
    """To the second.

    >>> utc_text(datetime.fromisoformat("2026-01-05T18:00+01:00"))
    '2026-01-05T17:00:00Z'
    """
    return f"{time.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}"


def sign_of(direction: Direction) -> int:
    """What turns a fall in load into a change in the requested direction.

    >>> sign_of("reduce"), sign_of("increase")
    (1, -1)
    """
    return 1 if direction == "reduce" else -1
