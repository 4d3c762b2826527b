"""Plots made with matplotlib, as inline SVG."""

import io

from markupsafe import Markup
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

BLUE = "#2563b0"


def figure(ylabel: str, xlabel: str = "", height: float = 2.7) -> tuple[Figure, Axes]:
    made = Figure(figsize=(9, height))
    bottom = (0.5 if xlabel else 0.3) / height
    axes = made.add_axes((0.075, bottom, 0.91, 0.96 - bottom))
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", color="#e4e7eb", linewidth=0.6)
    axes.set_axisbelow(True)
    axes.set(ylabel=ylabel, xlabel=xlabel)
    axes.tick_params(labelsize=9)
    return made, axes


def svg(made: Figure) -> Markup:
    text = io.StringIO()
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "flexwatch"}):
        made.savefig(
            text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type"))
        )
    return Markup(text.getvalue()[text.getvalue().index("<svg") :])
