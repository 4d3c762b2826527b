"""Tables of meter values: long, a column for each household, or a row for each day."""

import re
from dataclasses import replace
from math import isnan
from pathlib import Path
from typing import Any
from zlib import crc32

import numpy as np

from flexwatch.files.cells import BLANKS, identifiers, numbers, unquoted
from flexwatch.files.headers import ENERGY, FIELDS, POWER, Columns, Header
from flexwatch.files.options import FileOptions
from flexwatch.files.rows import Array, Rows
from flexwatch.files.sheet import Codes, Sheet, text_of
from flexwatch.files.stamps import clock_seconds
from flexwatch.files.times import TimeColumn, TimeReader, time_column
from schemas import limits
from schemas.units import DAY_MINUTES

_UNITS = ENERGY | POWER
_MEASURED = {"measured", "actual", "a", "valid", "validated", "ok", "good", "real", "gevalideerd"}
_MEASURED |= {"uitgelezen", "niet gevalideerd", "geen verbruik", "read", "w"}
_ESTIMATED = {"estimated", "estimate", "e", "s", "f", "substituted", "interpolated", "geschat"}
_POWER_WORDS = {"power", "load", "demand"}
# With no unit stated, a typical value above this is more likely Wh than kWh.
_MOST_USUAL_KWH = 15


def table_rows(sheet: Sheet, options: FileOptions) -> Rows:
    columns = Columns(sheet, "readings", options)
    clocks = [header for header in columns.left if not isnan(clock_seconds(header.text))]
    if len(clocks) >= 24:
        return table_rows(_by_interval(sheet, columns, clocks), options)
    rows = _TableLayout(sheet, columns, options).rows()
    columns.report()
    sheet.require_some()
    return rows


