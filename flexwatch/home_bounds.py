"""What homes would publish on `bounds`, worked out from files."""

from collections.abc import Iterator, Mapping
from datetime import datetime, timedelta
from math import ceil
from typing import Any

import msgspec
import pandas as pd

from flexwatch.files.options import FileOptions
from flexwatch.files.plain import Shape, read_table
from flexwatch.planning import home_day
from operators.comparison import rounded
from operators.planning.home import Battery, cost_of, flexibility, schedule
from operators.planning.program import InfeasibleError
from schemas.inputs import Bounds

METERS = Shape(["household"], ["load_kwh", "pv_kwh"], ["start"])
CHARGES = Shape(["household"], ["kwh"], ["plug_in", "plug_out"], ["plug_out > plug_in", "kwh >= 0"])
_WEATHER = Shape(numbers=["irradiance_wm2"], times=["time"])


def bounds_from_files(
    flags: Mapping[str, Any],
    options: FileOptions,
    pool: str,
    begin: datetime,
    minutes: int,
    battery: Battery,
) -> Iterator[dict[str, Any]]:
    """Each home's `Bounds`, with its self-consumption and autarchy over the day."""

    def read(name: str, shape: Shape) -> pd.DataFrame:
        if not flags[name]:
            return pd.DataFrame(columns=[*shape.names, *shape.numbers, *shape.times])
        table, rejections = read_table(flags[name], shape, options)
        if rejections:
            options.note(
                f"--{name}: {len(rejections)} rows rejected, first as {rejections[0].reason}"
            )
        return table

    meters, charges, weather = (
        read("meters", METERS),
        read("charges", CHARGES),
        read("weather", _WEATHER),
    )
    sun = weather.groupby("time")["irradiance_wm2"].mean() if len(weather) else None
    slots, end = range(ceil(minutes / 15)), begin + timedelta(minutes=minutes)
    for household, meter in meters.groupby("household"):
        own = charges[charges["household"] == household]
        day = home_day(meter, own, sun, begin.timestamp(), flags["method"], battery, flags["price"])
        if day is None:
            options.note(
                f"{household}: no bounds, as too little was metered on the grid before --start"
            )
            continue
        home, error = day
        try:
            planned = schedule(home)
            room = flexibility(home, planned, slots)
            # The dearer direction, at its bound, sets the one price that a home publishes.
            edges = (0.999 * kw for kw in (room.min_kw, room.max_kw) if abs(kw) > 1e-3)
            costs = [cost_of(home, planned, slots, kw) / abs(kw * len(slots) / 4) for kw in edges]
        except InfeasibleError:
            options.note(f"{household}: no bounds, as no schedule keeps its limits")
            continue
        figures = room.min_kw, room.max_kw, max(costs, default=0.0), error[slots].max()
        yield msgspec.to_builtins(
            Bounds(str(household), pool, begin, end, *map(rounded, figures))
        ) | {
            "self_consumption": rounded(planned.self_consumption),
            "autarchy": rounded(planned.autarchy),
        }
