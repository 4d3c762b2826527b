"""The unit of a column of values, and the numbers in it that are no values."""

import re

import numpy as np

from flexwatch.files.headers import FACTORS, Header
from flexwatch.files.meters.meaning import Meaning
from flexwatch.files.meters.rows import Array
from flexwatch.files.meters.tables.contents import sample
from flexwatch.files.options import FileOptions
from flexwatch.files.sheet import Sheet

# kWh or kW for one of each.
# With no unit stated, a typical value above this is more likely Wh than kWh.
_MOST_USUAL_KWH = 15
# They mean that a value is missing, if they are so many times the largest of the others.
_MARKS, _MARK_RATIO = (999, 999.9, 999.99, 9999, 9999.9, 9999.99, 32767, 32768, 65535, 99999), 10
# As in "kWh x 1000" or "0.1 kWh".
_SCALED = re.compile(r"(?i)wh?\W{0,2}[x*/\u00d7]\s*(10{2,}|0[.,]0*1)\b|\b0[.,]0*1\s*[km]?wh?\b")


def without_marks(values: Array) -> Array:
    """With NaN where a logger has written a number such as -9999 for a missing value."""
    if not ((values >= _MARKS[0]).any() or (values <= -_MARKS[0]).any()):
        return values
    marked = np.isin(np.abs(values), _MARKS)
    usual = np.nanmax(np.abs(values[~marked]), initial=0)
    return np.where(marked & (np.abs(values) > _MARK_RATIO * usual), np.nan, values)


def with_written_unit(sheet: Sheet, header: Header) -> Header:
    """Cells such as "0.5 kWh" give it where the header does not."""
    if header.unit in FACTORS:
        return header
    units = {Header.of(cell).unit for cell in sample(sheet, header.text)[:10]}
    unit = units.pop() if len(units) == 1 else None
    return Header(header.text, header.words, unit, header.key) if unit in FACTORS else header


def unit_of(sheet: Sheet, name: str, meaning: Meaning, values: Array, options: FileOptions) -> str:
    if options.unit is None and _SCALED.search(name):
        raise sheet.error(f"{name!r} scales its unit: convert the values, and set --unit")
    if stated := (options.unit or "").casefold() or meaning.unit:
        return stated
    if (unit := Header.of(sheet.title).unit) not in FACTORS:
        known = np.abs(values[np.nan_to_num(values) != 0])
        if (len(known) and np.median(known) > _MOST_USUAL_KWH) or "power" in meaning.tags:
            raise sheet.error(f"{name!r} has no unit: set --unit kWh, Wh, kW or W")
    unit = unit if unit in FACTORS else "kwh"
    options.note(f"{sheet.name}: values are taken to be in {unit} (see --unit)")
    return unit or "kwh"
