"""Sum a day's readings over sets of households, judging each against its meter's profile."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from operators.core.arrays import Bools, Floats, Ints
from operators.core.columns import CONTROL_GROUPS, TOP_PLACE, Column
from operators.ledger.households import Members
from operators.ledger.profiles import WEEK, MeterProfiles
from operators.ledger.readings import SET_ASIDE, DailyReadings, Mark

# Keeps the working arrays within the processor's cache.
_CELLS_AT_ONCE = 100_000
# A meter has stepped if its reading is this many times its previous one, or the inverse.
_STEP = 1.4
# A charger or a heater at full power draws at least this many times a meter's mean.
_PEAK_LEVELS = 3
# A battery that must not export aims a little above zero.
_TRICKLE_W = 100
_MOST_VARIANCE = 1e14  # keeps the sum over any pool within int64


def sum_sets(
    days: DailyReadings,
    profiles: MeterProfiles,
    number: int,
    slots: range,
    sets: Sequence[Members],
    first_slots: Ints,
) -> Ints:
    """Sums by set, `Column` and slot. `slots` count from the start of the day; no set is empty."""
    rows = np.concatenate([members.rows for members in sets])
    since = np.concatenate([members.since for members in sets]) - number * days.per_day
    until = np.concatenate([members.until for members in sets]) - number * days.per_day
    starts = first_slots[rows] - number * days.per_day
    edges = np.cumsum([0] + [len(members.rows) for members in sets[:-1]])
    sums = np.zeros((len(sets), len(Column), len(slots)), dtype=np.int64)
    due = np.flatnonzero(days.get(number).seen[slots.start : slots.stop])
    step = max(_CELLS_AT_ONCE // len(rows), 1)
    for at in range(0, len(due), step):
        part = due[at : at + step]
        chosen = part + slots.start
        member = (since <= chosen[:, None]) & (chosen[:, None] < until)
        columns = _cells(days, profiles, number, chosen, rows, member)
        columns[Column.UNSTARTED] = member & (chosen[:, None] < starts)
        for column, cells in columns.items():
            if cells.any():
                sums[:, column, part] = np.add.reduceat(cells, edges, axis=1, dtype=np.int64).T
    return sums


def sum_controls(
    days: DailyReadings,
    profiles: MeterProfiles,
    number: int,
    slots: range,
    controls: Members,
    groups: Ints,
) -> Ints:
    """The Wh of each group of control households, then the number of meters behind each."""
    rows = controls.rows
    chosen = np.arange(slots.start, slots.stop)
    absolute = chosen[:, None] + number * days.per_day
    wh, rank = days.usable(number, chosen, rows)
    usable = (rank > 0) & (np.abs(wh) <= profiles.ceiling[rows])
    usable &= (controls.since <= absolute) & (absolute < controls.until)
    sums = np.zeros((2 * CONTROL_GROUPS, len(slots)), dtype=np.int64)
    np.add.at(sums, groups, (wh * usable).T.astype(np.int64))
    np.add.at(sums, groups + CONTROL_GROUPS, usable.T.astype(np.int64))
    return sums


def _cells(
    days: DailyReadings,
    profiles: MeterProfiles,
    number: int,
    slots: Ints,
    rows: Ints,
    member: Bools,
) -> dict[Column, NDArray[Any]]:
    """Each household's part in each column, as integers by slot and row."""
    wh, rank = days.usable(number, slots, rows)
    ceiling = profiles.ceiling[rows]
    level = np.rint(profiles.level[rows]).astype(np.int64)
    spike = member & (np.abs(wh) > ceiling)
    reporting = member & (rank > 0) & ~spike
    silent = member & ~reporting
    estimated = reporting & (rank & 1 == 1)
    seldom_zero = profiles.seldom_zero[rows]
    zero = reporting & (wh == 0) & seldom_zero
    previous, was_read = days.usable(number, np.maximum(slots - 1, 0), rows)
    if slots[0] == 0:
        last_wh, last_rank = days.usable(number - 1, slots[:1] + days.per_day - 1, rows)
        previous[:1] = last_wh
        was_read[:1] = last_rank > 0
    repeat = reporting & (wh == previous) & (wh != 0) & profiles.seldom_repeats[rows]
    if (marks := days.marks(number, slots, rows)) is not None:
        repeat &= marks & Mark.CONTINUES == 0
    rose = reporting & (previous > 0) & (wh > _STEP * previous)
    fell = reporting & (previous > 0) & (_STEP * wh < previous)

    mean, variance, place = _usual(days, profiles, number, slots, rows, wh)
    stranger = np.isnan(mean)
    usual = np.rint(np.where(stranger, wh * reporting, mean)).astype(np.int64)
    uncertain = np.minimum(variance, _MOST_VARIANCE).astype(np.int64)
    cells: dict[Column, NDArray[Any]] = {
        Column.MEMBERS: member,
        Column.REPORTING: reporting,
        Column.ESTIMATED: estimated,
        Column.ZEROS: zero,
        Column.REPEATS: repeat,
        Column.SPIKES: spike,
        Column.STRANGERS: silent & stranger,
        Column.WH: wh * reporting,
        Column.USUAL_REPORTING: usual * reporting,
        Column.USUAL_SILENT: usual * silent,
        Column.LEVEL_REPORTING: level * reporting,
        Column.LEVEL_SILENT: level * silent,
        Column.VARIANCE: uncertain * (silent | estimated),
        Column.DOUBT: (usual - wh) * (estimated | zero | repeat),
        Column.GROSS: np.abs(wh) * reporting,
        Column.STEPS: rose.astype(np.int8) - fell,
        Column.PLACE: place * reporting,
    }
    # Most intervals have none of these, and their columns are then left at zero.
    if marks is not None:
        cells[Column.SET_ASIDE] = member & (marks & SET_ASIDE != 0)
        cells[Column.LEVEL_CONTINUING] = level * (reporting & (marks & Mark.CONTINUES != 0))
        cells[Column.LEVEL_SMEARED] = level * (reporting & (marks & Mark.SMEARED != 0))
    if (held := (zero | repeat) & ~estimated).any():
        cells[Column.HELD_DOUBT] = (usual - wh) * held
        cells[Column.REPEATED_LOWS] = held & repeat & (wh <= _TRICKLE_W * 24 / days.per_day)
        cells[Column.REPEATED_PEAKS] = held & repeat & (wh > _PEAK_LEVELS * level)
    if (back := reporting & (previous == 0) & (wh != 0) & (was_read > 0) & seldom_zero).any():
        cells[Column.AFTER_ZEROS] = (wh - usual) * back
    return cells


