"""Text files: their encoding, their delimiter, and where the table begins."""

import codecs
import csv
import io
import re
from functools import cache
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.csv

from flexwatch.files.header_row import OPENING_ROWS, header_row
from flexwatch.files.limits import MOST_COLUMNS
from flexwatch.files.options import FileOptions
from flexwatch.files.sheet import Sheet, by_header
from schemas.settings import UnusableError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
_DAMAGED = "utf-8, with stray letters of cp1252"
# Western words have accents here and there. Other scripts are nothing but such bytes.
_FOREIGN_RUN = re.compile(rb"[\x80-\xff]{4}|(?:[\x81-\x9f][\x40-\xfc]){3}")
_LINE = re.compile(rb"([^\r\n]*)(?:\r\n?|\n|\Z)")
_OPENING_BYTES = 2**22
_NARROW = 20


def as_utf8(name: str, data: bytes, options: FileOptions) -> bytes:
    encoding = _encoding(data, options)
    if encoding == "cp1252" and not options.encoding and (run := _FOREIGN_RUN.search(data)):
        line = data.count(b"\n", 0, run.start()) + 1
        raise UnusableError(f"{name}, line {line}: not Unicode, nor Western text: set --encoding")
    if encoding is not None:
        try:
            data = _mended(data) if encoding == _DAMAGED else data.decode(encoding).encode()
        except (UnicodeError, LookupError) as error:
            fix = "name another encoding" if encoding == options.encoding else "set --encoding"
            raise UnusableError(f"{name}: not {encoding} text ({error}): {fix}") from None
        hint = "" if encoding.startswith("utf") else " (if names look wrong, set --encoding)"
        options.note(f"{name}: encoded as {encoding}{hint}")
    if b"\0" in data[:4096].rstrip(b"\0"):
        raise UnusableError(f"{name}: neither text nor a format that flexwatch reads")
    while data.startswith(codecs.BOM_UTF8):
        data = data[3:]
    # Ctrl-Z ends files from DOS, and NUL pads those of some loggers.
    return data.rstrip(b"\x1a\0") if data[-1:] in b"\x1a\0" else data


def _mended(data: bytes) -> bytes:
    def letter(stray: re.Match[str]) -> str:
        return bytes([ord(stray[0]) & 0xFF]).decode("cp1252", "replace")

    return re.sub("[\udc80-\udcff]", letter, data.decode(errors="surrogateescape")).encode()


def _encoding(data: bytes, options: FileOptions) -> str | None:
    """None is UTF-8."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    if options.encoding and not data.startswith(codecs.BOM_UTF8):
        return options.encoding
    opening = data[:400]
    for half, encoding in ((opening[1::2], "utf-16-le"), (opening[::2], "utf-16-be")):
        if len(half) > 2 and half.count(0) > 0.7 * len(half):
            return encoding
    if data.isascii():
        return None
    try:
        data.decode()
    except UnicodeDecodeError:
        if declared := re.match(rb"<\?xml[^>]*encoding=[\"']([\w-]+)", opening):
            return declared[1].decode()
        # UTF-8 with a few damaged bytes still has whole characters, which a code page never has.
        whole = len(data.decode(errors="ignore").encode()) - len(data.decode("ascii", "ignore"))
        return _DAMAGED if whole > data.decode(errors="replace").count("\ufffd") else "cp1252"
    return None


def delimited(name: str, data: bytes, options: FileOptions) -> Sheet:
    opening = opening_lines(data)
    tables = {mark: [_cells(line, mark) for line in opening] for mark in _DELIMITERS}
    found = {mark: header_row(rows, options) for mark, rows in tables.items()}
    mark = max(found, key=lambda one: (found[one][0], len(tables[one][found[one][1]])))
    at = found[mark][1]
    header = tables[mark][at]
    header[0] = header[0].lstrip("# ")
    if len(header) > MOST_COLUMNS:
        raise UnusableError(
            f"{name}: has {len(header):,} columns, and the limit is {MOST_COLUMNS:,}"
        )
    if mark != "," or at:
        options.note(f"{name}: separated by {_DELIMITERS[mark]}, header on line {at + 1}")

    @cache
    def lines() -> list[bytes]:
        return data.splitlines()

    rest = {
        "delimiter": mark,
        "title": " ".join(opening[:at]),
        "line_text": lambda n: lines()[n - 1],
    }
    if (table := _regular(data, mark, at + 1, len(header))) is not None:
        numbers = np.arange(at + 2, at + 2 + len(table), dtype=np.int32)
        return Sheet(name, by_header(header, table.columns), numbers, **rest)  # type: ignore[arg-type]
    return Sheet.of_rows(name, header, _irregular(data, mark, at + 1), **rest)


def opening_lines(data: bytes) -> list[str]:
    lines: list[str] = []
    for match in islice(_LINE.finditer(data), OPENING_ROWS):
        if match.start() == len(data) or (match.start() > _OPENING_BYTES and len(lines) > 2):
            break
        lines.append(match[1].decode(errors="replace"))
    return lines


def _cells(line: str, mark: str) -> list[str]:
    """A line in which a cell would be of no sensible size is not parted by this mark."""
    try:
        return next(csv.reader([line], delimiter=mark, skipinitialspace=True), None) or [""]
    except csv.Error:
        return [line]


def _regular(data: bytes, mark: str, skipped: int, width: int) -> pa.Table | None:
    """The fast way, for a file with one row of the same width on every line."""
    names = [str(number) for number in range(width)]
    # Most columns repeat a few values, and those are then parsed once each.
    kind = pa.dictionary(pa.int32(), pa.string()) if width <= _NARROW else pa.string()
    # A block must hold a whole line, and is the more work the more columns there are.
    block = min(max(2**23, 1000 * width), 2**30)
    quoted = b'"' in data
    if quoted and f'{mark} "'.encode() in data:
        return None
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(column_names=names, skip_rows=skipped, block_size=block),
            pyarrow.csv.ParseOptions(
                delimiter=mark, ignore_empty_lines=False, newlines_in_values=quoted
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, kind)),
        )
    except pa.ArrowInvalid:
        return None
    return None if quoted and len(table) + skipped < data.count(b"\n") else table


def _irregular(data: bytes, mark: str, skipped: int) -> list[tuple[int, list[str]]]:
    lines = list(islice(io.StringIO(data.decode(errors="replace"), newline=""), skipped, None))
    reader = csv.reader(lines, delimiter=mark, skipinitialspace=True, strict=True)
    rows = []
    line = skipped + 1
    try:
        for cells in reader:
            rows.append((line, cells))
            line = skipped + reader.line_num + 1
    except csv.Error:
        # A quote that is never closed would swallow the rows after it, so take each line alone.
        return [(number, _cells(one, mark)) for number, one in enumerate(lines, skipped + 1)]
    return rows
