"""Lengths of time, and the sign of a direction."""

from typing import Literal

HOUR_SECONDS = 3600
DAY_SECONDS = 24 * HOUR_SECONDS
DAY_MINUTES = 1440

Direction = Literal["reduce", "increase"]


def sign_of(direction: Direction) -> int:
    """What turns a fall in load into a change in the requested direction.

    >>> sign_of("reduce"), sign_of("increase")
    (1, -1)
    """
    return 1 if direction == "reduce" else -1
