"""backtest.html and backtest.csv."""

from markupsafe import Markup

from flexwatch.files.writing import spreadsheet
from flexwatch.report.page import render
from flexwatch.report.plots import BLUE, figure, svg
from operators.baselines.backtest import FLOOR, PoolBacktest, Score

_PLOTTED = 7


def backtest_report(pools: list[PoolBacktest]) -> str:
    return render("backtest.html", pools=[(one, _by_step(one), _by_size(one)) for one in pools])


def backtest_csv(pools: list[PoolBacktest]) -> str:
    fields = Score.__struct_fields__[:-1]
    rows = [(one.pool, *(getattr(s, name) for name in fields)) for one in pools for s in one.scores]
    return spreadsheet([("pool", *fields), *rows])


def _by_step(pool: PoolBacktest) -> Markup:
    made, axes = figure("RMSE, kW", "minutes into the window", 3.4)
    axes.set_position((0.075, 0.15, 0.68, 0.8))
    for rank, score in enumerate(pool.scores):
        if rank < _PLOTTED or score.method in (pool.method, FLOOR):
            errors = [float("nan") if kw is None else kw for kw in score.rmse_by_step_kw]
            minutes = [pool.interval_minutes * (step + 1) for step in range(len(errors))]
            axes.plot(minutes, errors, "k:" if score.method == FLOOR else "-", label=score.method)
    axes.set_ylim(bottom=0)
    axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize=9)
    return svg(made)


def _by_size(pool: PoolBacktest) -> Markup:
    made, axes = figure("RMSE, kW a household", "households")
    sizes = sorted(pool.by_size)
    axes.plot(sizes, [pool.by_size[size].rmse_kw / size for size in sizes], "o-", color=BLUE)
    axes.set(xlim=(0, None), ylim=(0, None))
    return svg(made)
