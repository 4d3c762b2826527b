"""Readings from files of any form, as net kWh on one grid."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import get_args

import numpy as np

from flexwatch.files import registers
from flexwatch.files.formats import File, Paths, files, sheet
from flexwatch.files.green_button import green_button_rows, is_xml
from flexwatch.files.layouts import table_rows
from flexwatch.files.nem12 import is_nem12, nem12_rows
from flexwatch.files.options import FileOptions
from flexwatch.files.rows import Array, Rows, changes
from operators.core.grid import Grid
from operators.intake.frames import ReadingColumns
from schemas.limits import MAX_KWH
from schemas.outputs import Rejection
from schemas.settings import Interval, UnusableError
from schemas.units import DAY_MINUTES

# Fewer steps than this do not show a meter's own interval: the rows may be scattered corrections.
_LEAST_STEPS = 12
_SAMPLE_ROWS = 200_000


@dataclass(frozen=True)
class Readings:
    """`rows.value` is net kWh. `grid` is None if it was not given and the rows cannot show it."""

    rows: Rows
    grid: Grid | None
    rejections: list[Rejection]

    def batches(self, size: int) -> Iterator[tuple[Rows, ReadingColumns]]:
        """In their order, and each from one file."""
        edges = {*np.flatnonzero(changes(self.rows.file)).tolist(), *range(0, len(self.rows), size)}
        bounds = [*sorted(edges), len(self.rows)]
        for part in (self.rows[bounds[at] : bounds[at + 1]] for at in range(len(edges))):
            whole = (part.code, part.minutes, part.revision, part.line)
            code, minutes, revision, line = (column.astype(np.int64) for column in whole)
            yield (
                part,
                ReadingColumns(
                    part.households,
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
    parts = [_file_rows(file, options, rejections) for file in files(paths, options)]
    rows = Rows.joined(parts) if parts else None
    del parts
    if rows is None or not len(rows):
        raise UnusableError(f"{paths if rows is None else rows.files[0]}: there are no readings")
    order, code, gaps = _in_series(rows)
    steps, sure = _steps(code, gaps, len(rows.households))
    del code, gaps
    if not steps.any() and grid is not None:
        steps = np.full(len(steps), grid.minutes)
    cumulative = registers.are_registers(rows[order[:_SAMPLE_ROWS]], options)
    needed = cumulative or rows.power.any() or rows.ends.any()
    if grid is not None and not sure and not needed:
        steps = np.minimum(steps, grid.minutes)
    stated = bool(rows.minutes.all())
    rows = _with_minutes(rows, steps)
    if needed and not rows.minutes.all():
        raise UnusableError(f"{rows.files[0]}: one time does not show the interval: set --interval")
    if cumulative:
        rows, refused = registers.differences(_latest(rows))
        rejections += refused
    elif rows.ends.any():
        rows = replace(rows, seconds=rows.seconds - 60.0 * rows.minutes * rows.ends)
    if rows.power.any():
        rows = replace(rows, value=rows.value * np.where(rows.power, rows.minutes / 60, 1.0))
    if (rows.sign < 0).any():
        rows = replace(rows, value=_signed(rows))
    grid = grid or _inferred(rows)
    if grid is not None and len(rows):
        rows = (_by_length if stated else _on_grid)(rows, grid, rejections, options)
    if (huge := np.abs(rows.value) > MAX_KWH).any():
        rejections += rows.rejected(huge, "invalid", f"a reading is at most {MAX_KWH} kWh")
        rows = rows[~huge]
    if not len(rows):
        cause = rejections[-1].reason if rejections else "a register needs two readings"
        raise UnusableError(f"{rows.files[0]}: no reading can be used: {cause}")
    return Readings(rows, grid, rejections)


def _file_rows(file: File, options: FileOptions, rejections: list[Rejection]) -> Rows:
    if is_nem12(file):
        return nem12_rows(file, options)
    if is_xml(file):
        return green_button_rows(file, options)
    table = sheet(file, options)
    rows = table_rows(table, options)
    rejections += table.rejections
    return rows


def _in_series(rows: Rows) -> tuple[Array, Array, Array]:
    """The order by household, channel and time; and each step's household and seconds.

    Files that are sorted by household or by time are quick.
    """
    small = rows.code.astype(np.min_scalar_type(len(rows.households)))
    if rows.channel.strides == (0,):
        order = np.argsort(small, kind="stable")
        code = small[order]
        gaps = np.diff(rows.seconds[order])
        gaps[changes(code)[1:]] = 0
        if (gaps >= 0).all():
            return order, code[1:], gaps
    order = np.lexsort((rows.seconds, rows.channel, small))
    gaps = np.diff(rows.seconds[order])
    gaps[changes(small[order], rows.channel[order])[1:]] = 0
    return order, small[order[1:]], gaps


def _steps(code: Array, seconds: Array, households: int) -> tuple[Array, bool]:
    """Each household's interval in minutes, and whether the rows are enough to be sure of it."""
    gaps, rest = np.divmod(np.minimum(seconds, 2**20, out=seconds).astype(np.int32), 60)
    real = (gaps >= 1) & (gaps <= DAY_MINUTES) & (rest == 0)
    code = code[real]
    gaps = gaps[real]
    steps = np.zeros(households, np.int32)
    if not len(gaps):
        return steps, False
    counts = np.bincount(gaps)
    usual = int(counts.argmax())
    steps[:] = usual
    totals = np.bincount(code, minlength=len(steps))
    for other in np.flatnonzero(counts >= _LEAST_STEPS).tolist():
        if other != usual:
            own = np.bincount(code[gaps == other], minlength=len(steps))
            steps[(own >= _LEAST_STEPS) & (own > 0.9 * totals)] = other
    return steps, bool(totals.max() >= _LEAST_STEPS)


