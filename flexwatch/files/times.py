"""Columns of times, to seconds since 1970 in UTC."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from math import isnan, nan
from zoneinfo import ZoneInfo

import numpy as np

from flexwatch.files.cells import BLANKS, unquoted
from flexwatch.files.headers import Columns, Header
from flexwatch.files.options import FileOptions
from flexwatch.files.sheet import Codes, Sheet, first_row, text_of
from flexwatch.files.stamps import Stamp, clock_seconds, stamp
from operators.core.arrays import Floats
from schemas.units import DAY_SECONDS

_MIDNIGHT = re.compile(r"[ T]0?0:00(:00)?$")


@dataclass(frozen=True)
class TimeColumn:
    """The distinct values of a column, or of a date and a time column together."""

    header: Header
    texts: list[str]
    stamps: list[Stamp]
    codes: Codes

    @classmethod
    def of(cls, header: Header, values: Sequence[object], codes: Codes) -> "TimeColumn":
        texts = [unquoted(text_of(value)) for value in values]
        typed = (v if isinstance(v, datetime) else t for v, t in zip(values, texts, strict=True))
        return cls(header, texts, list(map(stamp, typed)), codes)


def time_column(sheet: Sheet, columns: Columns, field: str, header: Header) -> TimeColumn:
    """Joins a column that holds only times of day to the column with their dates."""
    values, codes = sheet.distinct(header.text)
    clocks = [not isnan(clock_seconds(text_of(value))) for value in values[:50] if value != ""]
    if not clocks or np.mean(clocks) < 0.5:
        return TimeColumn.of(header, values, codes)
    return dated(sheet, header, columns.need(f"{field}_date"))


def dated(sheet: Sheet, header: Header, day_header: Header) -> TimeColumn:
    """A column of times of day, on the dates of another."""
    values, codes = sheet.distinct(header.text)
    days, day_codes = sheet.distinct(day_header.text)
    if day_header.offset is not None and header.offset is None:
        header = day_header
    pairs, joined = np.unique(day_codes.astype(np.int64) * len(values) + codes, return_inverse=True)
    texts = []
    for day, clock in (divmod(pair, len(values)) for pair in pairs.tolist()):
        date = _MIDNIGHT.sub("", text_of(days[day]))
        # A date with no time of day is no midnight.
        texts.append(f"{date} {values[clock] or '?'}" if date or values[clock] != "" else "")
    return TimeColumn.of(header, texts, joined.astype(np.int32))


class TimeReader:
    """Reads the time columns of one sheet, which share their order of day and month."""

    def __init__(
        self, sheet: Sheet, columns: Sequence[TimeColumn], options: FileOptions, regular: bool
    ) -> None:
        """In a `regular` series the dates follow one another, which can settle that order."""
        self._sheet, self._options = sheet, options
        self._day_first = self._order(columns, regular)

    def shown(self, column: TimeColumn) -> Floats:
        """Each distinct value, in seconds on its writer's clock."""
        return np.array([s.day_first if self._day_first else s.month_first for s in column.stamps])

    def seconds(
        self, column: TimeColumn, series: Codes | None = None, ends: bool = False
    ) -> Floats:
        """NaN for a blank. Rows whose time cannot be used are rejected.

        `series` tells apart the meters or sites, whose order of rows settles the repeated hour.
        `ends` says that the times close their intervals.
        """
        sheet = self._sheet
        codes = column.codes
        name = column.header.text
        local = self.shown(column)
        blank = np.array([text.casefold() in BLANKS for text in column.texts])
        wrong = (np.isnan(local) & ~blank)[codes]
        sheet.reject(wrong, lambda row: f"`{name}` is not a time: {column.texts[codes[row]]!r}")
        # Some write an end on the clock that ran during its interval, and some on the one after.
        tries = [self._localised(column, local, series, early) for early in (0, 1)[: 1 + ends]]
        seconds = min(tries, key=lambda one: int(np.isnan(one).sum()))
        sheet.reject(
            np.isnan(seconds) & ~np.isnan(local)[codes],
            lambda row: (
                f"{column.texts[codes[row]]!r} is no single moment in {self._options.timezone}, "
                "as around a clock change: write it with its offset"
            ),
        )
        return seconds

    def _order(self, columns: Sequence[TimeColumn], regular: bool) -> bool:
        if self._options.dates:
            return self._options.dates == "dmy"
        every = [(column, at, one) for column in columns for at, one in enumerate(column.stamps)]
        readings = np.array([(one.day_first, one.month_first) for *_, one in every]).reshape(-1, 2)
        valid = ~np.isnan(readings)
        open_ones = np.flatnonzero(valid.all(axis=1) & (readings[:, 0] != readings[:, 1]))
        only = (valid & ~valid[:, ::-1]).sum(axis=0)
        if not len(open_ones) and not only.any():
            return True
        spans = np.ptp(readings[valid.all(axis=1)], axis=0) if len(open_ones) else np.zeros(2)
        if only.any() and only.min() <= only.max() // 100:
            day_first = bool(only[0] > only[1])
        elif not only.any() and all(every[at][2].dotted for at in open_ones):
            day_first = True
        elif (
            not only.any()
            and regular
            and spans.min() < 13 * DAY_SECONDS
            and spans.max() > 27 * DAY_SECONDS
        ):
            day_first = bool(spans[0] < spans[1])
        else:
            column, at, _ = every[open_ones[0] if len(open_ones) else int(np.argmax(valid[:, 0]))]
            cause = f"the dates, such as {column.texts[at]!r}, may be day first or month first"
            raise self._sheet.error(f"{cause}: set --dates dmy or mdy", first_row(column.codes, at))
        self._options.note(f"{self._sheet.name}: dates are {'day' if day_first else 'month'} first")
        return day_first

    def _localised(
        self, column: TimeColumn, local: Floats, series: Codes | None, early: int
    ) -> Floats:
        default = nan if column.header.offset is None else column.header.offset
        offsets = [default if one.offset is None else one.offset for one in column.stamps]
        first = local - np.array(offsets)
        second = first.copy()
        naive = np.flatnonzero(np.isnan(first) & ~np.isnan(local)).tolist()
        if naive and self._options.timezone is None:
            # A stray row without an offset is a bad row, but a file of them needs a zone.
            if np.isin(column.codes, naive).mean() < 0.2:
                rows = np.isin(column.codes, naive)
                self._sheet.reject(rows, lambda _: f"`{column.header.text}` has no UTC offset")
                return np.asarray(first[column.codes])
            cause = f"{column.texts[naive[0]]!r} has no UTC offset: name its zone with --timezone"
            raise self._sheet.error(cause, first_row(column.codes, naive[0]))
        zone = ZoneInfo(self._options.timezone or "UTC")
        standard = self._options.standard_time
        for at in naive:
            moments = _moments(local[at] - early, zone, column.stamps[at].zone, standard)
            first[at] = moments[0] + early
            second[at] = moments[-1] + early
        if naive and not early:
            self._options.note(
                f"{self._sheet.name}: {column.header.text!r} is "
                f"{'standard' if standard else 'local'} time in {zone}"
            )
        seconds: Floats = first[column.codes]
        if (first < second).any():
            _settle_repeats(seconds, column.codes, second - first, series)
        return seconds


