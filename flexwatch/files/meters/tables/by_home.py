"""The values of a table that has a column for each household."""

import numpy as np
import pyarrow as pa

from flexwatch.files.cells import numbers
from flexwatch.files.headers import FACTORS, POWER, Header
from flexwatch.files.meters.meaning import Meaning
from flexwatch.files.meters.parts import Part
from flexwatch.files.meters.rows import Array, Conflicts, Rows, main_channel
from flexwatch.files.meters.tables.homes import HomeColumn
from flexwatch.files.meters.tables.leftovers import Leftovers
from flexwatch.files.meters.tables.table import Table
from flexwatch.files.meters.tables.units import unit_of, without_marks
from flexwatch.files.sheet import Sheet

_VALUE = Header.of("value")
# With more homes than this, a rejection quotes the cell and not its line, and a clock is judged by
# the first of them.
_FEW = 100


def homes_part(table: Table, homes: list[HomeColumn]) -> Part:
    """All its values are read as one column, so that their number does not matter."""
    sheet, options, size = table.sheet, table.options, len(table.sheet.lines)
    said = _row_meaning(table)
    home, row = np.divmod(np.arange(size * len(homes)), max(size, 1))
    stacked = _stacked(sheet, homes, row)
    values = without_marks(numbers(stacked, _VALUE, options))
    sheet.rejections += stacked.rejections
    by_home = values.reshape(len(homes), size)
    for own in by_home[:_FEW]:
        table.times.refuse_if_standard(sheet, own, options)
    units = _units(table, homes, by_home, said)
    signs = np.array([-1 if said.role == "export" else one.sign for one in homes])
    netted = (signs < 0).any()
    names = {name: code for code, name in enumerate(dict.fromkeys(one.household for one in homes))}
    quality = table.quality_of(homes[0].header)
    kept = stacked.usable & ~np.isnan(values) & ~(quality.missing[row] if quality else np.False_)
    rows = Rows.of(
        sheet.name,
        list(names),
        code=np.array([names[one.household] for one in homes], np.int32)[home],
        value=values * np.array([FACTORS[one] for one in units])[home],
        power=np.array([one in POWER for one in units])[home],
        sign=signs[home] if netted else 1,
        channel=np.array(list(map(main_channel, signs)))[home] if netted else main_channel(1),
        measured=quality.measured[row] if quality else True,
        **{name: one[row] if np.ndim(one) else one for name, one in table.shared.items()},
    )[kept]
    for one in homes:
        use = f"household {one.household}" + (", export" if one.sign < 0 else "")
        table.columns.take(use, one.header)
    options.note(f"{sheet.name}: a column for each of {len(names)} households")
    conflicts = Conflicts.among(rows).of(row[kept]) if table.columns.left else Conflicts.none()
    leftovers = Leftovers(sheet, options, table.codes, [], conflicts, False)
    leftovers.check(table.columns, table.kinds, table.words)
    return Part(sheet.name, rows, constants=leftovers.constants)


def _row_meaning(table: Table) -> Meaning:
    """What the columns of kinds say, which must be the same for all rows."""
    kinds = table.row_kinds
    if len({(one.role, one.tariffs) for one in kinds.meanings if one.role or one.tariffs}) > 1:
        raise table.sheet.error(
            "it has a column for each household and rows of several kinds: split it"
        )
    for label, one in zip(kinds.labels, kinds.meanings, strict=True):
        if one.role in ("skip", "production"):
            raise table.sheet.error(f"its rows are no load of households: {label}")
    return next((one for one in kinds.meanings if one.role or one.unit), Meaning())


def _stacked(sheet: Sheet, homes: list[HomeColumn], row: Array) -> Sheet:
    """The homes' columns below one another."""
    arrays = [sheet.columns[one.header.text] for one in homes]
    kind = arrays[0].type if all(one.type == arrays[0].type for one in arrays) else pa.string()
    chunks = (chunk for one in arrays for chunk in one.chunks)
    column = pa.chunked_array([c if c.type == kind else c.cast(kind) for c in chunks], kind)
    line_text = sheet.line_text if len(homes) < _FEW else None
    stacked = Sheet(
        sheet.name, {_VALUE.text: column}, sheet.lines[row], sheet.delimiter, sheet.title, line_text
    )
    stacked.usable = sheet.usable[row]
    return stacked


def _units(table: Table, homes: list[HomeColumn], by_home: Array, said: Meaning) -> list[str]:
    """Those whose headers state none are judged together."""
    stated = [one.header.unit if one.header.unit in FACTORS else "" for one in homes]
    units = {}
    for unit in set(stated):
        name = homes[stated.index(unit)].header.text
        values = by_home[np.array(stated) == unit].ravel()
        meaning = Meaning(unit=said.unit or unit or None)
        units[unit] = unit_of(table.sheet, name, meaning, values, table.options)
    return [units[one] for one in stated]