def _with_minutes(rows: Rows, steps: Array) -> Rows:
    if rows.minutes.any() or steps.min() != steps.max():
        return replace(rows, minutes=np.where(rows.minutes > 0, rows.minutes, steps[rows.code]))
    return replace(rows, minutes=np.broadcast_to(steps[0], len(rows)))


def _signed(rows: Rows) -> Array:
    """Export counts against import, whether a file writes it as a positive or a negative number."""
    return np.where(rows.sign < 0, -np.abs(rows.value), rows.value)


def _inferred(rows: Rows) -> Grid | None:
    """The finest grid on which all but a few stray meters can be summed."""
    stride = len(rows) // _SAMPLE_ROWS + 1
    minutes = rows.minutes[::stride]
    seconds = rows.seconds[::stride]
    if not minutes.any():
        return None
    lengths, counts = np.unique(minutes, return_counts=True)
    common = lengths[counts * lengths >= 0.05 * (counts * lengths).sum()]
    fitting = [one for one in get_args(Interval) if not (one % common[common > 0]).any()]
    if not fitting:
        raise UnusableError(
            f"{rows.files[0]}: the readings are {common.max()} minutes apart, and an interval must "
            "divide the hour; if they only have gaps between them, set --interval"
        )
    own = seconds[minutes == fitting[0]] // 60 % fitting[0]
    return Grid(fitting[0], int(np.bincount(own.astype(int), minlength=1).argmax()))


def _latest(rows: Rows) -> Rows:
    """In order of series and time, with only the standing value of each."""
    rows = rows[np.lexsort((rows.measured, rows.revision, rows.seconds, rows.channel, rows.code))]
    return rows[np.roll(changes(rows.code, rows.channel, rows.seconds), -1)]


def _by_length(rows: Rows, grid: Grid, rejections: list[Rejection], options: FileOptions) -> Rows:
    """Readings that state a length which the interval does not hold keep it, and are spread."""
    own = np.isin(rows.minutes, [one for one in get_args(Interval) if grid.minutes % one])
    if not own.any():
        return _on_grid(rows, grid, rejections, options)
    parts = [] if own.all() else [_on_grid(rows[~own], grid, rejections, options)]
    for minutes in np.unique(rows.minutes[own]).tolist():
        part = rows[rows.minutes == minutes]
        offset = int(np.bincount((part.seconds // 60 % minutes).astype(int)).argmax())
        parts.append(_on_grid(part, Grid(minutes, offset), rejections, options))
    return Rows.joined(parts)


def _on_grid(rows: Rows, grid: Grid, rejections: list[Rejection], options: FileOptions) -> Rows:
    """Sum channels and finer intervals, where they are complete."""
    coarse = grid.minutes % np.maximum(rows.minutes, 1) != 0
    if coarse.any():
        reason = (
            f"readings {rows.minutes[coarse].min()} minutes apart do not fit the interval of "
            f"{grid.minutes}: set --interval, or state their length in a column `minutes`"
        )
        if coarse.all():
            raise UnusableError(f"{rows.files[0]}: {reason}")
        rejections += rows.rejected(coarse, "wrong_interval", reason)
        rows = rows[~coarse]
    if (rows.minutes == grid.minutes).all() and not rows.channel.any():
        return rows
    rows = _latest(rows)
    position = (rows.seconds - 60 * grid.offset_minutes) / 60
    rows = replace(rows, minutes=np.where(rows.minutes, rows.minutes, grid.minutes))
    astray = position % rows.minutes != 0
    rejections += rows.rejected(astray, "off_grid", "the time is not on its interval's grid")
    rows = rows[~astray]
    slot = position[~astray] // grid.minutes
    order = np.lexsort((rows.seconds, rows.part, slot, rows.code))
    rows = rows[order]
    slot = slot[order]
    if not len(rows):
        return rows
    begins = changes(rows.code, slot)
    edges = np.flatnonzero(begins)
    covered = np.add.reduceat(
        rows.minutes * changes(rows.code, slot, rows.part, rows.seconds), edges
    )
    # A channel counts as due on the days on which it has any value.
    day = rows.code.astype(np.int64) * 2**23 + (slot // grid.per_day).astype(np.int64)
    days, parts = np.unique(np.unique(np.array([day, rows.part]), axis=1)[0], return_counts=True)
    whole = covered == grid.minutes * parts[np.searchsorted(days, day[edges])]
    reason = f"the other values of its {grid.minutes}-minute interval are missing"
    rejections += rows.rejected(~whole[begins.cumsum() - 1], "invalid", reason)
    if (rows.minutes < grid.minutes).any():
        options.note(f"{rows.files[0]}: finer readings are summed to {grid.minutes} minutes")
    summed = replace(
        rows[edges],
        seconds=60.0 * (slot[edges] * grid.minutes + grid.offset_minutes),
        value=np.round(np.add.reduceat(rows.value, edges), 9),
        minutes=np.broadcast_to(grid.minutes, len(edges)),
        revision=np.maximum.reduceat(rows.revision, edges),
        measured=np.minimum.reduceat(rows.measured, edges),
    )[whole]
    return summed[np.argsort(summed.file, kind="stable")]
