"""report.html: a table of activations, and a plot of each."""

from collections import Counter
from itertools import groupby
from typing import TYPE_CHECKING, Any
from zoneinfo import ZoneInfo

import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from flexwatch.report.page import BLUE, GREEN, GREY, INK, ORANGE, figure, render, svg
from schemas.outputs import Verification

if TYPE_CHECKING:
    from flexwatch.replaying import Replay

_PHASES = {"lead": GREY, "response": GREEN, "rebound": ORANGE}
_TICK_MINUTES = (15, 30, 60, 120, 180, 360, 720, 1440)


def verification_report(run: "Replay") -> str:
    # Building axes costs more than drawing them, so one figure serves all.
    canvas = figure("kW")
    entries = []
    for record in run.standing.values():
        zone = ZoneInfo(run.settings.of(record.pool).timezone)
        plot = _plot(record, zone, *canvas) if record.intervals else None
        entries.append((record, record.start.astimezone(zone), record.end.astimezone(zone), plot))
    verdicts = Counter(record.verdict or "cancelled" for record in run.standing.values())
    return render(
        "verification.html", entries=entries, verdicts=verdicts, rejected=len(run.rejections)
    )


def _plot(record: Verification, zone: ZoneInfo, made: Figure, axes: Axes) -> Markup | None:
    def steps(name: str) -> Any:
        return np.array([getattr(one, name) for one in record.intervals], float)

    measured, baseline, low, high = map(steps, ("measured_kw", "baseline_kw", "low_kw", "high_kw"))
    edges, target = np.arange(len(measured) + 1), np.full(len(measured), np.nan)
    for artist in list(axes.patches):
        artist.remove()
    at = 0
    for phase, run in groupby(one.phase for one in record.intervals):
        span = slice(at, at + len(list(run)))
        at = span.stop
        axes.axvspan(span.start, at, color=_PHASES[phase], alpha=0.11, linewidth=0)
        if phase == "response" and record.limit_kw is not None:
            target[span] = record.limit_kw
        elif phase == "response" and record.requested_kw:
            sign = -1 if record.direction == "reduce" else 1
            target[span] = baseline[span] + sign * record.requested_kw
    every = np.concatenate([measured, low, high, target])
    if np.isnan(every).all():
        return None
    axes.stairs(high, edges, baseline=low, fill=True, color=BLUE, alpha=0.18, linewidth=0)
    axes.stairs(baseline, edges, baseline=None, color=BLUE, linewidth=1.3)
    axes.stairs(target, edges, baseline=None, color=GREEN, linewidth=1.3, linestyle="--")
    axes.stairs(measured, edges, baseline=None, color=INK, linewidth=1.7)
    bottom, top = min(float(np.nanmin(every)), 0.0), float(np.nanmax(every))
    axes.set(xlim=(0, at), ylim=(1.05 * bottom, top + 0.05 * (top - bottom) + 1e-3))
    times = [one.start.astimezone(zone) for one in record.intervals]
    minutes = next((m for m in _TICK_MINUTES if 8 * m >= at * record.interval_minutes), 1440)
    ticks = [
        n
        for n, t in enumerate(times)
        if (t.hour * 60 + t.minute) % minutes < record.interval_minutes
    ]
    axes.set_xticks(
        ticks, [f"{times[n]:{'%a %H:%M' if minutes > 180 else '%H:%M'}}" for n in ticks]
    )
    axes.locator_params(axis="y", nbins=4)
    return svg(made)
