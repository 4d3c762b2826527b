"""The limits on input, and the constrained field types that enforce them."""

from datetime import UTC, datetime, timedelta
from typing import Annotated

from msgspec import Meta

from schemas.units import DAY_MINUTES

MAX_MESSAGE_BYTES = 4096
MAX_ACTIVATION_BYTES = 900_000
# Kafka takes a megabyte by default, and a batch needs some of that for itself.
MAX_OUTPUT_BYTES = 990_000
# Of an internal message or a stored value. Their topics are set to take a little more.
MAX_INTERNAL_BYTES = 8_000_000
MAX_NESTING = 16
MAX_ID_LENGTH = 128
MAX_NAMED_HOUSEHOLDS = 20_000
MAX_MEMBERSHIPS = 64
# Of an OpenADR event in one activation, whose every verification lists them.
MAX_EVENT_INTERVALS = 1000
MAX_KWH = 100_000
MAX_KW = 1e9
MAX_REVISION = 2**31 - 2
MAX_DURATION = timedelta(hours=72)
MAX_BOUNDS_DURATION = timedelta(hours=24)
MAX_SIDE_MINUTES = DAY_MINUTES
# The longest that a gradual release holds a home after a request's end.
RELEASE_MINUTES = 90
EARLIEST = datetime(1970, 1, 1, tzinfo=UTC)
LATEST = datetime(2200, 1, 1, tzinfo=UTC)
# The last day that a time can name in every zone. Feeds write its end for "no end".
END_OF_TIME = datetime(9999, 12, 31, tzinfo=UTC)

# How far ahead of the wall clock a stamp may lie.
READING_AHEAD = timedelta(minutes=15)
WEATHER_AHEAD = timedelta(days=16)
ACTIVATION_AHEAD = timedelta(days=366)

HouseholdId = Annotated[str, Meta(min_length=1, max_length=MAX_ID_LENGTH)]
# The lookahead closes a gap in `$`, which also matches before a final newline.
Name = Annotated[
    str, Meta(min_length=1, max_length=MAX_ID_LENGTH, pattern=r"^[^\x00-\x1f\x7f]*$(?!\n)")
]
Time = Annotated[datetime, Meta(tz=True)]
Kwh = Annotated[float, Meta(ge=-MAX_KWH, le=MAX_KWH)]
RegisterKwh = Annotated[float, Meta(ge=0, le=1e9)]
Kw = Annotated[float, Meta(ge=-MAX_KW, le=MAX_KW)]
UnsignedKw = Annotated[float, Meta(ge=0, le=MAX_KW)]
Revision = Annotated[int, Meta(ge=0, le=MAX_REVISION)]
SideMinutes = Annotated[int, Meta(ge=0, le=MAX_SIDE_MINUTES)]
PricePerKwh = Annotated[float, Meta(ge=0, le=1e6)]
Fraction = Annotated[float, Meta(ge=0, le=1)]


def check_range(name: str, time: datetime | None) -> None:
    if time is not None and not EARLIEST <= time < LATEST:
        raise ValueError(f"`{name}` must lie in the years {EARLIEST.year} to {LATEST.year - 1}")


def check_span(
    start: datetime, end: datetime, longest: timedelta, names: tuple[str, str] = ("start", "end")
) -> None:
    check_range(names[0], start)
    if end <= start:
        raise ValueError(f"`{names[1]}` must be after `{names[0]}`")
    if end - start > longest:
        raise ValueError(f"it may last at most {longest // timedelta(hours=1)} hours")
    check_range(names[1], end)
