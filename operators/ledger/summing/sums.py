"""Sum a day's readings over sets of households."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from operators.core.arrays import Ints
from operators.core.columns import CONTROL_GROUPS, Column
from operators.ledger.storage.households import Members
from operators.ledger.storage.profiles import MeterProfiles
from operators.ledger.storage.readings import DailyReadings
from operators.ledger.summing.meter_day import MeterDay

# Keeps the working arrays to a few megabytes. With fewer, the calls cost more than their work.
_CELLS_AT_ONCE = 250_000


@dataclass(frozen=True)
class SummedSet:
    """Its sums are those of the `members`, less those of any `others`."""

    members: Members
    others: Members | None = None

    @property
    def parts(self) -> list[tuple[Members, int]]:
        """Those that are not empty, each with its sign."""
        signed = (self.members, 1), (self.others, -1)
        return [(part, sign) for part, sign in signed if part is not None and len(part.rows)]

    @property
    def rows(self) -> Ints:
        return np.concatenate([self.members.rows, (self.others or self.members).rows])

    def among(self, rows: Ints) -> "SummedSet":
        """With its rows as positions in these, which ascend."""
        parts = (one for one in (self.members, self.others) if one is not None)
        return SummedSet(*(replace(one, rows=rows.searchsorted(one.rows)) for one in parts))


def sum_sets(
    days: DailyReadings,
    profiles: MeterProfiles,
    number: int,
    slots: range,
    sets: Sequence[SummedSet],
    first_slots: Ints,
) -> Ints:
    """Sums by set, `Column` and slot. `slots` count from the start of the day."""
    sums = np.zeros((len(sets), len(Column), len(slots)), dtype=np.int64)
    if parts := [(at, *part) for at, one in enumerate(sets) for part in one.parts]:
        of, members, signs = zip(*parts, strict=True)
        each = _sum_members(days, profiles, number, slots, members, first_slots)
        for sign in (1, -1):
            own = np.equal(signs, sign)
            sums[np.array(of)[own]] += sign * each[own]
    return sums


def _sum_members(
    days: DailyReadings,
    profiles: MeterProfiles,
    number: int,
    slots: range,
    sets: Sequence[Members],
    first_slots: Ints,
) -> Ints:
    rows = np.concatenate([members.rows for members in sets])
    first = number * days.per_day

    def within_day(slots: Ints) -> NDArray[np.int16]:
        return np.asarray(np.clip(slots - first, 0, days.per_day), np.int16)

    since = within_day(np.concatenate([members.since for members in sets]))
    until = within_day(np.concatenate([members.until for members in sets]))
    starts = within_day(first_slots[rows])
    edges = np.cumsum([0] + [len(members.rows) for members in sets[:-1]])
    meters = MeterDay(days, number, rows, profiles[rows])
    sums = np.zeros((len(sets), len(Column), len(slots)), dtype=np.int64)
    due = np.flatnonzero(days.get(number).seen[slots.start : slots.stop])
    step = max(_CELLS_AT_ONCE // len(rows), 1)
    for at in range(0, len(due), step):
        part = due[at : at + step]
        chosen = part + slots.start
        own = chosen.astype(np.int16)[:, None]
        member = (since <= own) & (own < until)
        unstarted = Column.UNSTARTED, member & (own < starts)
        for column, cells in chain([unstarted], meters.cells(chosen, member)):
            if cells.any():
                # Fewer bits add up faster, and no set has 2**31 households.
                dtype = np.int32 if cells.dtype == np.bool_ else np.int64
                sums[:, column, part] = np.add.reduceat(cells, edges, axis=1, dtype=dtype).T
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
