"""Cumulative registers: telling them from interval values, and taking their differences."""

from dataclasses import replace

import numpy as np

from flexwatch.files.meters.parts import Part
from flexwatch.files.meters.rows import Array, Rows, changes, household_and_time
from flexwatch.files.meters.spacing import Series
from flexwatch.files.options import FileOptions
from operators.core import registers
from schemas.outputs import Rejection
from schemas.settings import UnusableError
from schemas.units import DAY_SECONDS, HOUR_SECONDS

# So many of a series' first values show what it is.
_VALUES = 400
# No load rises so many times running. With a level of so many steps, fewer rises are enough.
_SHORT_CLIMB, _SHORTEST_CLIMB, _LOW_LEVEL_IN_STEPS = 10, 4, 10
# A counter that restarts falls to under this share, and rises so many times for each fall.
_RESTART_SHARE, _RISES_A_RESTART = 0.25, 6
_RESTARTED = "the counter restarted, so the energy before that is not known"


def register_rows(rows: Rows, series: Series, parts: list[Part], options: FileOptions) -> Array:
    """For each row, whether it is of a register. That is decided for each meter and channel."""
    if options.cumulative is not None:
        return np.broadcast_to(options.cumulative, len(rows))
    begins = _begins(rows, series)
    sizes = np.diff(begins, append=len(rows))
    found = _Climbs(rows, series.order, begins, np.minimum(sizes, _VALUES))
    firsts = series.order[begins]
    files, households = rows.file[firsts], rows.code[firsts]
    named = np.isin(files, rows.file_numbers(one.name for one in parts if one.registers))
    possible = ~rows.power[firsts]
    sure = possible & (found.high | (named & found.never_falling & (found.rises > 1)))
    # A register that is idle or new shows only by those beside it.
    beside = np.isin(households, households[sure]) & (
        np.isin(files, files[sure]) | (found.level > registers.LEAST_LEVEL_KWH)
    )
    mostly = (np.bincount(files, sure) * 2 >= np.bincount(files))[files]
    sure |= possible & (beside | mostly) & found.seldom_falling
    for doubt, cause in (
        (
            found.restarting,
            "the values climb all day and then fall, like a counter that restarts at midnight",
        ),
        (found.climbing, "the values hardly ever fall, as if they were a cumulative register"),
    ):
        doubt = doubt & possible & ~sure
        moving = np.bincount(files, found.rises > 0)
        if (refused := np.flatnonzero(2 * np.bincount(files, doubt) > moving)).size:
            raise UnusableError(
                f"{rows.files[refused[0]]}: {cause}: set --cumulative or --no-cumulative"
            )
    for file in np.unique(files[sure]).tolist():
        own = sure[files == file]
        first = rows.households[households[sure & (files == file)][0]]
        whose = "" if own.all() else f" of {own.sum()} series, such as {first!r},"
        options.note(f"{rows.files[file]}: the values{whose} are cumulative registers")
    if not sure.any():
        return np.broadcast_to(False, len(rows))
    flags = np.empty(len(rows), np.bool_)
    flags[series.order] = sure.repeat(sizes)
    return flags


def _begins(rows: Rows, series: Series) -> Array:
    """A meter can have its registers in one file and its intervals in the next."""
    if len(rows.files) == 1:
        return series.begins
    edges = np.flatnonzero(changes(rows.file[series.order]))[1:]
    sides = np.abs(rows.value[series.order[[edges - 1, edges]]])
    low, high = sides.min(axis=0), sides.max(axis=0)
    leaps = (high > registers.LEAST_LEVEL_KWH) & (high > registers.LEVEL_IN_STEPS * low)
    return np.union1d(series.begins, edges[leaps])


