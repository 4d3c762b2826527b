"""Forecasts of PV, trained on a file's earlier hours and scored on its last year."""

from pathlib import Path

import click
import numpy as np

from benchmarks.figures import report, say
from flexwatch.files.options import FileOptions
from flexwatch.files.plain import TableShape, read_table
from operators.core.arrays import Floats
from operators.planning.forecast import LEAST_LSTM_DAYS
from operators.planning.pv import Roof
from schemas.settings import UnusableError
from schemas.units import HOUR_SECONDS

SCORED_DAYS, SEEDS = 365, 3
_COLUMNS = ["pv_kwh", "irradiance_wm2", "temperature_c"]


def read_roof(path: Path, timezone: str) -> Roof:
    """In whole days up to the file's end."""
    shape = TableShape(
        numbers=["irradiance_wm2"], times=["start"], defaults=dict.fromkeys(_COLUMNS[::2], np.nan)
    )
    table = read_table(path, shape, FileOptions(timezone=timezone))[0]
    hourly = table.groupby(table["start"] // HOUR_SECONDS)[_COLUMNS].mean()
    days = int(hourly.index[-1] + 1 - hourly.index[0]) // 24
    hours = np.arange(-24 * days, 0) + hourly.index[-1] + 1
    kw, sun, warmth = hourly.reindex(hours).to_numpy().T
    return Roof(kw, sun, warmth, 24)


@click.command(help=f"{__doc__} FILE is hourly, with start, {', '.join(_COLUMNS)}.")
@click.argument("file", type=Path)
@click.argument("timezone", metavar="TZ")
def main(file: Path, timezone: str) -> None:
    try:
        roof = read_roof(file, timezone)
    except UnusableError as error:
        raise click.ClickException(str(error)) from None
    if (training_days := len(roof.kw) // 24 - SCORED_DAYS) < LEAST_LSTM_DAYS:
        raise click.ClickException(f"it takes a year and {LEAST_LSTM_DAYS} days")
    scored = ~np.isnan(roof.kw + roof.yesterday + roof.slope)
    scored[: 24 * training_days] = False

    def rmse(forecast: Floats) -> float:
        return round(float(np.sqrt(np.mean((forecast - roof.kw)[scored] ** 2))), 4)

    by_seed = []
    for seed in range(SEEDS):
        by_seed.append(rmse(roof.lstm(training_days, seed)))
        say(f"seed {seed}: {by_seed[-1]} kW")
    report(
        {
            "yesterday": rmse(roof.yesterday),
            "slope": rmse(roof.slope),
            "lstm": round(float(np.mean(by_seed)), 4),
            "lstm_by_seed": by_seed,
            "hours": int(scored.sum()),
        }
    )


if __name__ == "__main__":
    main()
