"""What kind of thing a column holds, by a sample of its cells."""

import re
from collections import Counter
from math import isnan
from typing import Literal

import numpy as np

from flexwatch.files.cells import BLANKS, unquoted
from flexwatch.files.sheet import Sheet, text_of
from flexwatch.files.stamps import clock_seconds, stamp

ContentKind = Literal["empty", "number", "date", "clock", "text"]

_SAMPLE = 40
# The rest may be bad rows.
_MOST_CELLS = 0.6
_NUMBER = re.compile(
    r"(?i)[$€£(+\u2212\uff0d-]*\s*(\d[\d\s.,'\u2019]*|[.,]\d+)(e[+-]?\d+)?[)-]?\s*([km]?wh?|[$€£%])?"
)


def sample(sheet: Sheet, name: str) -> list[str]:
    """Cells that are not blank, from its first rows and from all over."""
    column = sheet.columns[name]
    spread = np.random.default_rng(0).integers(len(column) or 1, size=min(_SAMPLE, len(column)))
    rows = sorted({*range(min(_SAMPLE // 2, len(column))), *map(int, spread)})
    cells = (unquoted(text_of(column[row].as_py()).strip()) for row in rows if sheet.usable[row])
    found = [cell for cell in cells if cell.casefold() not in BLANKS]
    if len(found) < _SAMPLE // 4 and len(rows) < len(column):
        cells = (text_of(cell) for cell in sheet.distinct(name)[0][:_SAMPLE])
        found += (cell for cell in cells if cell.casefold() not in BLANKS | {name.casefold()})
    return found


def kind_of(sheet: Sheet, name: str) -> ContentKind:
    """A `date` may have a time of day too."""
    counts = Counter(map(_kind, cells := sample(sheet, name)))
    kind, count = counts.most_common(1)[0] if cells else ("empty", 0)
    return kind if count >= _MOST_CELLS * len(cells) else "text"


def _kind(cell: str) -> ContentKind:
    if not isnan(clock_seconds(cell)):
        return "clock"
    if (
        not re.fullmatch(r"\d+([.,]\d+)?", cell)
        and len(cell) < 80
        and not isnan(stamp(cell).either)
    ):
        return "date"
    return "number" if _NUMBER.fullmatch(cell) else "text"
