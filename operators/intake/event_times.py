"""When the intervals of an OpenADR event are, by sections 7.3, 7.4 and 7.9 of its User Guide."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta

import isodate
import msgspec
from msgspec import ValidationError

from schemas import limits
from schemas.limits import Time
from schemas.openadr import Event, Period, Values

# The starts that mean "now" or "next"; or, with no duration, "never".
_NO_START = ("0001-01-01", "0000-00-00")


@dataclass(frozen=True)
class EventSpan:
    """One interval in time. Its `length` is as written, though the event may `end` it sooner.

    It is `endless` if it, or the event that repeats it, lasts until further notice.
    """

    id: int
    payloads: list[Values]
    start: datetime
    end: datetime
    length: timedelta
    endless: bool
    repeated: bool = False


def is_cancelled(event: Event) -> bool:
    """The event's own period says so whatever its intervals have."""
    period = event.interval_period or Period()
    never = _is_no_start(period.start) and _is_zero(period.duration)
    return never or _is_zero(event.duration)


def starts_at_once(event: Event) -> bool:
    first = (event.intervals[0].interval_period if event.intervals else None) or Period()
    starts = [one.start for one in (event.interval_period or Period(), first) if one.start]
    return bool(starts) and all(map(_is_no_start, starts))


def spans(event: Event, now: datetime | None) -> Iterator[EventSpan]:
    """The event's `duration` cuts them short or repeats them, for a year at most."""
    written = [] if is_cancelled(event) else _written(event, now)
    if event.duration is None or not written:
        yield from written
        return
    first = min(one.start for one in written)
    end = _after(first, event.duration)
    cycle = max(one.end for one in written) - first
    shift = timedelta()
    while first + shift < end and shift < limits.ACTIVATION_AHEAD:
        for one in written:
            if (start := one.start + shift) < end:
                stop = min(one.end + shift, end)
                endless = end == limits.LATEST
                yield replace(one, start=start, end=stop, endless=endless, repeated=bool(shift))
        shift += cycle


def _written(event: Event, now: datetime | None) -> list[EventSpan]:
    """Those of no length are left out."""
    default = event.interval_period or Period()
    clock = None if default.start is None or _is_no_start(default.start) else _time(default.start)
    found = []
    for number, interval in enumerate(event.intervals or ()):
        own = interval.interval_period or Period()
        duration = own.duration or default.duration
        if _is_no_start(own.start) and _is_zero(duration):
            continue
        if own.start is not None and not _is_no_start(own.start):
            clock = _time(own.start)
        elif clock is None and (own.start or default.start):
            if now is None:
                raise ValidationError("the event starts at once, and has no `createdDateTime`")
            clock = now.astimezone(UTC)
        if clock is None or duration is None:
            raise ValidationError("an interval of the event has no start or no duration")
        if (end := _after(clock, duration)) > clock:
            name = number if interval.id is None else interval.id
            endless = end == limits.LATEST
            found.append(EventSpan(name, interval.payloads, clock, end, end - clock, endless))
        clock = end
    return found


def _is_no_start(text: str | None) -> bool:
    return text is not None and text.startswith(_NO_START)


def _is_zero(duration: str | None) -> bool:
    return duration is not None and _after(limits.EARLIEST, duration) == limits.EARLIEST


def _time(text: str) -> datetime:
    time: datetime = msgspec.convert(text, Time)
    if not limits.EARLIEST <= time < limits.LATEST:
        raise ValidationError(f"the start {text!r} is out of range")
    return time.astimezone(UTC)


def _after(start: datetime, duration: str) -> datetime:
    """`P9999Y` means for ever, which is `LATEST` here."""
    if len(duration) > 100 or not duration.startswith("P") or duration[-1] in "PT":
        raise ValidationError(f"{duration[:100]!r} is no ISO 8601 duration of zero or more")
    try:
        length = isodate.parse_duration(duration)
        if isinstance(length, timedelta):
            return min(start + length, limits.LATEST)
        # Whole months go by the calendar, and a part of one is of 30 days.
        months, part = divmod(12 * length.years + length.months, 1)
        if start.year + months // 12 > limits.LATEST.year:
            return limits.LATEST
        end: datetime = start + isodate.Duration(months=int(months)) + length.tdelta
        return min(end + timedelta(days=30 * float(part)), limits.LATEST)
    except OverflowError:
        return limits.LATEST
    except (ValueError, ArithmeticError):
        raise ValidationError(f"{duration!r} is no ISO 8601 duration") from None
