"""Cumulative registers: telling them from interval values, and taking their differences."""

from dataclasses import replace

import numpy as np

from flexwatch.files.options import FileOptions
from flexwatch.files.rows import Array, Rows, changes
from schemas.outputs import Rejection
from schemas.settings import UnusableError

# No home uses this in one interval, but every register soon shows it.
_LEAST_LEVEL_KWH = 50
_LONG_CLIMB = 24
_MOST_KW = 60


def are_registers(rows: Rows, options: FileOptions) -> bool:
    """`rows` are in order of series and time. Registers climb by small steps."""
    if options.cumulative is not None:
        return options.cumulative
    later = ~changes(rows.code, rows.channel)[1:] & (np.diff(rows.seconds) > 0)
    steps = np.diff(rows.value)[later]
    levels = rows.value[1:][later]
    rises = steps[steps > 0]
    falls = (steps < 0).sum()
    if len(rises) < 2 or falls > len(rises) / 3 or rows.power.any():
        return False
    level = float(np.median(levels[steps > 0]))
    if level > _LEAST_LEVEL_KWH and level > 30 * np.median(rises):
        options.note(f"{rows.files[0]}: the values are cumulative registers")
        return True
    series = changes(rows.code, rows.channel).sum()
    if len(rises) >= _LONG_CLIMB * series and falls <= len(rises) / 50:
        raise UnusableError(
            f"{rows.files[0]}: the values hardly ever fall, as if they were a cumulative register: "
            "set --cumulative or --no-cumulative"
        )
    return False


def differences(rows: Rows) -> tuple[Rows, list[Rejection]]:
    """The energy between register readings that are one interval apart.

    `rows` are in order of series and time, with no time twice.
    """
    begins = changes(rows.code, rows.channel)
    # A zero after a count, or one value out of line between two that agree, is a misread.
    counted = np.maximum.accumulate(np.where(begins | (rows.value > 0), np.arange(len(rows)), 0))
    dropout = (rows.value == 0) & (rows.value[counted] > 0)
    before = np.roll(rows.value, 1)
    after = np.roll(rows.value, -1)
    inner = ~begins & ~np.roll(begins, -1) & (before <= after) & (before > 0)
    misread = dropout | (inner & ((rows.value < before) | (rows.value > after)))
    rejections = rows.rejected(misread, "invalid", "the register fell or leapt, and then came back")
    rows = rows[~misread]

    adjacent = ~changes(rows.code, rows.channel)[1:] & (
        np.diff(rows.seconds) == 60 * rows.minutes[1:]
    )
    opening = rows[:-1][adjacent]
    closing = rows[1:][adjacent]
    step = np.round(closing.value - opening.value, 9)
    most = np.maximum(_MOST_KW * closing.minutes / 60, 20 * _typical(step, closing))
    wrap = 10 ** np.ceil(np.log10(np.maximum(opening.value, 1) + 1e-9))
    rolled = (step < 0) & (wrap >= 1000) & (step + wrap <= most)
    step = np.where(rolled, np.round(step + wrap, 9), step)
    swapped = (step < 0) | (step > most)
    reason = "the register jumped, as when a meter is swapped"
    rejections += closing.rejected(swapped, "invalid", reason)
    used = replace(closing, seconds=opening.seconds, value=step)
    return replace(used, measured=opening.measured & closing.measured)[~swapped], rejections


def _typical(step: Array, rows: Rows) -> Array:
    """The median step of each row's series."""
    edges = np.flatnonzero(changes(rows.code, rows.channel))
    parts = np.split(step, edges[1:]) if len(step) else []
    return np.repeat([np.median(part) for part in parts], [len(part) for part in parts])
