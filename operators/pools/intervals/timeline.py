"""A pool's closed intervals: their records, and what they show between activations."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache
from math import isnan
from zlib import crc32

import msgspec
import numpy as np

from operators.core.arrays import Floats, Ints
from operators.core.calendar import calendar
from operators.core.grid import ALWAYS, Grid
from operators.core.rounding import rounded, rounded_or_none
from operators.core.scopes import POOL_SCOPE
from operators.core.store import PoolStore
from operators.detection.expected import LEARNING_DAYS, ExpectedLoad, Moment
from operators.pools.intervals.series import ClosedFigures, series_of
from operators.pools.intervals.views import Baseline, View, views_of
from operators.pools.state.facts import PoolFacts
from operators.verification.screening import Finding, screen
from schemas.outputs import Detection, DetectionKind, PoolInterval

EXPECTED = "expected"
# Rows of what is stored for each day: what was last said of each interval. The baseline and the
# band are those of the expected load, and the view is a checksum of what an activation adds.
_KW, _COVERAGE, _MEMBERS, _FAULT, _BASELINE, _BAND, _VIEW = range(7)
_ROWS = _VIEW + 1
# A change of membership beyond this share moves the load by more than its noise.
_MEMBERSHIP_CHANGE = 0.02
# The expected load takes weeks to forget a load that was wrong by this share of the day's peak.
_WILD_SHARE = 0.25

Lines = list[list[float]]  # those rows, for each interval


class Timeline:
    """`baselines` gives those of the activations that touch some slots.

    Just before `advance`, the caller may set `prepared` to the slots `ahead` and their series.
    """

    def __init__(
        self, store: PoolStore, facts: PoolFacts, baselines: Callable[[range], Iterable[Baseline]]
    ) -> None:
        self._store = store
        self._facts = facts
        self._baselines = baselines
        self._grid = facts.grid
        self.shown_until = store.get(int, "shown-until") or ALWAYS
        self.latest = store.get(PoolInterval, "latest")
        self.prepared: tuple[range, ClosedFigures] | None = None
        self._last_table: tuple[int, Floats] | None = None
        self._model: ExpectedLoad | None = None
        self._members = 0
        # The latest days too, since format 1 could store their sums and not the note of the change.
        self._changed = {int(day) for (day,) in store.parts("restate")} | {*facts.sums.days()[-3:]}

    def touch(self, slots: range) -> None:
        """Note that what was said of these intervals may be out of date. The note is stored."""
        if past := range(slots.start, min(slots.stop, self.shown_until)):
            for day in self._grid.days(past.start, past.stop):
                self._changed.add(day)
                self._store.put(None, "restate", str(day))

    def note_erasure(self) -> None:
        """The next `revise` says nothing, or its records would give the erased readings away."""
        self._store.put(None, "erasing")

    @property
    def erasing(self) -> bool:
        return bool(self._store.parts("erasing"))

    def revise(self) -> list[PoolInterval | Detection]:
        """Say again the closed intervals whose load or activation has changed."""
        outputs: list[PoolInterval | Detection] = []
        for day in sorted(self._changed):
            slots = self._slots(day)
            if past := range(slots.start, min(slots.stop, self.shown_until)):
                outputs += self._show(past, learn=False)
            self._store.drop("restate", str(day))
        self._changed = set()
        if self.erasing:
            self._store.drop("erasing")
            return []
        return outputs

    @property
    def revisable(self) -> bool:
        return bool(self._changed)

    def ahead(self, until: int) -> range | None:
        """The slots that `advance` would show first."""
        return next(self._days(self.shown_until, until), None) if until > self.shown_until else None

    def sums_for(self, slots: range) -> Ints:
        """What the series of these slots is made of."""
        lookback = range(slots.start - self._grid.per_day, slots.stop)
        return self._facts.sums.read(POOL_SCOPE, lookback)

    def advance(self, until: int) -> list[PoolInterval | Detection]:
        outputs: list[PoolInterval | Detection] = []
        if until > self.shown_until:
            for slots in self._days(self.shown_until, until):
                outputs += self._show(slots, learn=True)
            self.shown_until = until
            self._store.put(until, "shown-until")
        self.prepared = None
        return outputs

    def drop_before(self, slot: int) -> None:
        self._last_table = None
        for (day,) in self._store.parts("shown"):
            if int(day) < slot // self._grid.per_day:
                self._store.drop("shown", day)

    def _slots(self, day: int) -> range:
        return range(day * self._grid.per_day, (day + 1) * self._grid.per_day)

    def _days(self, first: int, stop: int) -> Iterator[range]:
        for slots in map(self._slots, self._facts.sums.days(first)):
            if part := range(max(slots.start, first), min(slots.stop, stop)):
                yield part

    def _series(self, slots: range) -> ClosedFigures:
        if self.prepared is not None and self.prepared[0] == slots:
            return self.prepared[1]
        return series_of([self.sums_for(slots)], self._grid)[0]

    def _faults(self, slots: range, series: ClosedFigures) -> tuple[list[bool], list[Finding]]:
        """For the interval before these and each of them, whether it is faulty; and why."""
        if not series.unusual:
            return [False] * (len(slots) + 1), []
        per_day = self._grid.per_day
        commands = self._facts.commands(range(slots.start - per_day, slots.stop))
        trusting = not self._facts.settings.scale_fault_below
        screening = screen(series.sums, commands, self._grid.minutes, trusting)
        return screening.faulty()[per_day - 1 :].tolist(), screening.findings

    def _table(self, day: int) -> Floats:
        """Format 1 stored no views."""
        if self._last_table is None or self._last_table[0] != day:
            table = np.full((_ROWS, self._grid.per_day), np.nan)
            if (data := self._store.get(bytes, "shown", str(day))) is not None:
                held = np.frombuffer(data, "<f8").reshape(-1, self._grid.per_day)
                table[: len(held)] = held
            self._last_table = day, table
        return self._last_table[1]

    def _show(self, slots: range, learn: bool) -> list[PoolInterval | Detection]:
        per_day = self._grid.per_day
        day, first = divmod(slots.start, per_day)
        series = self._series(slots)
        [faulty_before, *faulty], findings = self._faults(slots, series)
        table = self._table(day)
        shown: list[list[float]] = table[:, first : first + len(slots)].T.tolist()
        fresh = [[*figures, float(one)] for figures, one in zip(series.shown, faulty, strict=True)]
        views = views_of(self._facts, self._baselines(slots), slots, series.load.kw.tolist())
        checksums = {slot: crc32(msgspec.json.encode(view)) for slot, view in views.items()}
        news = self._news(slots, fresh, checksums, shown, learn)
        drifts = self._expect(slots, series, faulty, shown) if learn else []
        if not news:
            return []
        if not learn and _rewritten(np.array(shown)[:, _KW], np.array(fresh)[:, _KW], per_day):
            self._model = None
        outputs: list[PoolInterval | Detection] = []
        for at in news:
            known = shown[at][_FAULT] == 1 or (faulty[at - 1] if at else faulty_before)
            shown[at][:_BASELINE] = fresh[at]
            shown[at][_VIEW] = checksums.get(slots[at], 0)
            record = self._record(slots[at], shown[at], series.rolling[at], views.get(slots[at]))
            outputs.append(record)
            if faulty[at] and not known:
                found = [one for one in findings if one.evident == per_day + at]
                outputs.append(_detection("data_fault", record, found))
            elif at in drifts:
                outputs.append(_detection("unscheduled_deviation", record))
        table.T[first : first + len(slots)] = shown
        self._store.put_floats(table, "shown", str(day))
        if self.latest is None or record.start >= self.latest.start:
            self.latest = record
            self._store.put(record, "latest")
        return outputs

    def _news(
        self, slots: range, fresh: Lines, checksums: dict[int, int], shown: Lines, learn: bool
    ) -> list[int]:
        """The positions of the intervals that need a record."""
        news = []
        reported = False
        for at, (new, old) in enumerate(zip(fresh, shown, strict=True)):
            reported |= not isnan(new[_KW])
            # Before a pool's first reading there is nothing to say, nor later of an empty past.
            if self.latest is None:
                due = reported
            else:
                due = learn or not (isnan(new[_KW]) and isnan(old[_MEMBERS]))
            if due and (new[_MEMBERS] > 0 or old[_MEMBERS] > 0):
                old_view = 0 if isnan(old[_VIEW]) else old[_VIEW]
                if checksums.get(slots[at], 0) != old_view or not all(map(_same, new, old)):
                    news.append(at)
        return news

    def _expect(
        self, slots: range, series: ClosedFigures, faulty: list[bool], shown: Lines
    ) -> list[int]:
        """Fill in the expected load, learning as it goes. Returns the positions of drifts."""
        if self._model is None:
            self._model = ExpectedLoad(self._grid.per_day)
            for past in self._days(slots.start - LEARNING_DAYS * self._grid.per_day, slots.start):
                earlier = self._series(past)
                blank = [[0.0] * _ROWS for _ in past]
                self._expect(past, earlier, self._faults(past, earlier)[0][1:], blank)
        facts, load = self._facts, series.load
        settings = facts.settings
        times, working = _local_times(self._grid, slots, settings.timezone, settings.holidays)
        moments = map(Moment, times, working, facts.weather(slots)[0].tolist())
        activated = facts.activated(slots).tolist()
        drifts = []
        rows = zip(moments, load.kw.tolist(), load.members.tolist(), strict=True)
        for at, (moment, kw, members) in enumerate(rows):
            if not members:
                continue
            if abs(members - self._members) > _MEMBERSHIP_CHANGE * members:
                self._model.silence(24)
            self._members = members
            if (expected := self._model.get(moment)) is not None:
                shown[at][_BASELINE:_VIEW] = expected[0] * members, expected[1] * members
            # A steady load is an estimate from a few meters, and is expected as their baseline.
            measured = series.coverage[at] >= settings.min_coverage or series.steady[at]
            quiet = measured and not (activated[at] or faulty[at])
            if quiet and self._model.update(moment, kw / members):
                drifts.append(at)
        bands = load.band(np.array([line[_BAND] for line in shown])).tolist()
        for line, band in zip(shown, bands, strict=True):
            line[_BAND] = band
        return drifts

    def _record(
        self, slot: int, shown: list[float], rolling: list[float], view: View | None
    ) -> PoolInterval:
        baseline = shown[_BASELINE]
        band = shown[_BAND]
        mean_1h, peak_1h, mean_24h, peak_24h = map(rounded_or_none, rolling)
        record = PoolInterval(
            pool=self._facts.pool,
            start=self._grid.start(slot),
            minutes=self._grid.minutes,
            households=int(shown[_MEMBERS]),
            coverage=shown[_COVERAGE],
            measured_kw=rounded_or_none(shown[_KW]),
            baseline_kw=rounded_or_none(baseline),
            low_kw=rounded_or_none(baseline - band),
            high_kw=rounded_or_none(baseline + band),
            mean_1h_kw=mean_1h,
            peak_1h_kw=peak_1h,
            mean_24h_kw=mean_24h,
            peak_24h_kw=peak_24h,
            activation=None,
            method=None if isnan(baseline) else EXPECTED,
        )
        if view is None:
            return record
        added = msgspec.structs.asdict(view)
        if view.method is None:
            for name in ("method", "baseline_kw", "low_kw", "high_kw"):
                del added[name]
        elif view.baseline_kw is None:
            added["method"] = None
        return msgspec.structs.replace(record, **added)


@lru_cache(maxsize=256)
def _local_times(grid: Grid, slots: range, zone: str, region: str) -> tuple[list[int], list[bool]]:
    """Each slot's time of day, and whether that is a working day. Most pools ask for the same."""
    days = calendar(grid, slots.start, slots.stop, zone, region)
    return days.time.tolist(), days.working[days.day].tolist()


def _same(new: float, old: float) -> bool:
    return new == old or (isnan(new) and isnan(old))


def _rewritten(old_kw: Floats, new_kw: Floats, per_day: int) -> bool:
    """Whether the expected load must be learnt again: it missed half a day, or took a wild load."""
    filled = np.isnan(old_kw) & ~np.isnan(new_kw)
    wild = np.abs(old_kw - new_kw) > _WILD_SHARE * np.fmax.reduce(np.abs(new_kw))
    return bool(2 * filled.sum() >= per_day or wild.any())


def _detection(
    kind: DetectionKind, record: PoolInterval, found: Sequence[Finding] = ()
) -> Detection:
    kw = 0.0
    if record.measured_kw is not None and record.baseline_kw is not None:
        kw = rounded(record.measured_kw - record.baseline_kw)
    return Detection(
        pool=record.pool,
        activation=record.activation,
        kind=kind,
        at=record.start,
        kw=kw,
        method=record.method or EXPECTED,
        detail=", ".join(dict.fromkeys(one.kind for one in found)) or None,
        seen="; ".join(one.seen for one in found) or None,
    )