def _moments(local: float, zone: ZoneInfo, abbreviation: str | None, standard: bool) -> list[float]:
    """The moments at which a zone's clocks show a time: one, two, or NaN for none."""
    try:
        shown = datetime.fromtimestamp(local, UTC).replace(tzinfo=zone)
        if standard:
            # Ireland's database has summer time as the standard, so `dst` does not serve.
            halves = (shown.replace(month=month, day=1).utcoffset() for month in (1, 7))
            return [local - min(one.total_seconds() for one in halves if one is not None)]
        folds = [shown, shown.replace(fold=1)]
        if folds[0].timestamp() > folds[1].timestamp():
            return [nan]
    except (OverflowError, ValueError):
        return [nan]
    named = [one for one in folds if abbreviation in (None, (one.tzname() or "").casefold())]
    return [one.timestamp() for one in named] or [nan]


def _settle_repeats(seconds: Floats, codes: Codes, shift: Floats, series: Codes | None) -> None:
    """In the repeated hour, a series' first row with a time is the earlier one.

    A time that it has only once, or more than twice, cannot be placed.
    """
    rows = np.flatnonzero((shift > 0)[codes])
    if series is None:
        seconds[rows] = nan
        return
    own = seconds[series == series[rows[0]]]
    steps = np.diff(own[~np.isnan(own)])
    backwards = (steps < 0).sum() > (steps > 0).sum()
    occurrences: defaultdict[tuple[int, int], list[int]] = defaultdict(list)
    for row in rows[:: -1 if backwards else 1].tolist():
        occurrences[int(series[row]), int(codes[row])].append(row)
    for (_, code), alike in occurrences.items():
        if len(alike) == 2:
            seconds[alike[1]] += shift[code]
        else:
            seconds[alike] = nan


def nearest_time(seconds: float) -> datetime:
    """Databases write "no end" as the year 9999, whose last hours UTC cannot hold."""
    return datetime.fromtimestamp(min(max(seconds, -1e10), 2e11), UTC)
