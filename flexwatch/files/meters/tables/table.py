"""A table of meter values: the columns that say whose each row is, of when, and of what."""

from dataclasses import replace
from typing import Any
from zoneinfo import available_timezones

import numpy as np

from flexwatch.files.cells import identifiers
from flexwatch.files.headers import Columns, Header
from flexwatch.files.meters.meaning import Words
from flexwatch.files.meters.rows import Array
from flexwatch.files.meters.tables import ranks, shapes
from flexwatch.files.meters.tables.clocks import row_times
from flexwatch.files.meters.tables.contents import kind_of
from flexwatch.files.meters.tables.kinds import row_kinds
from flexwatch.files.meters.tables.moments import find_timing
from flexwatch.files.options import FileOptions
from flexwatch.files.sheet import Codes, Sheet, text_of
from schemas import limits
from schemas.units import DAY_MINUTES


class Table:
    """Making one takes those columns, and leaves the values. `net` is their column, if it is named.

    `shared` has the columns of `Rows` that hold for all values of a row.
    """

    def __init__(self, sheet: Sheet, options: FileOptions) -> None:
        self.sheet = sheet
        self.words = words = Words(options.words)
        self.columns = columns = Columns(sheet, "readings", options)
        self.kinds = kinds = {name: kind_of(sheet, name) for name in shapes.outer_columns(sheet)}
        self.options = options = self._with_zone(options)
        made = (one for one in columns.left if one.text.startswith(shapes.VALUE))
        self.net = next(made, None) or columns.mapped("kwh")
        if self.net is not None:
            columns.take("kwh", self.net)
        self.household = self._household_column()
        self.names, self.codes = self._households()
        stated = ranks.stated_minutes(sheet, columns)
        revision = ranks.revisions(sheet, columns, options)
        self.timing = find_timing(sheet, columns, kinds, words)
        qualities = ranks.quality_columns(sheet, columns, kinds, words)
        self.row_kinds = row_kinds(sheet, columns, kinds, words)
        series: Array = self.codes
        if self.row_kinds.codes is not None:
            series = series.astype(np.int64) * len(self.row_kinds.labels) + self.row_kinds.codes
        self.times = times = row_times(sheet, self.timing, series, options)
        self._qualities = {one.text: ranks.Qualities(sheet, one, words) for one in qualities}
        minutes = times.minutes if stated is None else np.where(stated, stated, times.minutes)
        if np.ndim(minutes):
            reason = "it is a total over more than a day, and no reading of an interval"
            sheet.reject(np.asarray(minutes > DAY_MINUTES), lambda _: reason, "wrong_interval")
        self.shared: dict[str, Any] = {
            "line": sheet.lines,
            "seconds": times.seconds,
            "ends": times.side == "end",
            "minutes": minutes,
            "revision": 0 if revision is None else revision,
        }
        sheet.require_some()

    @property
    def is_plain(self) -> bool:
        """Whether it has the fields of a message, by which `kwh` is the net energy."""
        return all(map(self.columns.called, ("start", "kwh")))

    def may_hold_numbers(self, header: Header) -> bool:
        return self.kinds.get(header.text, "number") in ("number", "empty")

    def quality_of(self, header: Header) -> ranks.Qualities | None:
        """Of several such columns, each is of the values before it."""
        if len(self._qualities) < 2:
            return next(iter(self._qualities.values()), None)
        order = list(self.sheet.columns)
        following = (name for name in order[order.index(header.text) :] if name in self._qualities)
        return self._qualities[next(following, [*self._qualities][-1])]

    def _with_zone(self, options: FileOptions) -> FileOptions:
        """A column may name the zone of the times."""
        for header in self.columns.named("zone"):
            zones = set(map(text_of, self.sheet.distinct(header.text)[0])) - {"", header.text}
            # "CET" or "EST" is often meant as the local time, summer time and all.
            certain = {one for one in available_timezones() if "/" in one or one == "UTC"}
            if len(zones) == 1 and zones <= certain:
                self.columns.take("zone", header)
                return replace(options, timezone=zones.pop())
        return options

    def _household_column(self) -> Header | None:
        columns = self.columns
        if mapped := columns.mapped("household"):
            return columns.take("household", mapped)
        named = [] if self.options.name_by else columns.named("household")
        found = next((one for one in named if self._may_name_households(one)), None)
        return found and columns.take("household", found)

    def _may_name_households(self, header: Header) -> bool:
        """Not an `id` that is new in every row, nor "Home (kW)"."""
        sheet = self.sheet
        if header.text.casefold() == "household":
            return True
        if self.kinds.get(header.text) == "empty" or self.words.of(header.text).has_unit:
            return False
        if header.key != "id" or len(sheet.distinct(header.text)[0]) <= len(sheet.lines):
            return True
        times = (name for name, kind in self.kinds.items() if kind in ("date", "clock"))
        return all(len(sheet.distinct(name)[0]) <= 2 for name in times)

    def _households(self) -> tuple[list[str], Codes]:
        if self.household is None:
            return [""], np.zeros(len(self.sheet.lines), np.int32)
        names, codes = identifiers(self.sheet, self.household)
        wrong = np.array([not 0 < len(name) <= limits.MAX_ID_LENGTH for name in names])
        reason = f"`{self.household.text}` must have 1 to {limits.MAX_ID_LENGTH} characters"
        self.sheet.reject(wrong[codes], lambda _: reason)
        return names, codes