class _TableLayout:
    def __init__(self, sheet: Sheet, columns: Columns, options: FileOptions) -> None:
        self._sheet = sheet
        self._columns = columns
        self._options = options
        self._unused: Array | None = None

    def rows(self) -> Rows:
        sheet, columns = self._sheet, self._columns
        household = columns.find("household")
        names, codes = self._households(household)
        time, ends = self._time_column()
        shared = self._channels() | self._ranks()
        series = (
            codes if "channel" not in shared else codes.astype(np.int64) * 2**32 + shared["channel"]
        )
        seconds = TimeReader(sheet, [time], self._options, True).seconds(time, series, ends)
        sheet.reject(np.isnan(seconds), lambda _: f"`{time.header.text}` is empty")
        unit_column = columns.find("unit")
        headers, wide = self._value_columns(household is not None)
        values = [self._values(header, unit_column) for header in headers]
        if not wide and household is None:
            keys = np.array([seconds, series], np.float64)[:, sheet.usable]
            if np.unique(keys, axis=1).shape[1] < 0.8 * keys.shape[1]:
                raise columns.missing("household")
            self._options.note(f"{sheet.name}: no household is named, so it is {names[0]!r}")
        if not wide:
            if self._unused is not None:
                values[0] = self._fill_unused(values[0][0], seconds, codes), values[0][1]
            blank = np.asarray(np.isnan([value for value, _ in values]).all(axis=0))
            sheet.reject(blank, lambda _: f"`{headers[0].text}` is empty")
        parts = []
        for number, (header, (value, power)) in enumerate(zip(headers, values, strict=True)):
            own = {"code": codes, "line": sheet.lines, "seconds": seconds, "ends": ends}
            own |= shared | {"value": value, "power": power}
            if wide:
                names = [_household_of(header)]
                own["code"] = 0
            elif len(headers) > 1:
                own |= {"sign": header.sign, "channel": number + 1, "part": header.sign}
            elif header.sign < 0:
                own["sign"] = -1
            rows = Rows.of(sheet.name, names, **own)
            kept = sheet.usable & ~np.isnan(value)
            parts.append(rows if kept.all() else rows[kept])
        return Rows.joined(parts)

    def _households(self, header: Header | None) -> tuple[list[str], Any]:
        if header is None:
            return [Path(self._sheet.name).name.split(".")[0]], np.zeros(
                len(self._sheet.lines), int
            )
        names, codes = identifiers(self._sheet, header)
        wrong = np.array([not 0 < len(name) <= limits.MAX_ID_LENGTH for name in names])
        reason = f"`{header.text}` must have 1 to {limits.MAX_ID_LENGTH} characters"
        self._sheet.reject(wrong[codes], lambda _: reason)
        return names, codes

    def _time_column(self) -> tuple[TimeColumn, bool]:
        columns = self._columns
        end = columns.find("end")
        if end and not any(h.key in FIELDS["start"] for h in columns.left if not _is_date(h)):
            start = columns.mapped("start") and columns.find("start")
        else:
            start = columns.need("start")
        if start is None and end is not None:
            return time_column(self._sheet, columns, "end", end), True
        if end is not None:
            columns.find("end_date")
        time = time_column(self._sheet, columns, "start", start or columns.need("start"))
        if self._options.stamps is None and not end and time.header.key not in FIELDS["start"][:8]:
            clocks = {match[0] for text in time.texts if (match := re.search(r"\d+:\d\d", text))}
            if "24:00" in clocks and not clocks & {"00:00", "0:00"}:
                self._options.note(f"{self._sheet.name}: days run to 24:00, so times end intervals")
                return time, True
        return time, self._options.stamps == "end" and end is None

    def _channels(self) -> dict[str, Array]:
        """A column that says of each row whether it is import or export."""
        sheet, columns = self._sheet, self._columns
        named = [h for word in FIELDS["channel"] for h in columns.left if h.key == word]
        for header in [mapped] if (mapped := columns.mapped("channel")) else named:
            cells, codes = sheet.distinct(header.text)
            texts = list(map(text_of, cells))
            signs = np.array(
                [Header.of(text).sign for text in texts[:200]] + [0] * (len(texts) - 200)
            )
            if signs.any() or mapped or (header.key == "channel" and len(texts) > 2):
                columns.take("channel", header)
                reason = f"`{header.text}` names neither import nor export"
                sheet.reject((signs == 0)[codes], lambda _, reason=reason: reason)  # type: ignore[misc]
                ids = np.array([crc32(text.casefold().encode()) for text in texts])
                return {"sign": signs[codes], "channel": ids[codes], "part": signs[codes]}
        return {}

    def _ranks(self) -> dict[str, Array]:
        """The columns `minutes`, `revision` and `quality`."""
        sheet = self._sheet
        found = dict[str, Array]()
        for name, most in (("minutes", DAY_MINUTES), ("revision", limits.MAX_REVISION)):
            if (header := self._columns.find(name)) is not None:
                value = np.nan_to_num(numbers(sheet, header, self._options), posinf=0, neginf=0)
                reason = f"`{header.text}` must be a whole number from 0 to {most}"
                wrong = (value % 1 != 0) | (value < 0) | (value > most)
                sheet.reject(wrong, lambda _, reason=reason: reason)  # type: ignore[misc]
                found[name] = np.where(wrong, 0, value).astype(np.int32)
        if (header := self._columns.find("quality")) is not None:
            cells, codes = sheet.distinct(header.text)
            words = np.array([text_of(cell).casefold() for cell in cells])
            yes = _ESTIMATED
            no = _MEASURED | BLANKS
            if header.key == "estimated":
                yes = {"true", "yes", "1"}
                no = {"false", "no", "0"} | BLANKS
            unknown = ~np.isin(words, [*yes, *no])[codes]
            sheet.reject(unknown, lambda row: f"unknown `{header.text}`: {cells[codes[row]]!r}")
            found["measured"] = np.isin(words, list(no))[codes]
            if "geen verbruik" in words:
                self._unused = (words == "geen verbruik")[codes]
        return found

    def _fill_unused(self, value: Array, seconds: Array, codes: Codes) -> Array:
        """Fluvius leaves an unused channel empty. That is zero only if the meter reported."""
        keys = np.nan_to_num(seconds).astype(np.int64) * (int(codes.max()) + 1) + codes
        reported = np.isin(keys, keys[~np.isnan(value)])
        return np.where(np.isnan(value) & self._unused & reported, 0.0, value)

    def _value_columns(self, has_household: bool) -> tuple[list[Header], bool]:
        """The columns with values, and whether each is a household."""
        columns = self._columns
        exact = [header for header in columns.left if header.text.casefold() == "kwh"]
        if chosen := columns.mapped("kwh") or next(iter(exact), None):
            return [columns.take("kwh", chosen)], False
        usable = [h for h in columns.left if h.unit is None or h.unit in _UNITS]
        directed = [h for h in usable if h.sign and (h.unit or len(h.words) <= 2)]
        energies = [h for h in usable if h.unit in ENERGY]
        named = [h for h in usable if h.key in FIELDS["kwh"]]
        if any(header.sign < 0 for header in directed) or (directed and directed == energies):
            found = [h for h in directed if h.unit in ENERGY] or directed
        else:
            found = energies or [h for h in usable if h.unit] or named
        if len(found) > 1 and not all(header.sign for header in found) and has_household:
            texts = " or ".join(repr(header.text) for header in found)
            raise self._sheet.error(f"the readings may be {texts}: choose with --column kwh=HEADER")
        if len(found) == 1 and (
            has_household or found[0].sign or found[0].key in FIELDS["kwh"] + [*_UNITS]
        ):
            return [columns.take("kwh", found[0])], False
        if found and all(header.sign for header in found):
            return [columns.take(f"channel {n}", h) for n, h in enumerate(found, 1)], False
        homes = [h for h in (found or columns.left) if h.key not in ("total", "sum", "unnamed0")]
        if has_household or not homes:
            raise columns.missing("kwh")
        if any(header.key in FIELDS["kwh"] for header in homes):
            raise columns.missing("household")
        columns.left = [header for header in columns.left if header not in homes]
        self._options.note(f"{self._sheet.name}: a column for each of {len(homes)} households")
        return homes, True

    def _values(self, header: Header, unit_column: Header | None) -> tuple[Array, Array | bool]:
        """In kWh or kW, and which of the two."""
        sheet = self._sheet
        stated = (self._options.unit or "").casefold() or header.unit
        value = numbers(sheet, header, self._options)
        if unit_column is not None and not self._options.unit:
            cells, codes = sheet.distinct(unit_column.text)
            units = [text_of(cell).casefold() or stated or "" for cell in cells]
            factors = np.array([_UNITS.get(unit, np.nan) for unit in units])[codes]
            sheet.reject(np.isnan(factors), lambda row: f"unknown unit {cells[codes[row]]!r}")
            return value * factors, np.isin(units, list(POWER))[codes]
        unit = stated if stated in _UNITS else self._unstated_unit(header, value)
        return value if unit == "kwh" else value * _UNITS[unit], unit in POWER

    def _unstated_unit(self, header: Header, value: Array) -> str:
        if (unit := Header.of(self._sheet.title).unit) not in _UNITS:
            known = np.abs(value[~np.isnan(value)])
            large = len(known) and np.median(known) > _MOST_USUAL_KWH
            if large or _POWER_WORDS & {*header.words}:
                raise self._sheet.error(f"{header.text!r} has no unit: set --unit kWh, Wh, kW or W")
            unit = "kwh"
        self._options.note(f"{self._sheet.name}: values are taken to be in {unit} (see --unit)")
        return unit or "kwh"


