"""Cumulative registers: telling them from interval values, and taking their differences."""

from dataclasses import replace

import numpy as np

from flexwatch.files.options import FileOptions
from flexwatch.files.rows import Array, Rows, changes
from operators.core import registers
from schemas.outputs import Rejection
from schemas.settings import UnusableError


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
    if level > registers.LEAST_LEVEL_KWH and level > registers.LEVEL_IN_STEPS * np.median(rises):
        options.note(f"{rows.files[0]}: the values are cumulative registers")
        return True
    series = changes(rows.code, rows.channel).sum()
    if len(rises) >= registers.LONG_CLIMB * series and falls <= len(rises) / 50:
        raise UnusableError(
            f"{rows.files[0]}: the values hardly ever fall, as if they were a cumulative register: "
            "set --cumulative or --no-cumulative"
        )
    return False


def differences(rows: Rows) -> tuple[Rows, list[Rejection]]:
    """The energy between register readings that are one interval apart.

    `rows` are in order of series and time, with no time twice.
    """
    misread = registers.misreads(rows.value, changes(rows.code, rows.channel))
    rejections = rows.rejected(misread, "invalid", registers.MISREAD)
    rows = rows[~misread]

    adjacent = ~changes(rows.code, rows.channel)[1:] & (
        np.diff(rows.seconds) == 60 * rows.minutes[1:]
    )
    opening = rows[:-1][adjacent]
    closing = rows[1:][adjacent]
    typical = _typical(closing.value - opening.value, closing)
    step, swapped = registers.steps(opening.value, closing.value, closing.minutes / 60, typical)
    rejections += closing.rejected(swapped, "invalid", registers.SWAPPED)
    used = replace(closing, seconds=opening.seconds, value=step)
    return replace(used, measured=opening.measured & closing.measured)[~swapped], rejections


def _typical(step: Array, rows: Rows) -> Array:
    """The median step of each row's series."""
    edges = np.flatnonzero(changes(rows.code, rows.channel))
    parts = np.split(step, edges[1:]) if len(step) else []
    return np.repeat([np.median(part) for part in parts], [len(part) for part in parts])
