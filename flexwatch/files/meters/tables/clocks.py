"""Each row's time in UTC, which end of its interval that is, and how long the interval lasts."""

import re
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np

from flexwatch.files.cells import numbers
from flexwatch.files.headers import Header
from flexwatch.files.meters.parts import Side
from flexwatch.files.meters.rows import Array
from flexwatch.files.meters.tables.moments import RowTime, Timing
from flexwatch.files.options import FileOptions
from flexwatch.files.sheet import Codes, Sheet
from flexwatch.files.stamps import Stamp
from flexwatch.files.times import TimeColumn, TimeReader
from schemas.units import DAY_MINUTES, DAY_SECONDS, HOUR_SECONDS

_PERIODS_A_DAY = (24, 48, 72, 96, 144, 288)
_HOURS_AROUND = 2
_BARE_DATE = re.compile(r"\d+[-./]\d+[-./]\d+")
_STANDARD_TIME = (
    "If the file keeps standard time all year, with no summer time, set --standard-time"
)


@dataclass(frozen=True)
class RowTimes:
    """`minutes` are zero where not stated. `offset` is that of the writer's clock at first.

    `skipped` are the rows in an hour that the zone's clocks skip, if that is as full as any other.
    """

    seconds: Array
    side: Side
    minutes: Array | int
    offset: float
    skipped: Array

    def refuse_if_standard(self, sheet: Sheet, values: Array, options: FileOptions) -> None:
        """Portals that always write 24 hours leave that one empty or at zero."""
        if (filled := self.skipped[np.nan_to_num(values[self.skipped]) != 0]).size:
            cause = f"it has readings in the hour that {options.timezone} skips for summer time"
            fix = f"{_STANDARD_TIME}; if it is in another zone, name that with --timezone"
            raise sheet.error(f"{cause}. {fix}", int(filled[0]))


def row_times(sheet: Sheet, timing: Timing, series: Codes, options: FileOptions) -> RowTimes:
    """`series` tells apart the meters and channels."""
    moments = [timing.main, *filter(None, [timing.end])]
    reader = TimeReader(sheet, [one.column for one in moments], options, True)
    column, side = timing.main.column, timing.main.side
    minutes: Array | int = 0
    if timing.periods is not None:
        column, minutes = _numbered(sheet, column, reader, timing.periods, options)
        side = "start"
    elif timing.end is not None:
        side = "start"
    elif side != "end" and options.stamps is not None:
        side = options.stamps
    if side != "start" and (closing := _closing_days(column, reader)) is not None:
        if side != "end":
            options.note(f"{sheet.name}: days run to 24:00, so times end intervals (see --stamps)")
        column, side = closing, "end"
    _reject_days(sheet, column, reader)
    readable = sheet.usable & ~np.isnan(reader.shown(column))[column.codes]
    seconds = reader.seconds(column, series, side == "end")
    shown = reader.shown(column)
    skipped = _skipped(sheet, column, shown, readable & np.isnan(seconds), options)
    sheet.reject(np.isnan(seconds), lambda _: f"`{column.header.text}` is empty")
    if timing.end is not None:
        minutes = _lengths(timing.main, timing.end, reader, seconds, options)
    first = int(np.nanargmin(seconds)) if sheet.usable.any() else None
    offset = 0.0 if first is None else float(shown[column.codes[first]] - seconds[first])
    return RowTimes(seconds, side, minutes, offset, skipped)


def _reject_days(sheet: Sheet, column: TimeColumn, reader: TimeReader) -> None:
    """A bare date is midnight as a spreadsheet writes it, unless that has a row of its own."""
    bare = np.array([bool(_BARE_DATE.fullmatch(text)) for text in column.texts])
    if not bare.any():
        return
    shown = reader.shown(column)
    if np.isin(shown[bare], shown[~bare]).any():
        reason = "it has no time of day, so it is a total and no reading of an interval"
        sheet.reject((bare & ~np.isnan(shown))[column.codes], lambda _: reason, "wrong_interval")


def _closing_days(column: TimeColumn, reader: TimeReader) -> TimeColumn | None:
    """If days end at 24:00, or at 00:00 under the same date: the column with that as 24:00."""
    clocks = {match[0] for text in column.texts if (match := re.search(r"\d+:\d\d", text))}
    if "24:00" in clocks:
        return None if clocks & {"00:00", "0:00"} else column
    if not clocks & {"00:00", "0:00", "12:00"}:
        return None
    shown = reader.shown(column)
    first_rows = np.full(len(shown), len(column.codes))
    np.minimum.at(first_rows, column.codes, np.arange(len(column.codes)))
    in_order = [at for at in np.argsort(first_rows).tolist() if not np.isnan(shown[at])]
    times = shown[in_order]
    steps = np.diff(times, prepend=times[:1])
    midnights = times % DAY_SECONDS == 0
    back = (steps > -DAY_SECONDS) & (steps <= HOUR_SECONDS - DAY_SECONDS)
    if not midnights.any() or not back[midnights].all():
        return None
    stamps = list(column.stamps)
    for at in np.array(in_order)[midnights].tolist():
        one = stamps[at]
        stamps[at] = replace(
            one, day_first=one.day_first + DAY_SECONDS, month_first=one.month_first + DAY_SECONDS
        )
    return replace(column, stamps=stamps)


