"""report.html: a table of activations, and a plot of each.

The plots are a few SVG paths each. matplotlib takes longer over one than its verification does.
"""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import groupby
from math import ceil, floor, log10
from zoneinfo import ZoneInfo

from flexwatch.report.page import render
from schemas.outputs import Verification, VerifiedInterval
from schemas.settings import Settings
from schemas.units import DAY_MINUTES, sign_of

_WIDTH, _HEIGHT = 1000, 240
_TICK_MINUTES = (15, 30, 60, 120, 180, 360, 720, DAY_MINUTES)


@dataclass(frozen=True)
class Plot:
    """In the units of the template's view box."""

    phases: list[tuple[str, float, float]]  # name, left and width
    band: str
    lines: dict[str, str]
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]


def verification_report(
    standing: Mapping[str, Verification], settings: Settings, rejected: int
) -> str:
    entries = []
    for record in standing.values():
        zone = ZoneInfo(settings.of(record.pool).timezone)
        start = record.start.astimezone(zone)
        end = record.end.astimezone(zone)
        entries.append((record, start, end, _plot(record, zone)))
    verdicts = Counter(record.verdict or "cancelled" for record in standing.values())
    return render("verification.html", entries=entries, verdicts=verdicts, rejected=rejected)


def _plot(record: Verification, zone: ZoneInfo) -> Plot | None:
    intervals = record.intervals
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
    step = _WIDTH / len(intervals)

    def y(kw: float) -> float:
        return round(_HEIGHT * (ticks[-1] - kw) / (ticks[-1] - ticks[0]), 1)

    boxes = (
        f"M{at * step:.1f} {y(low)}H{(at + 1) * step:.1f}V{y(high)}H{at * step:.1f}Z"
        for at, (low, high) in enumerate(zip(*edges, strict=True))
        if low is not None and high is not None
    )
    runs = (
        (phase, list(run))
        for phase, run in groupby(range(len(intervals)), lambda n: intervals[n].phase)
    )
    minutes = record.interval_minutes
    every = next(
        (one for one in _TICK_MINUTES if 10 * one >= len(intervals) * minutes), DAY_MINUTES
    )
    times = (one.start.astimezone(zone) for one in intervals)
    return Plot(
        phases=[(phase, round(run[0] * step, 1), round(len(run) * step, 1)) for phase, run in runs],
        band="".join(boxes),
        lines={name: _steps(values, step, y) for name, values in series.items()},
        x_ticks=[
            (round(at * step, 1), f"{time:{'%a %H:%M' if every > 180 else '%H:%M'}}")
            for at, time in enumerate(times)
            if (time.hour * 60 + time.minute) % every < minutes
        ],
        y_ticks=[(y(kw), f"{kw:,.6g}") for kw in ticks],
    )


def _promise(record: Verification, interval: VerifiedInterval) -> float | None:
    """The load that was promised."""
    if interval.phase != "response":
        return None
    if record.limit_kw is not None or not record.requested_kw or interval.baseline_kw is None:
        return record.limit_kw
    return interval.baseline_kw - record.requested_kw * sign_of(record.direction)


def _steps(values: list[float | None], step: float, y: Callable[[float], float]) -> str:
    path = []
    for at, kw in enumerate(values):
        if kw is not None:
            joined = at > 0 and values[at - 1] is not None
            move = "V" if joined else f"M{at * step:.1f} "
            path.append(f"{move}{y(kw)}H{(at + 1) * step:.1f}")
    return "".join(path)


def _round_ticks(low: float, high: float) -> list[float]:
    """
    >>> _round_ticks(-12, 175)
    [-50, 0, 50, 100, 150, 200]
    """
    size = 10 ** floor(log10((high - low) / 5))
    step = next(size * one for one in (1, 2, 5, 10) if size * one * 5 >= high - low)
    return [step * number for number in range(floor(low / step), ceil(high / step) + 1)]
