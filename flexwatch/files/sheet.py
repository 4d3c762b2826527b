"""A file as named columns, whatever its format."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from operators.core.arrays import Bools
from operators.intake.rejections import rejection
from schemas.outputs import Rejection, RejectionCode, Source
from schemas.settings import UnusableError

Codes = NDArray[np.int32]

# So many of a row's cells tell whether it is blank, or the header again.
_MOST_CELLS = 400
# Begins the name of a column without a header, before its number.
UNNAMED = "##"
_TWIN_MARK = re.compile(r" ##\d+$")


@dataclass
class Sheet:
    """`delimiter` is None where numbers and times were not written for people to read."""

    name: str
    columns: dict[str, pa.ChunkedArray]
    lines: Codes
    delimiter: str | None = None
    title: str = ""
    line_text: Callable[[int], bytes] | None = None
    rejections: list[Rejection] = field(default_factory=list)
    usable: Bools = field(init=False)

    def __post_init__(self) -> None:
        self.usable = np.ones(len(self.lines), np.bool_)

    @classmethod
    def of_rows(
        cls,
        name: str,
        header: Sequence[str],
        rows: Sequence[tuple[int, Sequence[str]]],
        **rest: Any,
    ) -> "Sheet":
        """From numbered rows of text. Short rows are padded, and long ones rejected."""
        width = len(header)
        fitting = [(line, cells) for line, cells in rows if not any(map(str.strip, cells[width:]))]
        arrays = (
            pa.chunked_array(
                [[cells[at] if at < len(cells) else "" for _, cells in fitting]], "str"
            )
            for at in range(width)
        )
        lines = np.array([line for line, _ in fitting], np.int32)
        sheet = cls(name, by_header(header, arrays), lines, **rest)
        for line, cells in rows:
            if any(map(str.strip, cells[width:])):
                reason = f"the row has {len(cells)} cells, and the header {width}"
                text = sheet.line_text(line) if sheet.line_text else msgspec.json.encode(cells)
                sheet.rejections.append(rejection("unreadable", reason, sheet.source(line), text))
        return sheet

    def distinct(self, header: str) -> tuple[list[Any], Codes]:
        """A column's distinct values, trimmed, and which each row has. Null is the empty string."""
        column = self.columns[header]
        if not pa.types.is_dictionary(column.type):
            if pa.types.is_nested(column.type) or pa.types.is_null(column.type):
                texts = [text_of(value) for value in column.to_pylist()]
                column = pa.chunked_array([texts], "str")
            column = pc.dictionary_encode(column)
        encoded = column.unify_dictionaries().combine_chunks()
        values = [*encoded.dictionary.to_pylist(), ""]
        codes = encoded.indices.cast("int32").fill_null(len(values) - 1).to_numpy()
        return [value.strip() if isinstance(value, str) else value for value in values], codes

    def scratch(self) -> "Sheet":
        """A copy in which rejections do not count."""
        return replace(self, rejections=[])

    def reject(
        self, rows: Bools, reason: Callable[[int], str], code: RejectionCode = "invalid"
    ) -> None:
        """Set rows aside. Those that are blank, a comment or the header again go without a word."""
        for row in np.flatnonzero(rows & self.usable).tolist():
            first = islice(self.columns.items(), _MOST_CELLS)
            cells = {header: text_of(column[row].as_py()) for header, column in first}
            texts = [cell.strip().lstrip("\ufeff") for cell in cells.values()]
            names = ["" if name.startswith(UNNAMED) else without_twin_mark(name) for name in cells]
            if any(texts) and texts != names and not texts[0].startswith("#"):
                line = int(self.lines[row])
                original = self.line_text(line) if self.line_text else msgspec.json.encode(cells)
                self.rejections.append(rejection(code, reason(row), self.source(line), original))
        self.usable &= ~rows

    def require_some(self) -> None:
        """A file in which every row fails is not a matter of bad rows."""
        if self.rejections and not self.usable.any():
            first = min(self.rejections, key=lambda one: one.source.line or 0)
            raise UnusableError(
                f"{self.name}, line {first.source.line}: {first.reason}; no row can be used"
            )

    def error(self, cause: str, row: int | None = None) -> UnusableError:
        place = self.name if row is None else f"{self.name}, line {self.lines[row]}"
        return UnusableError(f"{place}: {cause}")

    def source(self, line: int) -> Source:
        return Source(file=self.name, line=line)


def by_header(header: Sequence[str], arrays: Iterable[Any]) -> dict[str, pa.ChunkedArray]:
    """Columns by their trimmed header. One with none, or with that of another, is given a name."""
    columns: dict[str, pa.ChunkedArray] = {}
    seen = Counter[str]()
    for number, (text, array) in enumerate(zip(header, arrays, strict=True), 1):
        name = text.strip() or f"{UNNAMED}{number}"
        seen[name] += 1
        if seen[name] == 1 or not array.equals(columns[name]):
            columns[name if seen[name] == 1 else twin_of(name, seen[name])] = array
    return columns


def twin_of(name: str, number: int = 2) -> str:
    return f"{name} ##{number}"


def without_twin_mark(name: str) -> str:
    return _TWIN_MARK.sub("", name)


def text_of(value: object) -> str:
    """A cell of a typed format, as it would be written in a plain text file."""
    match value:
        case None:
            return ""
        case float() if value.is_integer() and abs(value) < 1e15:
            return str(int(value))
        case list() | dict() | bool():
            return msgspec.json.encode(value).decode()
        case bytes():
            return value.decode(errors="replace")
        case _:
            return str(value)


def first_row(codes: Codes, value_index: int) -> int:
    return int(np.argmax(codes == value_index))


def numbered(names: Iterable[str], index: dict[str, int]) -> Codes:
    """The number of each name in `index`, which gains those that it lacks."""
    return np.array([index.setdefault(name, len(index)) for name in names], np.int32)
