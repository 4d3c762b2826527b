"""From energies of any channel and length to one net reading for each interval of a grid."""

from dataclasses import replace
from typing import get_args

import numpy as np

from flexwatch.files.meters.rows import (
    Array,
    Rows,
    changes,
    household_and_time,
    main_channel,
    standing,
)
from flexwatch.files.options import FileOptions
from operators.core.grid import Grid
from schemas.outputs import Rejection
from schemas.settings import Interval, UnusableError
from schemas.units import HOUR_SECONDS

_SAMPLE_ROWS = 200_000
_MOST_NOTES = 5
# A channel that begins or ends nearer than this to its household's first or last reading was
# there all along. One that is a day or more short was added or taken away.
_EDGE_SECONDS = 23 * HOUR_SECONDS


def inferred_grid(rows: Rows) -> Grid | None:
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


def without_totals(rows: Rows, rejections: list[Rejection]) -> Rows:
    """A row that spans others of its series is their sum, unless it is a later revision of them."""
    if rows.minutes.strides == (0,) or rows.minutes.min() == rows.minutes.max():
        return rows
    order = np.lexsort((-rows.minutes, rows.seconds, rows.channel, rows.code))
    own = rows[order]
    shorter = ~changes(own.code, own.channel)[1:] & (own.minutes[1:] < own.minutes[:-1])
    inside = (own.minutes[1:] > 0) & (np.diff(own.seconds) < 60.0 * own.minutes[:-1])
    totals = np.zeros(len(rows), np.bool_)
    totals[order[:-1][shorter & inside & (own.revision[:-1] <= own.revision[1:])]] = True
    if not totals.any():
        return rows
    reason = "it is a total over other rows, and no reading of an interval"
    rejections += rows.rejected(totals, "wrong_interval", reason)
    return rows[~totals]


def netted(
    rows: Rows, grid: Grid, stated: bool, rejections: list[Rejection], options: FileOptions
) -> Rows:
    """Readings with a `stated` length that the interval does not hold keep it, and are spread."""
    longer = [one for one in get_args(Interval) if grid.minutes % one]
    own = np.isin(rows.minutes, longer) if stated else np.False_
    if not own.any():
        return _on_grid(rows, grid, rejections, options)
    # Where a home's channels differ in length, the longest counts for them all.
    if rows.channel.any():
        longest = np.zeros(len(rows.households), np.int64)
        np.maximum.at(longest, rows.code[own], rows.minutes[own])
        lengths = longest[rows.code]
    else:
        lengths = rows.minutes * own
    parts = []
    for minutes in np.unique(lengths).tolist():
        part = rows[lengths == minutes]
        starts = part.seconds[part.minutes == minutes] // 60 % max(minutes, 1)
        target = Grid(minutes, int(np.bincount(starts.astype(int)).argmax())) if minutes else grid
        parts.append(_on_grid(part, target, rejections, options))
    return Rows.joined(parts)


def _on_grid(rows: Rows, grid: Grid, rejections: list[Rejection], options: FileOptions) -> Rows:
    """Sum channels and finer intervals, where they are complete."""
    lengths = rows.minutes[:1] if rows.minutes.strides == (0,) else rows.minutes
    coarse = grid.minutes % np.maximum(lengths, 1) != 0
    if coarse.any():
        coarse = np.broadcast_to(coarse, len(rows))
        reason = (
            f"readings {rows.minutes[coarse].min()} minutes apart do not fit the interval of "
            f"{grid.minutes}: take a longer one, or state their length in a column `minutes`"
        )
        if coarse.all():
            raise UnusableError(f"{rows.files[0]}: {reason}")
        options.note(f"{rows.files[rows.file[coarse.argmax()]]}: {reason}")
        rejections += rows.rejected(coarse, "wrong_interval", reason)
        rows = rows[~coarse]
    if (rows.minutes == grid.minutes).all() and not rows.channel.any():
        missing = np.isnan(rows.value)
        return rows[~missing] if missing.any() else rows
    rows = standing(rows)
    rows = replace(rows, minutes=np.where(rows.minutes, rows.minutes, grid.minutes))
    astray = (rows.seconds / 60 - grid.offset_minutes) % rows.minutes != 0
    rejections += rows.rejected(astray, "off_grid", "the time is not on its interval's grid")
    return _summed(rows[~astray], grid, rejections, options) if not astray.all() else rows[:0]


