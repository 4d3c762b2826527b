"""Which columns give a reading's time: by what they hold, and by their names."""

from dataclasses import dataclass
from math import isnan

import numpy as np

from flexwatch.files.headers import FIELDS, Columns, Header
from flexwatch.files.meters.meaning import Words
from flexwatch.files.meters.parts import Side
from flexwatch.files.meters.tables.contents import ContentKind, sample
from flexwatch.files.meters.tables.shapes import PERIOD, end_of_range
from flexwatch.files.sheet import Sheet
from flexwatch.files.stamps import in_likelier_order, stamp
from flexwatch.files.times import TimeColumn, dated
from schemas.units import DAY_SECONDS, HOUR_SECONDS


@dataclass(frozen=True)
class RowTime:
    """A time in each row, from one column or from a time of day and its date."""

    side: Side
    column: TimeColumn
    headers: tuple[Header, ...]
    chosen: bool = False  # by the user

    @property
    def has_offset(self) -> bool:
        return self.column.header.offset is not None or any(
            one.offset is not None for one in self.column.stamps[:3]
        )

    def shown(self) -> np.ndarray:
        """By row, on the writer's clock."""
        return np.asarray(in_likelier_order(self.column.stamps)[self.column.codes])


@dataclass(frozen=True)
class Timing:
    """With `periods`, `main` has only dates, and that column numbers the intervals of each."""

    main: RowTime
    end: RowTime | None = None
    periods: Header | None = None


def find_timing(
    sheet: Sheet, columns: Columns, kinds: dict[str, ContentKind], words: Words
) -> Timing:
    """It takes the columns that it uses."""
    finder = _Finder(sheet, columns, kinds, words)
    moments = finder.moments()
    if not moments:
        raise columns.missing("start") if len(sheet.lines) else sheet.error("there are no readings")
    timing = _chosen(moments)
    if _only_dates(timing.main):
        timing = Timing(timing.main, periods=finder.periods(timing.main))
        if timing.periods is not None:
            columns.take("period", timing.periods)
    for use, moment in (("end", timing.end), (_use(timing), timing.main)):
        if moment is not None:
            for header, own in zip(moment.headers, (use, f"{use}_date"), strict=False):
                columns.take(own, header)
    return timing


def _use(timing: Timing) -> str:
    return "start_date" if timing.periods else "end" if timing.main.side == "end" else "start"


