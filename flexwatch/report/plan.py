"""plan.html."""

import numpy as np

from flexwatch.report.page import render
from flexwatch.report.plots import BLUE, figure, svg
from operators.planning.plan import Plan


def plan_report(plan: Plan) -> str:
    made, axes = figure("rebound, kW", "minutes after the end", 3.2)
    for label, values, colour in (
        ("all at once", plan.rebound_at_once_kw, "grey"),
        ("as planned", plan.rebound_kw, BLUE),
    ):
        if values:
            edges = plan.interval_minutes * np.arange(len(values) + 1)
            axes.stairs(values, edges, baseline=None, color=colour, linewidth=1.8, label=label)
    if plan.cap_kw is not None:
        axes.axhline(plan.cap_kw, color="firebrick", linestyle="--", label="cap")
    if plan.rebound_kw:
        axes.legend(frameon=False)
    return render("plan.html", plan=plan, plot=svg(made))
