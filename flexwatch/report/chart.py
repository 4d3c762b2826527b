"""An activation's load, baseline, band and promise, as the few SVG paths of `parts.html`.

matplotlib takes longer over one chart than its verification does.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import timedelta
from itertools import groupby
from math import ceil, floor, log10
from zoneinfo import ZoneInfo

from schemas.outputs import EarlierInterval, Verification, VerifiedInterval
from schemas.status import ActivationState
from schemas.units import DAY_MINUTES, sign_of

ChartedInterval = EarlierInterval | VerifiedInterval

_TICK_MINUTES = (15, 30, 60, 120, 180, 360, 720, DAY_MINUTES)
# A phone shows every second one.
_MOST_TICKS = 8


@dataclass(frozen=True)
class Chart:
    """Positions are in percent of its width and height, so that its text keeps its size."""

    phases: list[tuple[str, float, float]]  # name, left and width
    band: str
    lines: dict[str, str]
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]


def chart_of(record: Verification | ActivationState, timezone: str) -> Chart | None:
    """None if there is nothing to draw."""
    step = timedelta(minutes=record.interval_minutes)
    intervals: list[ChartedInterval] = [*getattr(record, "before", ()), *record.intervals]
    series = {
        "baseline": [one.baseline_kw for one in intervals],
        "promise": [_promise(record, one) for one in intervals],
        "load": [one.measured_kw for one in intervals],
    }
    edges = [[one.low_kw for one in intervals], [one.high_kw for one in intervals]]
    known = [kw for values in (*series.values(), *edges) for kw in values if kw is not None]
    if not known:
        return None
    ticks = _round_ticks(min(*known, 0.0), max(*known, 0.001))
    first = intervals[0].start
    length = intervals[-1].start + step - first
    spans = [
        (
            round(100 * (one.start - first) / length, 2),
            round(100 * (one.start + step - first) / length, 2),
        )
        for one in intervals
    ]

    def y(kw: float) -> float:
        return round(100 * (ticks[-1] - kw) / (ticks[-1] - ticks[0]), 1)

    boxes = (
        f"M{left} {y(low)}H{right}V{y(high)}H{left}Z"
        for (left, right), low, high in zip(spans, *edges, strict=True)
        if low is not None and high is not None
    )
    return Chart(
        phases=_phases(intervals, spans),
        band="".join(boxes),
        lines={name: _steps(values, spans, y) for name, values in series.items()},
        x_ticks=_time_ticks(intervals, spans, record.interval_minutes, ZoneInfo(timezone)),
        y_ticks=[(y(kw), f"{kw:,.6g}") for kw in ticks],
    )


def _promise(record: Verification | ActivationState, interval: ChartedInterval) -> float | None:
    """The load that was promised. A share of the homes has no share of a limit."""
    if _phase(interval) != "response":
        return None
    share = getattr(record, "live_share", None)
    if record.limit_kw is not None or not record.requested_kw or interval.baseline_kw is None:
        return None if share else record.limit_kw
    return interval.baseline_kw - (share or 1.0) * record.requested_kw * sign_of(record.direction)


def _phase(interval: ChartedInterval) -> str:
    return interval.phase if isinstance(interval, VerifiedInterval) else "before"


def _phases(
    intervals: Sequence[ChartedInterval], spans: list[tuple[float, float]]
) -> list[tuple[str, float, float]]:
    runs = groupby(zip(map(_phase, intervals), spans, strict=True), lambda pair: pair[0])
    extents = ((phase, [edge for _, span in run for edge in span]) for phase, run in runs)
    return [(phase, edges[0], round(edges[-1] - edges[0], 2)) for phase, edges in extents]


def _time_ticks(
    intervals: Sequence[ChartedInterval],
    spans: list[tuple[float, float]],
    minutes: int,
    zone: ZoneInfo,
) -> list[tuple[float, str]]:
    roomy = (one for one in _TICK_MINUTES if _MOST_TICKS * one >= len(intervals) * minutes)
    every = next(roomy, DAY_MINUTES)
    times = (one.start.astimezone(zone) for one in intervals)
    return [
        (left, f"{time:{'%a %H:%M' if every > 180 else '%H:%M'}}")
        for (left, _), time in zip(spans, times, strict=True)
        if (time.hour * 60 + time.minute) % every < minutes
    ]


def _steps(
    values: list[float | None], spans: list[tuple[float, float]], y: Callable[[float], float]
) -> str:
    path = []
    reached = None
    for kw, (left, right) in zip(values, spans, strict=True):
        if kw is not None:
            path.append(f"{'V' if reached == left else f'M{left} '}{y(kw)}H{right}")
            reached = right
    return "".join(path)


def _round_ticks(low: float, high: float) -> list[float]:
    """
    >>> _round_ticks(-12, 175)
    [-50, 0, 50, 100, 150, 200]
    """
    size = 10 ** floor(log10((high - low) / 5))
    step = next(size * one for one in (1, 2, 5, 10) if size * one * 5 >= high - low)
    return [step * number for number in range(floor(low / step), ceil(high / step) + 1)]
