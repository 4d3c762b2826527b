"""Find the files, and open each by what it holds rather than by its name."""

import gzip
import io
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa

from flexwatch.files.headers import Header, header_row
from flexwatch.files.options import FileOptions
from flexwatch.files.sheet import Sheet, named, text_of
from flexwatch.files.text import as_utf8, delimited
from operators.intake.rejections import rejection
from schemas.outputs import Source
from schemas.settings import UnusableError

Paths = Path | str | Sequence[Path | str]

_SUFFIXES = {".csv", ".tsv", ".txt", ".dat", ".gz", ".zip", ".xml", ".xlsx", ".xls", ".ods"}
_SUFFIXES |= {".json", ".jsonl", ".ndjson", ".parquet", ".pq"}
_WORKBOOK_MEMBERS = {"[Content_Types].xml", "mimetype"}


@dataclass(frozen=True)
class File:
    """The content of a file, unpacked. Text is UTF-8, whatever it was saved as."""

    name: str
    data: bytes
    binary: bool


def files(paths: Paths, options: FileOptions) -> Iterator[File]:
    for path in map(Path, [paths] if isinstance(paths, Path | str) else paths):
        for one in _folder(path, options) if path.is_dir() else [path]:
            try:
                yield from _unpacked(str(one), one.read_bytes(), options)
            except (OSError, EOFError, zlib.error, zipfile.BadZipFile) as error:
                cause = getattr(error, "strerror", None) or error
                raise UnusableError(f"{one}: cannot be read: {cause}") from None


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
    cells = {
        name: Header.of(column[0].as_py()) for name, column in table.columns.items() if len(column)
    }
    units = {name: one.text for name, one in cells.items() if one.unit and not one.words}
    if units and not any(word.isdigit() for one in cells.values() for word in one.words):
        table.usable[0] = False
        table.columns = {
            f"{name} ({units[name]})"
            if name in units and name.casefold() != units[name].casefold()
            else name: column
            for name, column in table.columns.items()
        }
    return table


def _folder(path: Path, options: FileOptions) -> list[Path]:
    visible = (one for one in sorted(path.rglob("*")) if not one.name.startswith((".", "~$", "_")))
    found = {one: one.suffix.lower() in _SUFFIXES for one in visible if one.is_file()}
    if others := [one.name for one, wanted in found.items() if not wanted]:
        options.note(f"{path}: passed over {', '.join(others[:5])}")
    if not any(found.values()):
        raise UnusableError(f"{path}: the folder holds no data file")
    return [one for one, wanted in found.items() if wanted]


def _unpacked(name: str, data: bytes, options: FileOptions) -> Iterator[File]:
    if data.startswith(b"\x1f\x8b"):
        data = gzip.decompress(data)
    if data.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(io.BytesIO(data))
        if not _WORKBOOK_MEMBERS & {*archive.namelist()}:
            for member in sorted(archive.namelist()):
                if Path(member).suffix.lower() in _SUFFIXES - {".zip"} and "__MACOSX" not in member:
                    yield from _unpacked(f"{name}/{member}", archive.read(member), options)
            return
    binary = data.startswith((b"PAR1", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))
    yield File(name, data if binary else as_utf8(name, data, options), binary)


def _parquet(file: File) -> Sheet:
    import pyarrow.parquet as pq

    try:
        schema = pq.read_schema(pa.BufferReader(file.data))
        texts = [one.name for one in schema if one.type in (pa.string(), pa.large_string())]
        table = pq.ParquetFile(pa.BufferReader(file.data), read_dictionary=texts).read()
    except (pa.ArrowException, OSError) as error:
        raise UnusableError(f"{file.name}: not a readable Parquet file: {error}") from None
    lines = np.arange(1, len(table) + 1, dtype=np.int32)
    return Sheet(file.name, named(file.name, table.column_names, table.columns), lines)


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
    tables = {}
    for page, cells in pages.items():
        rows = [[_cell(cell) for cell in row] for row in cells]
        if (found := header_row(rows, options))[0]:
            tables[page] = rows, found[1]
    if len(tables) != 1:
        some = ", ".join(map(repr, tables or book.sheet_names))
        cause = "several sheets hold tables" if tables else "no sheet has a known header"
        raise UnusableError(f"{file.name}: {cause} ({some}): name one with --sheet")
    [(page, (rows, at))] = tables.items()
    if len(book.sheet_names) > 1:
        options.note(f"{file.name}: sheet {page!r}")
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
                objects.append((number, decoder.decode(line.removeprefix(b"\xef\xbb\xbf"))))
        except (ValueError, RecursionError) as error:
            source = Source(file=file.name, line=number)
            rejections.append(rejection("unreadable", str(error), source, line))
    keys = list(dict.fromkeys(key for _, one in objects for key in one))
    rows = [(number, [text_of(one.get(key)) for key in keys]) for number, one in objects]
    made = Sheet.of_rows(file.name, keys, rows, line_text=lambda line: lines[line - 1])
    made.rejections += rejections
    made.require_some()
    return made
