"""Check the times of readings and samples, and send them to the shards of their households."""

from collections.abc import Callable
from datetime import datetime, timedelta
from functools import partial
from zoneinfo import ZoneInfo

import numpy as np

from operators.core.arrays import Bools, Ints, counting, distinct
from operators.core.grid import Grid
from operators.core.routing import Outgoing
from operators.intake.columns import ReadingColumns, SampleColumns
from operators.intake.frames import MILLI, Framer, rank_of
from operators.intake.rejections import located, rejection
from schemas import limits
from schemas.internal import Frame, SampleFrame, SpanFrame
from schemas.outputs import RejectionCode, Source
from schemas.settings import Settings

Check = tuple[Bools, RejectionCode, str]
Original = Callable[[int], bytes]

# A sample can complete the intervals of so many minutes before it, and not as an estimate.
_SAMPLE_REACH_MINUTES = 75


class MeterIntake:
    """`now` is the wall time. `original` gives the message behind an entry of the columns."""

    def __init__(self, settings: Settings, frame_bytes: int) -> None:
        self._grid = Grid.of(settings)
        self._framer = partial(Framer, shards=settings.shards, most_bytes=frame_bytes)
        zones = {settings.timezone, *(settings.of(pool).timezone for pool in settings.pools)}
        # An hour may begin as the grid's does, or as a local one. Summer time leaves that alone.
        offsets = (ZoneInfo(zone).utcoffset(datetime(2025, 1, 1)) for zone in zones)  # noqa: DTZ001
        local = (-(one or timedelta()) // timedelta(minutes=1) for one in offsets)
        self._hour_starts = {0, *((one - settings.grid_offset_minutes) % 60 for one in local)}

    def readings(
        self, columns: ReadingColumns, source: Source, now: float, original: Original
    ) -> list[Outgoing]:
        interval = self._grid.minutes
        starts = columns.seconds / 60 - self._grid.offset_minutes
        stated = columns.minutes > 0
        minutes = np.where(stated, columns.minutes, interval)
        plain = minutes == interval
        whole = starts.astype(np.int64)
        slots = whole // interval
        on_grid = starts == slots * interval
        fits = np.ones(len(starts), np.bool_)
        if not plain.all():
            fits = (60 % minutes == 0) | (minutes % 60 == 0)
            on_own = np.any([(starts - hour) % minutes == 0 for hour in self._hour_starts], axis=0)
            on_grid = np.where(plain | (minutes > 60), on_grid, on_own)
        last_second = columns.seconds + 60 * np.maximum(minutes - interval, 0)
        grid_of = f"the {interval}-minute grid, or on that of the reading's `minutes`"
        timely: list[Check] = [
            (starts < 0, "too_old", "`start` is before 1970"),
            (
                last_second > now + limits.READING_AHEAD.total_seconds(),
                "in_the_future",
                "it lies in the future",
            ),
            (~fits, "wrong_interval", "`minutes` must divide the hour, or be whole hours"),
        ]
        checks: list[Check] = [*timely, (~on_grid, "off_grid", f"`start` is not on {grid_of}")]
        outgoing, usable = _checked(checks, columns.places, source, original)

        framer = self._framer(columns, source, now)
        values = {
            "wh": (np.rint(columns.kwh * MILLI), "<i4"),
            "ranks": (rank_of(columns.revision, columns.measured), "<u4"),
        }
        chosen = usable & plain
        outgoing += framer.frames(
            Frame, chosen, distinct(slots[chosen]), slots=(slots, "<i4"), **values
        )
        if not chosen.all():
            values |= {"starts": (whole, "<i4"), "minutes": (columns.minutes, "<i4")}
            chosen = usable & ~plain
            last = (whole + minutes - 1) // interval
            outgoing += framer.frames(
                SpanFrame, chosen, _between(slots[chosen], last[chosen]), **values
            )
            strays = ~on_grid & (starts == whole) & ~np.any([check[0] for check in timely], axis=0)
            outgoing += framer.frames(partial(SpanFrame, strays=True), strays, slots[:0], **values)
        return outgoing

    def samples(
        self, columns: SampleColumns, source: Source, now: float, original: Original
    ) -> list[Outgoing]:
        seconds = columns.seconds - 60 * self._grid.offset_minutes
        ahead = columns.seconds > now + limits.READING_AHEAD.total_seconds()
        checks: list[Check] = [
            (seconds < 0, "too_old", "`time` is before 1970"),
            (ahead, "in_the_future", "`time` is in the future"),
        ]
        outgoing, usable = _checked(checks, columns.places, source, original)
        framer = self._framer(columns, source, now)
        times = np.rint(seconds * MILLI).astype(np.int64)
        values = np.rint(columns.values * MILLI**2)
        for power in (False, True):
            chosen = usable & (columns.power == power)
            last = np.unique(times[chosen] // (60 * MILLI * self._grid.minutes))
            first = np.maximum(last - _SAMPLE_REACH_MINUTES // self._grid.minutes, 0)
            outgoing += framer.frames(
                partial(SampleFrame, power=power),
                chosen,
                _between(first, last),
                times=(times, "<i8"),
                values=(values[: 1 if power else 2], "<i8"),
            )
        return outgoing


def _checked(
    checks: list[Check], places: Ints, source: Source, original: Original
) -> tuple[list[Outgoing], Bools]:
    """The rejections, each for the first check that fails; and the entries that pass them all."""
    outgoing: list[Outgoing] = []
    usable = np.ones(len(places), dtype=np.bool_)
    for wrong, code, reason in checks:
        for at in np.flatnonzero(wrong & usable).tolist():
            outgoing.append(rejection(code, reason, located(source, int(places[at])), original(at)))
        usable &= ~wrong
    return outgoing, usable


def _between(first: Ints, last: Ints) -> Ints:
    """Every slot from any of `first` to its `last`."""
    first, last = np.unique(np.array([first, last]), axis=1)
    of, at = counting(last - first + 1)
    return np.unique(first[of] + at)