def _is_date(header: Header) -> bool:
    return header.key in FIELDS["start_date"]


def _household_of(header: Header) -> str:
    """A wide table's header, less a unit in brackets."""
    text = header.text
    if header.unit in _UNITS and text[-1] in ")]":
        text = text[: max(text.rfind("("), text.rfind("["))].strip()
    elif header.unit in ENERGY and text.casefold().endswith(header.unit):
        text = text[: -len(header.unit)].strip(" _")
    return unquoted(text)


def _by_interval(sheet: Sheet, columns: Columns, clocks: list[Header]) -> Sheet:
    """Turn a table with a row for each day, and a column for each time of day, into a long one."""
    import pyarrow as pa

    times = [header.text for header in clocks]
    ends = clock_seconds(times[0]) > 0
    if ends and clock_seconds(times[-1]) == 0:
        times[-1] = "24:00"
    size = len(sheet.lines)
    kept = [h.text for h in columns.left if h not in clocks]
    long = {text: pa.chunked_array(sheet.columns[text].chunks * len(clocks)) for text in kept}
    long["end" if ends else "time"] = pa.chunked_array([pa.array([time] * size) for time in times])
    long["value"] = pa.chunked_array([c for h in clocks for c in sheet.columns[h.text].chunks])
    return replace(sheet, columns=long, lines=np.tile(sheet.lines, len(clocks)))