def _usual(
    days: DailyReadings,
    profiles: MeterProfiles,
    number: int,
    slots: Ints,
    rows: Ints,
    now: NDArray[Any],
) -> tuple[Floats, Floats, NDArray[np.int8]]:
    """Mean and predictive variance of each meter at these times of day, over the week before.

    The third is the place of the reading `now` among those, as `Column.PLACE` counts it.
    """
    shape = (len(slots), len(rows))
    count = np.zeros(shape, np.int8)
    order = np.zeros(shape, np.int8)
    total = np.zeros(shape)
    squares = np.zeros(shape)
    ceiling = profiles.ceiling[rows]
    level = profiles.level[rows]
    for earlier in range(number - WEEK, number):
        if earlier in days:
            wh, rank = days.usable(earlier, slots, rows)
            known = (rank > 0) & (np.abs(wh) <= ceiling)
            value = (wh * known).astype(np.float64)
            count += known
            order += known & (now > wh)
            order -= known & (now < wh)
            total += value
            squares += value * value
    some = np.maximum(count, 1)
    mean = np.where(count > 0, total / some, profiles.mean[rows])
    spread = np.maximum(squares - total * total / some, 0.0) / np.maximum(count - 1, 1)
    place = (order * (np.float32(TOP_PLACE) / some)).astype(np.int8)
    return mean, np.where(count > 2, spread * (1 + 1 / some), level * level), place
