"""From readings of any length, and from samples, to the standing reading of each interval."""

from collections.abc import Callable

import numpy as np

from operators.core import registers
from operators.core.arrays import Bools, Ints
from operators.core.grid import Grid
from operators.core.routing import Outgoing, State
from operators.intake.frames import AnyFrame, column, is_measured, original
from operators.intake.ids import Ids
from operators.intake.rejections import located, rejection
from operators.ledger.recording.contradictions import NEVER_WHOLE
from operators.ledger.recording.curves import MINUTE_MS, key_of
from operators.ledger.recording.pending import PendingSums
from operators.ledger.recording.samples import PowerSamples, RegisterSamples
from operators.ledger.recording.set_aside import SetAside
from operators.ledger.recording.spans import Parts, never_whole, summed
from operators.ledger.storage.blocks import Cells
from operators.ledger.storage.cells import CellLog, by_block
from operators.ledger.storage.households import HouseholdIndex
from operators.ledger.storage.profiles import ProfileCache
from operators.ledger.storage.readings import SAMPLED, DailyReadings, IntervalReadings, Mark
from operators.ledger.storage.retention import Retention
from schemas.internal import Frame, SampleFrame, SpanFrame
from schemas.outputs import RejectionCode


class Recorder:
    """It notes in `pending` what must be summed again."""

    def __init__(
        self,
        state: State,
        grid: Grid,
        index: HouseholdIndex,
        retention: Retention,
        cache_bytes: int,
    ) -> None:
        self._grid = grid
        self._index = index
        self._retention = retention
        self.days = DailyReadings(state, grid.per_day, cache_bytes)
        self.profiles = ProfileCache(self.days)
        self.pending = PendingSums(grid.per_day)
        # Finer readings by the minute, a slot to a block.
        self._minutes = CellLog(state, "minutes", grid.minutes, cache_bytes // 4)
        self._aside = SetAside(state, grid, index, self.days, cache_bytes // 8)
        self._registers = RegisterSamples(state, grid, cache_bytes // 2)
        self._power = PowerSamples(state, grid, cache_bytes // 4)
        self._by_slot = [self._minutes, self._registers.kept, self._power.kept]
        self._by_day = [self.days, self._aside.strays, self._registers.present, self._power.present]
        self.logs = [*self._by_slot, *self._by_day]
        self.rows([])
        # The rows whose first reading has moved, and over which slots.
        self.newcomers: list[tuple[Ints, range]] = []
        self._new_registers: list[tuple[SampleFrame, Ints, Ints]] = []
        self._rejections: list[Outgoing] = []

    def rows(self, households: list[str]) -> Ints:
        """The row of each, adding those that are new."""
        rows = self._index.rows(households)
        for log in self.logs:
            log.rows = len(self._index)
        return rows

    def reporting(self, slot: int) -> Bools:
        """For each row, whether it has a measured reading of the slot."""
        day, within = divmod(slot, self.days.length)
        [rank] = self.days.usable(day, np.array([within]), range(self.days.rows))[1]
        return np.asarray(is_measured(rank))

    def take(self, frame: AnyFrame) -> None:
        if isinstance(frame, Frame):
            self._take_readings(frame)
        elif isinstance(frame, SpanFrame):
            self._take_spans(frame)
        else:
            self._take_samples(frame)
        seen = column(frame.seen)
        for day, _, slots in by_block(seen[seen >= self._retention.earliest()], self.days.length):
            self._see(day, slots)

    def flush(self) -> list[Outgoing]:
        """Returns the rejections."""
        for samples in (self._registers, self._power):
            for readings, wrong in samples.readings():
                kept = readings.slots >= self._retention.limits(readings.rows)[0]
                self._store_derived(readings[kept], samples.source)
                self._reject_registers(wrong)
        self._new_registers = []
        for day, cells in self._aside.judge():
            self._note_change(day, cells)
        for log in self.logs:
            log.save()
        rejections = self._rejections + self._aside.rejections()
        self._rejections = []
        return rejections

    def expire(self, needed_rows: Callable[[int], Bools | None]) -> None:
        """`needed_rows` are those of a day that a pool still needs, or None for all."""
        for logs, per_day in ((self._by_day, 1), (self._by_slot, self._grid.per_day)):
            for log in logs:
                for number in log.numbers():
                    if (needed := needed_rows(number // per_day)) is None:
                        break
                    if log.keep_only(number, needed) and log is self.days:
                        self.profiles.forget(number)

    def _take_readings(self, frame: Frame) -> None:
        slots = column(frame.slots)
        taken, rows = self._admit(frame, slots)
        wh, ranks = column(frame.wh)[taken], column(frame.ranks, "<u4")[taken]
        self._store_given(frame, taken, IntervalReadings(slots[taken], rows, wh, ranks, 0 * rows))

    def _take_spans(self, frame: SpanFrame) -> None:
        interval = self._grid.minutes
        starts, minutes = column(frame.starts), column(frame.minutes)
        ranks, wh = column(frame.ranks, "<u4"), column(frame.wh)
        if frame.strays:
            rows = self._index.known_rows(Ids.of(frame.households))[column(frame.codes)]
            usable = (rows >= 0) & (starts // interval >= self._retention.limits(rows)[0])
            self._aside.note_strays(rows[usable], starts[usable], minutes[usable], ranks[usable])
            return
        taken, rows = self._admit(frame, starts // interval)
        whole = (starts[taken] % interval == 0) & (minutes[taken] % interval == 0)

        own = taken[whole]
        parts = Parts.cut(wh[own], minutes[own] // interval)
        slots = starts[own][parts.of] // interval + parts.at
        marks = Mark.CONTINUES * (parts.at > 0)
        spread = IntervalReadings(
            slots, rows[whole][parts.of], parts.wh, ranks[own][parts.of], marks
        )
        self._store_given(frame, own[parts.of], spread)

        own = taken[~whole]
        parts = Parts.cut(wh[own], minutes[own])
        self._store_minutes(frame, own[parts.of], rows[~whole][parts.of], parts)

    def _take_samples(self, frame: SampleFrame) -> None:
        times = column(frame.times, "<i8")
        values = column(frame.values, "<i8").reshape(1 if frame.power else 2, -1)
        slots = times // (self._grid.minutes * MINUTE_MS)
        taken, rows = self._admit(frame, slots)
        if frame.power:
            self._power.take(rows, times[taken], values[:, taken])
            return
        counts = values[:, taken].any(axis=0)
        started = self._index.first_slots[rows] <= slots[taken]
        self._reject(frame, taken[started & ~counts], "invalid", registers.MISREAD)
        taken, rows = taken[counts], rows[counts]
        self._registers.take(rows, times[taken], values[:, taken])
        self._new_registers.append((frame, taken, key_of(rows, times[taken])))

    def _admit(self, frame: AnyFrame, slots: Ints) -> tuple[Ints, Ints]:
        """The indices of those in the frame that a baseline can still use, and their rows."""
        codes = column(frame.codes)
        ids = Ids.of(frame.households)
        known = self._index.known_rows(ids)
        kept_from = self._retention.limits(known)[0][codes]
        for at in np.flatnonzero(slots < kept_from).tolist():
            reason = f"no baseline can use what is older than {self._grid.label(kept_from[at])}"
            self._reject(frame, np.array([at]), "too_old", reason)
        taken = np.flatnonzero(slots >= kept_from)
        codes = codes[taken]
        # A household whose input is all rejected gets no row.
        if len(new := np.unique(codes[known[codes] < 0])):
            known[new] = self.rows(ids[new].names())
        return taken, known[codes]

    def _corrections_too_old(
        self, frame: AnyFrame, of: Ints, slots: Ints, rows: Ints, held_ranks: Ints
    ) -> Bools:
        """Behind the horizon a reading can fill a gap, but replaces none. `of` is its index."""
        horizons = self._retention.limits(rows)[1]
        late = (slots < horizons) & (held_ranks > 0)
        for at, horizon in dict(zip(of[late].tolist(), horizons[late], strict=True)).items():
            reason = (
                f"the reading would correct one before the horizon, {self._grid.label(horizon)}"
            )
            self._reject(frame, np.array([at]), "too_old", reason)
        return np.asarray(late)

    def _store_given(self, frame: AnyFrame, of: Ints, readings: IntervalReadings) -> None:
        for day, part, slots in by_block(readings.slots, self.days.length):
            self._see(day, slots)
            new = part[self.days.news_given(day, slots, readings[part])]
            own = readings[new]
            held = self.days.get(day).rank[own.slots % self.days.length, own.rows]
            late = self._corrections_too_old(frame, of[new], own.slots, own.rows, held)
            self._store(day, own[~late] if late.any() else own)

    def _store_minutes(self, frame: SpanFrame, of: Ints, rows: Ints, parts: Parts) -> None:
        minutes = column(frame.starts)[of] + parts.at
        ranks = column(frame.ranks, "<u4")[of]
        marks = Mark.SMEARED * (parts.at > 0)
        for slot, part, at in by_block(minutes, self._minutes.length):
            news = self._minutes.news(slot, (at, rows[part]), parts.wh[part], ranks[part], False)
            new, at = part[news], at[news]
            held = self._minutes.get(slot).rank[at, rows[new]]
            fresh = ~self._corrections_too_old(frame, of[new], 0 * new + slot, rows[new], held)
            new, at = new[fresh], at[fresh]
            cells = at, rows[new]
            self._minutes.put(slot, cells, parts.wh[new], ranks[new], marks[new] * (at == 0))
            if len(changed := np.unique(rows[new])):
                self._store_derived(summed(self._minutes, slot, changed), Mark.SUMMED)
            for row in never_whole(self._minutes, slot, np.unique(rows[new[at == 0]])).tolist():
                self._aside.name(row, slot, NEVER_WHOLE)

    def _store_derived(self, readings: IntervalReadings, source: Mark) -> None:
        for day, part, slots in by_block(readings.slots, self.days.length):
            if day in self.days or readings.ranks[part].any():
                new = part[self.days.news_derived(day, slots, readings[part], source)]
                self._see(day, readings.slots[new] % self.days.length)
                self._store(day, readings[new])

    def _store(self, day: int, readings: IntervalReadings) -> None:
        if not len(readings.rows):
            return
        some = readings if readings.ranks.all() else readings[readings.ranks > 0]
        earlier, moved = self._index.note_readings(some.rows, some.slots)
        if len(earlier):
            self.newcomers.append((earlier, moved))
        cells = readings.slots % self.days.length, readings.rows
        self.days.store(day, cells, readings)
        if not (readings.marks & SAMPLED).any():
            self._aside.note_readings(day, cells)
        self._note_change(day, cells)

    def _note_change(self, day: int, cells: Cells) -> None:
        self.profiles.forget(day)
        self.pending.readings(day, *cells)

    def _see(self, day: int, slots: Ints) -> None:
        if len(due := self.days.see(day, slots)):
            self.pending.due(day, due)

    def _reject_registers(self, wrong: dict[str, Ints]) -> None:
        """Those that have just come. Any other was named when it did."""
        for reason, keys in wrong.items():
            for frame, indices, own in self._new_registers if len(keys) else ():
                self._reject(frame, indices[np.isin(own, keys)], "invalid", reason)

    def _reject(self, frame: AnyFrame, indices: Ints, code: RejectionCode, reason: str) -> None:
        for at in indices.tolist():
            source = located(frame.source, int(np.frombuffer(frame.places, "<i8")[at]))
            self._rejections.append(
                rejection(code, reason, source, original(frame, at, self._grid))
            )
