"""Open a file as a table, by what it holds rather than by its name."""

import io
from collections.abc import Iterator
from itertools import islice
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa

from flexwatch.files.header_row import header_row, is_data
from flexwatch.files.headers import Header
from flexwatch.files.limits import MOST_ROWS
from flexwatch.files.options import FileOptions
from flexwatch.files.sheet import Sheet, by_header, text_of, without_twin_mark
from flexwatch.files.text import delimited
from flexwatch.files.unpacking import File
from operators.intake.rejections import rejection
from schemas.limits import MAX_NESTING
from schemas.outputs import Source
from schemas.settings import UnusableError

# The column that tells which of an object's several lists a row is from.
_LIST = "list"


def sheet(file: File, options: FileOptions) -> Sheet:
    if file.binary:
        parquet = file.data.startswith(b"PAR1")
        return _parquet(file) if parquet else _with_units(_workbook(file, options))
    opening = file.data[:200].lstrip()
    if not opening and not file.data.strip():
        raise UnusableError(f"{file.name}: the file is empty")
    if opening.startswith((b"{", b"[")) or b'\n{"' in opening:
        return _json(file)
    return _with_units(delimited(file.name, file.data, options))


def _with_units(table: Sheet) -> Sheet:
    """Take a row of units below the header into the header."""
    if is_data([one[0].as_py() for one in islice(table.columns.values(), 20) if len(one)]):
        return table
    cells = {name: Header.of(one[0].as_py()) for name, one in table.columns.items() if len(one)}
    units = {name: one.text for name, one in cells.items() if one.unit and not one.words}
    if units and not any(word.isdigit() for one in cells.values() for word in one.words):
        table.usable[0] = False
        table.columns = {
            _with_unit(name, units.get(name, name)): column
            for name, column in table.columns.items()
        }
    return table


def _with_unit(name: str, unit: str) -> str:
    plain = without_twin_mark(name)
    return (
        name
        if unit.casefold() in (name.casefold(), plain.casefold())
        else name.replace(plain, f"{plain} ({unit})")
    )


def _parquet(file: File) -> Sheet:
    import pyarrow.parquet as pq

    try:
        schema = pq.read_schema(pa.BufferReader(file.data))
        texts = [one.name for one in schema if one.type in (pa.string(), pa.large_string())]
        source = pq.ParquetFile(pa.BufferReader(file.data), read_dictionary=texts)
        if (count := source.metadata.num_rows) > MOST_ROWS:
            raise UnusableError(f"{file.name}: has {count:,} rows, and the limit is {MOST_ROWS:,}")
        table = source.read()
    except (pa.ArrowException, OSError) as error:
        raise UnusableError(f"{file.name}: not a readable Parquet file: {error}") from None
    lines = np.arange(1, len(table) + 1, dtype=np.int32)
    return Sheet(file.name, by_header(table.column_names, table.columns), lines)


def _workbook(file: File, options: FileOptions) -> Sheet:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(file.data))
        pages = {
            page: book.get_sheet_by_name(page).to_python(skip_empty_area=False)
            for page in book.sheet_names
            if options.sheet in (None, page)
        }
    except CalamineError as error:
        raise UnusableError(f"{file.name}: not a readable workbook: {error}") from None
    listed = ", ".join(map(repr, book.sheet_names))
    if not pages:
        raise UnusableError(f"{file.name}: has no sheet {options.sheet!r}, only {listed}")
    tables = {}
    for page, cells in pages.items():
        rows = [[_cell(cell) for cell in row] for row in cells]
        sure, at = header_row(rows, options)
        if rows and (sure or len(pages) == 1):
            tables[page] = rows, at
    if not tables and len(pages) == 1:
        raise UnusableError(f"{file.name}: the sheet {next(iter(pages))!r} is empty")
    if len(tables) != 1:
        cause = "several sheets hold tables" if tables else "no sheet has a known header"
        some = ", ".join(map(repr, tables)) or listed
        raise UnusableError(f"{file.name}: {cause} ({some}): name one with --sheet")
    [(page, (rows, at))] = tables.items()
    if len(book.sheet_names) > 1:
        options.note(f"{file.name}: sheet {page!r} is read, of {listed}")
    title = " ".join(cell for row in rows[:at] for cell in row)
    numbered = list(enumerate(rows[at + 1 :], at + 2))
    return Sheet.of_rows(file.name, rows[at], numbered, title=title)


def _cell(value: Any) -> str:
    """A workbook keeps 24:00 as a duration."""
    if hasattr(value, "total_seconds"):
        minutes = round(value.total_seconds() / 60)
        return f"{minutes // 60:02}:{minutes % 60:02}"
    return text_of(value)


def json_objects(file: File) -> list[bytes]:
    """JSON Lines, or one JSON document that is a list of objects or a single one."""
    try:
        whole = msgspec.json.decode(file.data, type=list[msgspec.Raw] | dict[str, msgspec.Raw])
    except (ValueError, RecursionError):
        return file.data.splitlines()
    return [bytes(one) for one in whole] if isinstance(whole, list) else [file.data]


def _json(file: File) -> Sheet:
    lines = json_objects(file)
    decoder = msgspec.json.Decoder(dict[str, Any])
    objects = []
    rejections = []
    for number, line in enumerate(lines, 1):
        try:
            if line.strip():
                fields = decoder.decode(line.removeprefix(b"\xef\xbb\xbf"))
                objects += [(number, one) for one in _flattened(fields, 0)]
        except (ValueError, RecursionError) as error:
            source = Source(file=file.name, line=number)
            rejections.append(rejection("unreadable", str(error), source, line))
    keys = list(dict.fromkeys(key for _, one in objects for key in one))
    rows = [(number, [text_of(one.get(key)) for key in keys]) for number, one in objects]
    # Where lists were taken apart, a line is far more than one row.
    whole = len({number for number, _ in objects}) == len(objects)
    text = (lambda line: lines[line - 1]) if whole else None
    made = Sheet.of_rows(file.name, keys, rows, line_text=text)
    made.rejections += rejections
    made.require_some()
    return made


def _flattened(fields: dict[str, Any], depth: int) -> Iterator[dict[str, Any]]:
    """A row for each object in its lists, with the plain fields that lie around them."""
    if depth > MAX_NESTING:
        raise ValueError(f"it nests deeper than {MAX_NESTING} levels")
    own = dict(_spread(fields, ""))
    lists = {
        k: v
        for k, v in own.items()
        if v and isinstance(v, list) and all(isinstance(one, dict) for one in v)
    }
    if not lists:
        yield own
    around = {key: value for key, value in own.items() if key not in lists}
    for key, objects in lists.items():
        label = {_LIST: key} if len(lists) > 1 else {}
        for row in (row for one in objects for row in _flattened(one, depth + 1)):
            yield around | label | row


def _spread(fields: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in fields.items():
        if isinstance(value, dict):
            yield from _spread(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value
