"""Readings from files of any form, as net kWh on one grid."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from flexwatch.files.formats import sheet
from flexwatch.files.meters import naming, netting, registers, spacing
from flexwatch.files.meters.green_button import green_button_part, is_xml
from flexwatch.files.meters.nem12 import is_nem12, nem12_part
from flexwatch.files.meters.parts import Part
from flexwatch.files.meters.rows import Array, Rows, changes, standing
from flexwatch.files.meters.tables.layouts import table_part
from flexwatch.files.options import FileOptions
from flexwatch.files.unpacking import File, Paths, files
from operators.core.grid import Grid
from operators.intake.columns import ReadingColumns
from operators.intake.ids import Ids
from schemas.limits import MAX_KWH
from schemas.outputs import Rejection
from schemas.settings import UnusableError

_EDIFACT = re.compile(rb"\s*(UNA.{6}\s*)?UNB\+")


@dataclass(frozen=True)
class Readings:
    """`rows.value` is net kWh. `grid` is None if it was not given and the rows cannot show it.

    `columns` says, for each file, how each of its columns was taken.
    """

    rows: Rows
    grid: Grid | None
    rejections: list[Rejection]
    columns: dict[str, dict[str, str]]

    def batches(self, size: int) -> Iterator[tuple[Rows, ReadingColumns]]:
        """In their order, and each from one file."""
        edges = {*np.flatnonzero(changes(self.rows.file)).tolist(), *range(0, len(self.rows), size)}
        ids = Ids.of(self.rows.households)
        bounds = [*sorted(edges), len(self.rows)]
        for part in (self.rows[bounds[at] : bounds[at + 1]] for at in range(len(edges))):
            whole = (part.code, part.minutes, part.revision, part.line)
            code, minutes, revision, line = (column.astype(np.int64) for column in whole)
            yield (
                part,
                ReadingColumns(
                    ids,
                    code,
                    part.seconds,
                    part.value,
                    minutes,
                    revision,
                    part.measured,
                    line,
                ),
            )


def read_readings(paths: Paths, options: FileOptions, grid: Grid | None = None) -> Readings:
    rejections: list[Rejection] = []
    parts = [_part(file, options, rejections) for file in files(paths, options)]
    if not parts:
        raise UnusableError(f"{paths}: there are no readings")
    rows = naming.joined(parts, options)
    if not len(rows):
        raise UnusableError(f"{rows.files[0]}: there are no readings")
    for part in parts:
        # Only the joined copy is kept.
        part.rows = rows[:0]
    stated = bool(rows.minutes.all())
    rows = netting.without_totals(_energies(rows, parts, grid, rejections, options), rejections)
    if len(rows) and (grid := grid or netting.inferred_grid(rows)) is not None:
        rows = netting.netted(rows, grid, stated, rejections, options)
    elif rows.channel.any():
        raise _no_interval(rows)
    if (huge := np.abs(rows.value) > MAX_KWH).any():
        rejections += rows.rejected(huge, "invalid", f"a reading is at most {MAX_KWH} kWh")
        rows = rows[~huge]
    if not len(rows):
        cause = rejections[-1].reason if rejections else "no interval has a value of every channel"
        raise UnusableError(f"{rows.files[0]}: no reading can be used: {cause}")
    return Readings(rows, grid, rejections, {one.name: one.columns for one in parts})


def _part(file: File, options: FileOptions, rejections: list[Rejection]) -> Part:
    if is_nem12(file):
        return nem12_part(file, options, rejections)
    if is_xml(file):
        return green_button_part(file, options)
    if _EDIFACT.match(file.data):
        raise UnusableError(
            f"{file.name}: EDIFACT, such as MSCONS, is not read: convert it to a table"
        )
    return table_part(sheet(file, options), options, rejections)


def _energies(
    rows: Rows,
    parts: list[Part],
    grid: Grid | None,
    rejections: list[Rejection],
    options: FileOptions,
) -> Rows:
    """Each row as the signed kWh of the interval that begins at its time."""
    series = spacing.Series.of(rows)
    levels = registers.register_rows(rows, series, parts, options)
    if (moved := spacing.on_time(rows, series, levels, options)) is not rows:
        rows, series = moved, spacing.Series.of(moved)
    rows = _with_minutes(rows, series, levels, grid, options)
    del series
    spacing.check_sides(rows, parts, levels, options)
    if rows.ends.any():
        rows = replace(rows, seconds=rows.seconds - 60.0 * rows.minutes * (rows.ends & ~levels))
    if levels.any():
        rows = registers.at_their_moments(rows, levels, parts, options)
        steps, refused = registers.energies(standing(rows[levels]))
        rejections += refused
        if not len(steps) and levels.all() and not refused:
            raise UnusableError(
                f"{rows.files[0]}: no two readings of a register are one interval apart"
            )
        rows = steps if levels.all() else Rows.joined([rows[~levels], steps])
    if rows.power.any():
        rows = replace(rows, value=rows.value * np.where(rows.power, rows.minutes / 60, 1.0))
    return rows.signed() if rows.channel.any() else rows


def _with_minutes(
    rows: Rows, series: spacing.Series, levels: Array, grid: Grid | None, options: FileOptions
) -> Rows:
    if rows.minutes.all():
        return rows
    needed = levels.any() or rows.power.any() or rows.ends.any()
    usual = series.usual_minutes() or (grid.minutes if grid else 0)
    if needed and not usual:
        raise _no_interval(rows)
    if grid is not None and not needed and not series.shows_interval:
        minutes: Array = np.broadcast_to(min(usual, grid.minutes), len(rows))
    else:
        minutes = spacing.minutes_of(rows, series, usual, levels, options)
    return replace(
        rows,
        minutes=np.where(rows.minutes, rows.minutes, minutes) if rows.minutes.any() else minutes,
    )


def _no_interval(rows: Rows) -> UnusableError:
    return UnusableError(f"{rows.files[0]}: one time does not show the interval: set --interval")