class _Climbs:
    """How each series moves."""

    def __init__(self, rows: Rows, order: Array, begins: Array, sizes: Array) -> None:
        of = np.arange(len(begins)).repeat(sizes)
        own = order[np.arange(len(of)) + (begins - (sizes.cumsum() - sizes)).repeat(sizes)]
        values, seconds = np.nan_to_num(rows.value[own]), rows.seconds[own]
        values = np.where(rows.sign[own] < 0, np.abs(values), values)
        steps = np.diff(values, prepend=0) * ~changes(of) * (np.diff(seconds, prepend=0) > 0)

        def count(chosen: Array) -> Array:
            return np.bincount(of[chosen], minlength=len(begins))

        self.rises, falls = count(steps > 0), count(steps < 0)
        self.never_falling = falls == 0
        self.seldom_falling = falls <= np.maximum(self.rises / 3, np.minimum(sizes // 20, 2))
        # Medians are dear, and nearly every load has shown itself by its falls.
        rising = (steps > 0) & self.seldom_falling[of]
        self.level = np.where(
            self.rises > 0, _medians(values, of, rising, len(begins)), values[sizes.cumsum() - 1]
        )
        step = _medians(steps, of, rising, len(begins))
        steady = (self.rises > 1) & (falls <= self.rises / 3)
        self.high = steady & (
            self.level > np.maximum(registers.LEAST_LEVEL_KWH, registers.LEVEL_IN_STEPS * step)
        )
        low = (self.rises >= _SHORTEST_CLIMB) & (self.level > _LOW_LEVEL_IN_STEPS * step)
        long = (self.rises >= registers.LONG_CLIMB) & (falls <= self.rises / 50)
        self.climbing = long | (self.never_falling & (low | (self.rises >= _SHORT_CLIMB)))
        daily = count(_restarts(values, seconds, changes(of)))
        self.restarting = (
            (daily > 0)
            & (daily == falls)
            & (self.rises >= np.maximum(_RISES_A_RESTART * falls, _SHORT_CLIMB))
        )


def _medians(values: Array, of: Array, chosen: Array, count: int) -> Array:
    """Zero for a series with none."""
    values, of = values[chosen], of[chosen]
    sizes = np.bincount(of, minlength=count)
    ranked = np.append(values[np.lexsort((values, of))], 0.0)
    return np.asarray(ranked[np.where(sizes > 0, sizes.cumsum() - sizes + sizes // 2, -1)])


def _restarts(values: Array, seconds: Array, begins: Array) -> Array:
    """The falls to nearly nothing, of a series that has them all at one time of day."""
    before = np.roll(values, 1)
    deep = ~begins & (values < _RESTART_SHARE * before) & (before < registers.LEAST_WRAP_KWH)
    at = np.flatnonzero(deep)
    of = begins.cumsum()[at]
    apart = np.diff(seconds[at], prepend=0.0)
    off = (np.abs((apart + DAY_SECONDS / 2) % DAY_SECONDS - DAY_SECONDS / 2) > HOUR_SECONDS) | (
        apart < DAY_SECONDS / 2
    )
    deep[at[np.isin(of, of[off & ~changes(of)])] if at.size else at] = False
    return np.asarray(deep)


def at_their_moments(rows: Rows, levels: Array, parts: list[Part], options: FileOptions) -> Rows:
    """A register in a row with a start and an end was read at the end."""
    spanning = rows.file_numbers(one.name for one in parts if one.spans)
    moved = levels & np.isin(rows.file, spanning)
    if options.stamps == "start" or not moved.any():
        return rows
    name = rows.files[rows.file[moved.argmax()]]
    options.note(f"{name}: registers are taken to be read at each row's end (see --stamps)")
    return replace(rows, seconds=rows.seconds + 60.0 * rows.minutes * moved)


def energies(rows: Rows) -> tuple[Rows, list[Rejection]]:
    """The energy between register readings that are one interval apart.

    `rows` are in order of series and time, with no time twice.
    """
    rows = replace(rows, value=np.abs(rows.value))
    begins = changes(rows.code, rows.channel)
    restarts = _restarts(rows.value, rows.seconds, begins)
    # A zero that the count comes back from is a misreading, and no restart.
    restarts &= _stays_low(rows.value, begins)
    idle = _idle_after_swap(rows, begins)
    misread = registers.misreads(rows.value, begins | restarts | idle)
    rejections = rows.rejected(misread, "invalid", registers.MISREAD)
    rows = rows[~misread]

    adjacent = ~changes(rows.code, rows.channel)[1:] & (
        np.diff(rows.seconds) == 60 * rows.minutes[1:]
    )
    opening = rows[:-1][adjacent]
    closing = rows[1:][adjacent]
    typical = _typical(closing.value - opening.value, closing)
    step, swapped = registers.steps(opening.value, closing.value, closing.minutes / 60, typical)
    restarted = restarts[~misread][1:][adjacent]
    rejections += closing.rejected(swapped & restarted, "invalid", _RESTARTED)
    rejections += closing.rejected(swapped & ~restarted, "invalid", registers.SWAPPED)
    used = replace(closing, seconds=opening.seconds, value=step)
    return replace(used, measured=opening.measured & closing.measured)[~swapped], rejections


def _stays_low(values: Array, begins: Array) -> Array:
    """Whether the first count from each row on is below the one before the row."""
    places = np.arange(len(values))
    stops = (values > 0) | np.roll(begins, -1)
    following = np.minimum.accumulate(np.where(stops, places, len(values) - 1)[::-1])[::-1]
    return np.asarray(values[following] < np.roll(values, 1))


def _idle_after_swap(rows: Rows, begins: Array) -> Array:
    """Where a register falls to zero and stays low, as the home's other one falls and counts on."""
    falls = ~begins & (rows.value < np.roll(rows.value, 1)) & _stays_low(rows.value, begins)
    counting = falls & (np.maximum(rows.value, np.roll(rows.value, -1) * ~np.roll(begins, -1)) > 0)
    keys = household_and_time(rows.code, rows.seconds.astype(np.int64))
    return np.asarray(falls & (rows.value == 0) & np.isin(keys, keys[counting]))


def _typical(step: Array, rows: Rows) -> Array:
    """The median step of each row's series."""
    of = changes(rows.code, rows.channel).cumsum() - 1
    return np.asarray(_medians(step, of, np.ones(len(step), np.bool_), len(step))[of])
