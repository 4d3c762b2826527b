"""Bring a table to the shape of a row for each time, with a column for each end of it."""

import re
import tomllib
from dataclasses import replace
from importlib import resources
from math import isnan
from typing import Any

import numpy as np
import pyarrow as pa

from flexwatch.files.headers import Header
from flexwatch.files.meters.tables.contents import kind_of, sample
from flexwatch.files.options import FileOptions
from flexwatch.files.sheet import Sheet, text_of
from flexwatch.files.stamps import clock_seconds, stamp
from flexwatch.files.vocabulary import folded
from schemas.units import DAY_SECONDS, HOUR_SECONDS

# The columns that are made of a day's columns.
VALUE, PERIOD = "value of a time of day", "number of the period"
_CLOCK, _END_CLOCK = "time of day", "end time of day"
# Beyond so many columns there is one for each home, and only the outer ones are looked into.
_MOST_COLUMNS, _OUTER_COLUMNS = 400, 20
_LEAST_A_DAY = 23
_RANGE = re.compile(
    r"(?i)(.*?\d\d?[:.]\d\d(?::\d\d)?(?:\s*[ap]m)?(?:z|[+-]\d\d:\d\d(?=\s*[^\d\s]))?)"
    r"\s*(?:[-\u2013\u2014/~]|to|bis|tot|till?|à)\s*(.*\d[:.]\d\d.*)"
)
_DATE_BEFORE_CLOCK = re.compile(r"(.*\d[ ,t]+)\d\d?[:.]\d\d", re.IGNORECASE)
_NUMBERED = re.compile(r"(\D*?)(\d{1,3})(\D*)")
_EXPORTS: list[dict[str, Any]] = tomllib.loads(
    resources.files(__package__).joinpath("exports.toml").read_text(encoding="utf-8")
)["export"]


def with_known_export(sheet: Sheet, options: FileOptions) -> FileOptions:
    """What the user has said comes first."""
    names = {name.casefold() for name in outer_columns(sheet)}
    for one in _EXPORTS:
        if {*map(str.casefold, one["headers"])} <= names and one.get("title", "") in folded(
            sheet.title
        ):
            options.note(f"{sheet.name}: known as {one['name']}")
            return replace(
                options,
                stamps=options.stamps or one.get("stamps"),
                unit=options.unit or one.get("unit"),
                columns={**one.get("columns", {}), **options.columns},
                words={**one.get("words", {}), **options.words},
                ignore=[*one.get("ignore", ()), *options.ignore],
            )
    return options


def outer_columns(sheet: Sheet) -> list[str]:
    """Those that can hold anything but values."""
    names = list(sheet.columns)
    return (
        names if len(names) <= _MOST_COLUMNS else names[:_OUTER_COLUMNS] + names[-_OUTER_COLUMNS:]
    )


def end_of_range(name: str) -> str:
    return f"end of {name}"


def reshaped(sheet: Sheet) -> Sheet:
    if len(sheet.columns) <= _MOST_COLUMNS:
        sheet = _by_interval(sheet)
    for name in outer_columns(sheet):
        if _holds_ranges(sample(sheet, name)):
            cells, codes = sheet.distinct(name)
            halves = zip(*(_halves(text_of(cell)) for cell in cells), strict=True)
            for own, texts in zip((name, end_of_range(name)), halves, strict=True):
                sheet.columns[own] = pa.chunked_array(
                    [pa.DictionaryArray.from_arrays(codes, texts)]
                )
    return sheet


def _holds_ranges(cells: list[str]) -> bool:
    """In `05:00-06:00` the second part may be an offset, but an offset stays the same all day."""
    pairs = {pair for cell in cells if len(cell) < 100 and (pair := _halves(cell))[1]}
    lengths = [(_time_of_day(end) - _time_of_day(start)) % DAY_SECONDS for start, end in pairs]
    short = sum(0 < one <= 2 * HOUR_SECONDS for one in lengths)
    moving = len({_time_of_day(end) for _, end in pairs}) > 2 or all(
        " " in cell[-8:] or len(cell) > 30 for cell in cells
    )
    return moving and short > len(set(cells)) / 2