class _Finder:
    def __init__(
        self, sheet: Sheet, columns: Columns, kinds: dict[str, ContentKind], words: Words
    ) -> None:
        self._sheet = sheet
        self._columns = columns
        self._kinds = kinds
        self._words = words
        fields = ("start", "end", "start_date", "end_date")
        self._mapped = {field: header for field in fields if (header := columns.mapped(field))}

    def moments(self) -> list[RowTime]:
        headers = [one for one in self._columns.left if self._is_time(one)]
        clocks = [one for one in headers if self._kinds.get(one.text) == "clock"]
        dates = [one for one in headers if one not in clocks]
        found = []
        for clock in clocks:
            if (date := self._date_of(clock, dates)) is None:
                raise self._columns.missing("start_date")
            found.append(self._moment(dated(self._sheet, clock, date), (clock, date)))
        paired = {one.headers[1] for one in found}
        for header in (one for one in dates if one not in paired or self._has_clocks(one)):
            found.append(
                self._moment(TimeColumn.of(header, *self._sheet.distinct(header.text)), (header,))
            )
        return found

    def periods(self, main: RowTime) -> Header | None:
        """None if the rows are too few to show that midnight is not their time."""
        columns = self._columns
        named = (one for one in columns.named("period") if self._kinds.get(one.text) == "number")
        if found := columns.mapped("period") or columns.called(PERIOD) or next(named, None):
            return found
        if (
            any(":" in text for text in main.column.texts)
            or self._kinds.get(main.headers[0].text) == "number"
        ):
            return None
        raise self._sheet.error(
            f"{main.column.header.text!r} has dates with no time of day, and readings must be of "
            f"an hour or less; {columns.listing()}: name that of the times of day with --column "
            "start=HEADER, or that of the periods' numbers with --column period=HEADER"
        )

    def _is_time(self, header: Header) -> bool:
        if header in self._mapped.values() or header.text.casefold() in ("start", "end"):
            return True
        if (kind := self._kinds.get(header.text)) not in ("date", "clock", "number", "text"):
            return False
        tags = self._words.of(header.text).tags
        if "issued" in tags or header.key in FIELDS["minutes"]:
            return False
        if kind == "text":
            return (
                header.key in FIELDS["start"] + FIELDS["end"] and "date" not in self._kinds.values()
            )
        if kind != "number":
            return True
        if not tags & {"start", "end", "time"}:
            return False
        # Seconds since 1970, or a spreadsheet's days.
        counts = [stamp(cell).day_first for cell in sample(self._sheet, header.text)]
        return 2 * sum(map(isnan, counts)) < len(counts)

    def _has_clocks(self, header: Header) -> bool:
        return any(
            stamp(cell).day_first % DAY_SECONDS > 0 for cell in sample(self._sheet, header.text)
        )

    def _date_of(self, clock: Header, dates: list[Header]) -> Header | None:
        side = self._side((clock,))
        if mapped := self._mapped.get("end_date" if side == "end" else "start_date"):
            return mapped
        order = list(self._sheet.columns)
        before = [one for one in dates if order.index(one.text) < order.index(clock.text)]
        plain = [one for one in (*reversed(before), *dates) if not self._has_clocks(one)]
        alike = [one for one in plain if self._side((one,)) == side]
        others = [one for one in plain if side == "end" or self._side((one,)) != "end"]
        return next(iter(alike or others or plain or dates), None)

    def _moment(self, column: TimeColumn, headers: tuple[Header, ...]) -> RowTime:
        chosen = any(one in self._mapped.values() for one in headers[:1])
        return RowTime(self._side(headers), column, headers, chosen)

    def _side(self, headers: tuple[Header, ...]) -> Side:
        """That of the time of day comes before that of its date."""
        side: Side = "unknown"
        for header in headers:
            if header is self._mapped.get("end") or header.text.startswith(end_of_range("")):
                return "end"
            if (
                header is self._mapped.get("start")
                or end_of_range(header.text) in self._sheet.columns
            ):
                return "start"
            tags = self._words.of(header.text).tags
            if "end" in tags or "start" in tags:
                return "end" if "end" in tags else "start"
            if "time" in tags or header.key in FIELDS["start"]:
                side = "time"
        return side


def _chosen(moments: list[RowTime]) -> Timing:
    """A column with far fewer times than another is of the whole file, or of a day."""
    most = max(len(one.column.texts) for one in moments)
    fine = [one for one in moments if one.chosen or 2 * len(one.column.texts) > most]
    order = ("start", "time", "unknown", "end")
    fine.sort(key=lambda one: (not one.chosen, order.index(one.side), not one.has_offset))
    main = next((one for one in fine if one.side != "end"), fine[0])
    others = [one for one in fine if one is not main and one.has_offset == main.has_offset]
    if main.side == "end":
        return Timing(main)
    if (end := next((one for one in others if one.side == "end"), None)) is not None:
        if _lead(main, end):
            return Timing(main, end)
        return Timing(main if main.side == "start" else end)
    # Of two with names that say neither, the earlier is the start.
    if len(others) == 1 and len(fine) == 2 and "unknown" in (main.side, others[0].side):
        lead = _lead(main, others[0])
        if 0 < abs(lead) <= HOUR_SECONDS:
            return Timing(main, others[0]) if lead > 0 else Timing(others[0], main)
    return Timing(main)


def _lead(first: RowTime, second: RowTime) -> float:
    """The usual seconds from one to the other."""
    gaps = (second.shown() - first.shown())[:10_000]
    return float(np.median(gaps[~np.isnan(gaps)])) if not np.isnan(gaps).all() else 0.0


def _only_dates(moment: RowTime) -> bool:
    times = [one.either % DAY_SECONDS for one in moment.column.stamps if not isnan(one.either)]
    return len(moment.headers) == 1 and bool(times) and not any(times)