def _summed(rows: Rows, grid: Grid, rejections: list[Rejection], options: FileOptions) -> Rows:
    slot = ((rows.seconds / 60 - grid.offset_minutes) // grid.minutes).astype(np.int64)
    parts = _parts(rows)
    due = _Due(rows, slot, parts, grid, options)
    order = np.lexsort((rows.seconds, parts, slot, rows.code))
    order = order[~np.isnan(rows.value[order])]
    rows, slot, parts = rows[order], slot[order], parts[order]
    if not len(rows):
        return rows
    begins = changes(rows.code, slot)
    edges = np.flatnonzero(begins)
    covered = np.add.reduceat(rows.minutes * changes(rows.code, slot, parts, rows.seconds), edges)
    whole = covered == grid.minutes * due.count(rows.code[edges], slot[edges])
    reason = f"the other values of its {grid.minutes}-minute interval are missing"
    rejections += rows.rejected(~whole[begins.cumsum() - 1], "invalid", reason)
    if (rows.minutes < grid.minutes).any():
        options.note(f"{rows.files[0]}: finer readings are summed to {grid.minutes} minutes")
    summed = replace(
        rows[edges],
        seconds=60.0 * (slot[edges] * grid.minutes + grid.offset_minutes),
        value=np.round(np.add.reduceat(rows.value, edges), 9),
        sign=np.broadcast_to(1, len(edges)),
        channel=np.broadcast_to(main_channel(1), len(edges)),
        minutes=np.broadcast_to(grid.minutes, len(edges)),
        revision=np.maximum.reduceat(rows.revision, edges),
        measured=np.minimum.reduceat(rows.measured, edges),
    )[whole]
    return summed[np.argsort(summed.file, kind="stable")]


def _parts(rows: Rows) -> Array:
    """An interval needs a value of each part: a direction, or a channel that runs beside another.

    Tariffs that take turns are one part. `rows` are in order of series.
    """
    series = changes(rows.code, rows.channel).cumsum() - 1
    flow = rows.code.astype(np.int64) * 2 + (rows.sign < 0)
    order = np.lexsort((rows.seconds, flow))
    same = ~changes(flow[order], rows.seconds[order])
    accompanied = np.zeros(len(rows), np.bool_)
    accompanied[order] = same | np.roll(same, -1)
    mixed = np.flatnonzero(same)
    one, other = order[mixed - 1], order[mixed]
    whole = (rows.channel[one] == main_channel(1)) | (rows.channel[one] == main_channel(-1))
    if (twice := np.flatnonzero(whole & (rows.file[one] != rows.file[other]))).size:
        first, second = (rows.files[rows.file[at[twice[0]]]] for at in (one, other))
        raise UnusableError(
            f"{first} has the total of a time that {second} has by tariff: give only one of them"
        )
    side_by_side = (2 * np.bincount(series, accompanied) > np.bincount(series))[series]
    separate = np.isin(flow, flow[side_by_side])
    return np.asarray(np.unique(np.where(separate, series, -1 - flow), return_inverse=True)[1])


class _Due:
    """A part is due from its first value to its last. A home's largest import is due throughout."""

    def __init__(
        self, rows: Rows, slot: Array, parts: Array, grid: Grid, options: FileOptions
    ) -> None:
        own = np.unique(parts, return_index=True)[1]
        code = rows.code[own].astype(np.int64)
        first, last = _extent(parts, slot)
        opens, closes = (one[code] for one in _extent(rows.code, slot))
        size = np.where(
            rows.sign[own] < 0, -1.0, np.bincount(parts, np.nan_to_num(np.abs(rows.value)))
        )
        largest = np.full(len(rows.households), -1.0)
        np.maximum.at(largest, code, size)
        main = (size >= 0) & (size == largest[code])
        near = _EDGE_SECONDS / (60 * grid.minutes)
        first = np.where(main | (first - opens < near), opens, first)
        last = np.where(main | (closes - last < near), closes, last)

        def note(at: int, what: str) -> None:
            file, household = rows.files[rows.file[own[at]]], rows.households[code[at]]
            options.note(f"{file}: {household!r} has {what}")

        for at in np.flatnonzero((first > opens) | (last < closes))[:_MOST_NOTES].tolist():
            span = f"from {grid.label(first[at])} to {grid.label(last[at] + 1)}"
            note(at, f"a channel that runs only {span}, and is taken as zero outside that")
        for at in np.flatnonzero(largest[code] < 0)[:_MOST_NOTES].tolist():
            note(at, "export and no import")
        self._firsts, self._lasts = (
            np.sort(household_and_time(code, first)),
            np.sort(household_and_time(code, last)),
        )

    def count(self, code: Array, slot: Array) -> Array:
        keys = household_and_time(code, slot)
        return np.asarray(
            np.searchsorted(self._firsts, keys, "right") - np.searchsorted(self._lasts, keys)
        )


def _extent(groups: Array, slot: Array) -> tuple[Array, Array]:
    first = np.full(groups.max() + 1, slot.max())
    last = np.full(groups.max() + 1, slot.min())
    np.minimum.at(first, groups, slot)
    np.maximum.at(last, groups, slot)
    return first, last