def _skipped(
    sheet: Sheet, column: TimeColumn, shown: Array, unplaced: Array, options: FileOptions
) -> Array:
    """A clock that ignores summer time fills the hour that is skipped, and repeats none."""
    rows = np.flatnonzero(unplaced)
    if options.timezone is None or not rows.size:
        return rows[:0]
    zone = ZoneInfo(options.timezone)
    codes, of = np.unique(column.codes[rows], return_inverse=True)
    moves = np.array([_clock_moves(zone, time) for time in shown[codes].tolist()])
    if (moves < 0).any():
        cause = "the hour that the clocks repeat is not there twice"
        options.note(f"{sheet.name}: {cause}. {_STANDARD_TIME}")
    rows = rows[moves[of] > 0]
    # A row or two there may be mistakes.
    near = np.abs(shown - shown[column.codes[rows[:1]]].sum()) <= _HOURS_AROUND * HOUR_SECONDS
    usual = near[column.codes].sum() / (2 * _HOURS_AROUND + 1)
    return rows if 2 * len(rows) >= usual else rows[:0]


def _clock_moves(zone: ZoneInfo, shown: float) -> float:
    """Positive if the zone's clocks skip this time, and negative if they show it twice."""
    time = datetime.fromtimestamp(shown, UTC).replace(tzinfo=zone)
    return time.timestamp() - time.replace(fold=1).timestamp()


def _lengths(
    start: RowTime, end: RowTime, reader: TimeReader, seconds: Array, options: FileOptions
) -> Array:
    """In minutes, or zero where the end does not tell."""

    def moments(one: RowTime) -> Array:
        offsets = [stamp.offset or 0.0 for stamp in one.column.stamps]
        return np.asarray((reader.shown(one.column) - offsets)[one.column.codes])

    length = moments(end) - moments(start)
    # An end may be given as its last second or minute, and one at midnight under the same date.
    length = np.where(length % 60 == 59, length + 1, length) / 60
    length = np.where(
        (length < 0) & (length > -DAY_MINUTES) & (length <= 120 - DAY_MINUTES),
        length + DAY_MINUTES,
        length,
    )
    length = np.nan_to_num(np.where(length % 5 == 4, length + 1, length))
    lengths, counts = np.unique(length, return_counts=True)
    if not start.has_offset and options.timezone and not options.standard_time and len(lengths) > 1:
        odd = np.flatnonzero((length != lengths[counts.argmax()]) & ~np.isnan(seconds))
        _across_clock_changes(length, odd, seconds, ZoneInfo(options.timezone))
    return np.where((length > 0) & (length % 1 == 0), np.minimum(length, 2**30), 0).astype(np.int32)


def _across_clock_changes(length: Array, odd: Array, seconds: Array, zone: ZoneInfo) -> None:
    """Put right the `odd` lengths that are an hour off because the clock moved by their end."""
    pairs, of = np.unique([seconds[odd], length[odd]], axis=1, return_inverse=True)

    def offset(moment: float) -> float:
        own = datetime.fromtimestamp(moment, zone).utcoffset()
        return own.total_seconds() / 60 if own else 0.0

    def true_length(start: float, shown: float) -> float:
        for moved in (60, -60):
            real = shown - moved
            if 0 < real <= 2 * DAY_MINUTES and offset(start + 60 * real) - offset(start) == moved:
                return real
        return shown

    length[odd] = np.array([true_length(*pair) for pair in pairs.T.tolist()])[of]


def _numbered(
    sheet: Sheet, dates: TimeColumn, reader: TimeReader, header: Header, options: FileOptions
) -> tuple[TimeColumn, int]:
    """The starts of periods that are numbered within their days, and their minutes.

    From 1 they count the time that has passed, as markets do. From 0 they are hours of the clock.
    """
    number = numbers(sheet, header, options)
    sheet.reject(
        ~(number >= 0) | (number % 1 != 0), lambda _: f"`{header.text}` is no period's number"
    )
    number = np.where(sheet.usable, number, np.nanmax(number, initial=1)).astype(np.int64)
    first, last = int(number.min(initial=1)), int(number.max(initial=0))
    count = next((n for n in _PERIODS_A_DAY if abs(last + 1 - first - n) <= n // 24), None)
    if count is None or first > 1:
        raise sheet.error(
            f"the periods in {header.text!r} run from {first} to {last}, which is no whole day: "
            "give times of day instead"
        )
    step = DAY_SECONDS // count
    midnights = reader.shown(dates)
    highest = np.zeros(len(midnights), np.int64)
    np.maximum.at(highest, dates.codes[sheet.usable], number[sheet.usable])
    pairs, codes = np.unique(
        dates.codes.astype(np.int64) * (last + 1) + number, return_inverse=True
    )
    zone = None if options.standard_time or dates.header.offset is not None else options.timezone
    texts, stamps = [], []
    for day, own in (divmod(pair, last + 1) for pair in pairs.tolist()):
        shown = midnights[day] + (own - first) * step
        offset = dates.stamps[day].offset
        if offset is None and zone and not np.isnan(shown):
            offset = _elapsed_offset(
                ZoneInfo(zone), midnights[day], (highest[day] + 1 - first) * step
            )
        if offset is None and own - first >= count:
            shown = np.nan
        texts.append(f"{dates.texts[day]}, period {own}" if dates.texts[day] else "")
        stamps.append(Stamp(shown, shown, offset))
    options.note(
        f"{sheet.name}: {header.text!r} numbers each day's periods of {step // 60} minutes"
    )
    return TimeColumn(dates.header, texts, stamps, codes.astype(np.int32)), step // 60


def _elapsed_offset(zone: ZoneInfo, midnight: float, numbered_seconds: float) -> float | None:
    """On a day whose clocks change, its first offset; unless its periods go by the clock."""
    opens, closes = (
        datetime.fromtimestamp(one, UTC).replace(tzinfo=zone).timestamp()
        for one in (midnight, midnight + DAY_SECONDS)
    )
    return None if DAY_SECONDS in (closes - opens, numbered_seconds) else midnight - opens
