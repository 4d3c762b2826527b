"""The report of `flexwatch offers`."""

from collections import Counter

from markupsafe import Markup

from flexwatch.report.page import render
from flexwatch.report.plots import BLUE, figure, svg
from operators.offers.evaluation import OfferResults


def offers_report(result: OfferResults) -> str:
    def bars(label: str, field: str) -> Markup:
        made, axes = figure(label, height=2.2)
        values = [getattr(score, field) or 0.0 for score in result.scores.values()]
        axes.bar(range(len(values)), values, 0.5, color=BLUE)
        axes.set_xticks(range(len(values)), list(result.scores), parse_math=False)
        return svg(made)

    fields = {
        "error (FAE)": "fae",
        "PR area, hourly": "pr_area_hourly",
        "spot saving": "spot_saving",
    }
    latest = {one.device: one for one in result.offers}.values()
    return render(
        "offers.html",
        result=result,
        plots=[bars(*pair) for pair in fields.items()] if result.scores else [],
        reasons=Counter(one.reason for one in latest if one.reason),
    )
