"""Set aside the readings of meters that contradict themselves, and name those meters."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from operators.core.arrays import Ints, counting
from operators.core.grid import Grid
from operators.core.routing import Outgoing, State
from operators.intake.rejections import rejection
from operators.ledger.recording.contradictions import REASONS, Contradictions
from operators.ledger.storage.blocks import Cells
from operators.ledger.storage.cells import CellLog, by_block
from operators.ledger.storage.households import HouseholdIndex
from operators.ledger.storage.readings import PROVENANCE, SET_ASIDE, DailyReadings
from schemas.inputs import Reading
from schemas.outputs import Source

# Keeps the working arrays small.
_JUDGED_AT_ONCE = 1024


class SetAside:
    """Note what changes, and then `judge`. The caller saves and expires `strays`."""

    def __init__(
        self, state: State, grid: Grid, index: HouseholdIndex, days: DailyReadings, cache_bytes: int
    ) -> None:
        self._grid = grid
        self._index = index
        self._days = days
        self.strays = CellLog(state, "strays", grid.per_day, cache_bytes, "<i1")
        self._contradictions = Contradictions(days, self.strays)
        self._changed: defaultdict[int, list[Cells]] = defaultdict(list)
        self._rejections: list[Outgoing] = []

    def note_readings(self, day: int, cells: Cells) -> None:
        self._changed[day].append(cells)

    def note_strays(self, rows: Ints, starts: Ints, minutes: Ints, ranks: Ints) -> None:
        """Intake has rejected them. They tell against the readings of the slots that they touch."""
        first = starts // self._grid.minutes
        last = (starts + np.maximum(minutes, 1) - 1) // self._grid.minutes
        of, at = counting(last - first + 1)
        for day, part, slots in by_block(first[of] + at, self._days.length):
            own = of[part]
            new = self.strays.write(day, (slots, rows[own]), np.sign(minutes[own]), ranks[own])
            self.note_readings(day, (slots[new], rows[own][new]))

    def judge(self) -> Iterator[tuple[int, Cells]]:
        """Yields the cells of each day that have been set aside, or count again."""
        suspects: defaultdict[int, list[Ints]] = defaultdict(list)
        for day, changes in self._changed.items():
            slots, rows = (np.concatenate(one) for one in zip(*changes, strict=True))
            if len(rows := self._contradictions.suspects(day, (slots, rows))):
                suspects[day].append(rows)
                suspects[day + 1].append(rows)
        self._changed.clear()
        for day in sorted(day for day in suspects if day in self._days):
            rows = np.unique(np.concatenate(suspects[day]))
            for at in range(0, len(rows), _JUDGED_AT_ONCE):
                cells = self._mark(day, rows[at : at + _JUDGED_AT_ONCE])
                if len(cells[0]):
                    yield day, cells

    def name(self, row: int, slot: int, why: str, kwh: float = 0.0) -> None:
        household = self._index.households[row]
        reason = f"the meter {household!r} is set aside at {self._grid.label(slot)}, since {why}"
        reading = Reading(household, self._grid.start(slot), kwh)
        self._rejections.append(rejection("set_aside", reason, Source(), reading))

    def rejections(self) -> list[Outgoing]:
        """Those since the last call."""
        rejections = self._rejections
        self._rejections = []
        return rejections

    def _mark(self, number: int, rows: Ints) -> Cells:
        """Returns the cells that changed. A meter is named once a day for each reason."""
        reasons = self._contradictions.judge(number, rows)
        day = self._days.get(number)
        marks = day.flags_of(np.arange(self._days.length)[:, None], rows)
        slots, of = np.nonzero(reasons != marks & SET_ASIDE)
        cells = slots, rows[of]
        new_marks = marks[slots, of] & PROVENANCE | reasons[slots, of]
        self._days.put(number, cells, day.values[cells], day.rank[cells], new_marks)
        for reason, text in REASONS.items():
            now, before = reasons == reason, marks & reason != 0
            for at in np.flatnonzero(now.any(axis=0) & ~before.any(axis=0)).tolist():
                slot = int(now[:, at].argmax())
                kwh = int(day.values[slot, rows[at]]) / 1000
                self.name(int(rows[at]), number * self._days.length + slot, text, kwh)
        return cells