def _halves(text: str) -> tuple[str, str]:
    """A range's start and end, where the end takes the start's date if it has none."""
    if (match := _RANGE.fullmatch(text)) is None:
        return text, ""
    start, end = match.groups()
    if not isnan(clock_seconds(end)) and (date := _DATE_BEFORE_CLOCK.match(start)):
        return start, date[1] + end
    return start, end


def _time_of_day(text: str) -> float:
    moment = stamp(text).either
    return (clock_seconds(text) if isnan(moment) else moment) % DAY_SECONDS


def _by_interval(sheet: Sheet) -> Sheet:
    """From a row for each day, with a column for each of its intervals."""
    times = _clock_columns(sheet) or _numbered_columns(sheet)
    if not times:
        return sheet
    size = len(sheet.lines)
    values = pa.chunked_array(
        [part.cast("str") for name in times for part in sheet.columns[name].chunks], "str"
    )
    # The columns of the longest day are empty on the others.
    spare = np.repeat([_is_spare(own, len(times)) for own in times.values()], size)
    kept = np.flatnonzero(np.tile(sheet.usable, len(times)) & ~(spare & (values.to_numpy() == "")))
    kept = kept[np.argsort(kept % size, kind="stable")]
    long = {
        name: column.take(kept % size)
        for name, column in sheet.columns.items()
        if name not in times
    }
    for name in next(iter(times.values())):
        texts = pa.array([own[name] for own in times.values()])
        long[name] = pa.chunked_array([texts.take(kept // size)])
    units = {Header.of(name).unit for name in times} & {"wh", "kwh", "mwh", "w", "kw"}
    long[f"{VALUE} ({units.pop()})" if units else VALUE] = values.take(kept)
    return replace(sheet, columns=long, lines=sheet.lines[kept % size])


def _clock_columns(sheet: Sheet) -> dict[str, dict[str, str]]:
    """For each such column, the cells that its header becomes."""
    bare = {name: re.sub(r"(?i)\s*[(\[]?[km]?wh?[)\]]?$", "", name) for name in sheet.columns}
    ranges = {name: _halves(text) for name, text in bare.items()}
    ranges = {
        name: pair for name, pair in ranges.items() if not isnan(sum(map(clock_seconds, pair)))
    }
    if len(ranges) >= _LEAST_A_DAY:
        return {name: {_CLOCK: start, _END_CLOCK: end} for name, (start, end) in ranges.items()}
    clocks = {name: text for name, text in bare.items() if not isnan(clock_seconds(text))}
    if len(clocks) < _LEAST_A_DAY:
        return {}
    first, *_, last = clocks
    if not clock_seconds(clocks[first]):
        return {name: {_CLOCK: text} for name, text in clocks.items()}
    if not clock_seconds(clocks[last]):
        clocks[last] = "24:00"
    return {name: {_END_CLOCK: text} for name, text in clocks.items()}


def _numbered_columns(sheet: Sheet) -> dict[str, dict[str, str]]:
    """Such as HH1 to HH50. Beside times of day, they would be homes."""
    groups: dict[tuple[str, str], dict[str, int]] = {}
    for name in sheet.columns:
        if match := _NUMBERED.fullmatch(name):
            groups.setdefault((match[1], match[3]), {})[name] = int(match[2])
    numbers = max(groups.values(), key=len, default={})
    if len(numbers) < _LEAST_A_DAY or next(iter(numbers.values())) > 1:
        return {}
    others = [name for name in sheet.columns if name not in numbers]
    times = (name for name in others if kind_of(sheet, name) in ("date", "clock"))
    cells = [cell for name in times for cell in sample(sheet, name)]
    if not cells or any(_time_of_day(cell) for cell in cells):
        return {}
    first = min(numbers.values())
    return {name: {PERIOD: str(number - first + 1)} for name, number in numbers.items()}


def _is_spare(cells: dict[str, str], count: int) -> bool:
    """Whether a day of 23 hours lacks this period."""
    return PERIOD in cells and int(cells[PERIOD]) > count * 23 // 25
