"""What homes would publish on `bounds`, worked out from files."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import datetime, timedelta
from math import ceil
from typing import Any

import msgspec
import numpy as np
import pandas as pd

from flexwatch.files.options import FileOptions
from flexwatch.files.plain import Shape, read_table
from operators.core.arrays import Floats
from operators.core.rounding import rounded
from operators.planning import home as program
from operators.planning.forecast import LoadMethod, forecast
from operators.planning.home import Battery, cost_of, flexibility, schedule
from operators.planning.program import InfeasibleError
from schemas.inputs import Bounds
from schemas.units import DAY_SECONDS, HOUR_SECONDS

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


_SLOT_SECONDS, _SLOTS = 900, 96
_HISTORY_DAYS = 56
_VEHICLE_ROOM_KWH = 36.0


def home_day(
    meter: pd.DataFrame,
    charges: pd.DataFrame,
    sun: pd.Series | None,
    begin: float,
    method: LoadMethod,
    battery: program.Battery,
    price: float,
) -> tuple[program.Home, Floats] | None:
    """A home's 96 quarter hours from `begin`, forecast from before it, and the error of each.

    `meter` has start, load_kwh and pv_kwh. None with under three days of it.
    """
    past = meter[meter["start"] < begin].drop_duplicates("start", keep="last").set_index("start")
    step = int(np.median(np.diff(np.sort(past.index)))) if len(past) > 1 else 0
    if not step or DAY_SECONDS % step or len(past) * step < 3 * DAY_SECONDS:
        return None
    times = np.arange(begin - _HISTORY_DAYS * DAY_SECONDS, begin + DAY_SECONDS, step)
    load, pv = (
        past[["load_kwh", "pv_kwh"]].reindex(times[: -DAY_SECONDS // step]).to_numpy().T
        * HOUR_SECONDS
        / step
    )
    sun_wm2 = (
        None
        if sun is None
        else np.interp(times + step / 2, sun.index, sun.to_numpy(), np.nan, np.nan)
    )
    ahead = forecast(load, pv, DAY_SECONDS // step, method, sun_wm2)
    series = np.array([ahead.load_kw, ahead.pv_kw, ahead.error_std_kw])
    load, pv, error = series[:, np.arange(_SLOTS) * _SLOT_SECONDS // step]
    if np.isnan(load + pv + error).any():
        return None
    vehicles = []
    for plug_in, plug_out, kwh in charges[["plug_in", "plug_out", "kwh"]].to_numpy().tolist():
        first, stop = (
            int(np.ceil((plug_in - begin) / _SLOT_SECONDS)),
            int((plug_out - begin) // _SLOT_SECONDS),
        )
        if (slots := min(stop, _SLOTS) - max(first, 0)) > 0:
            # A charge that runs over the day's edge needs its share of the energy within the day.
            one = program.Charge(max(first, 0), min(stop, _SLOTS), 0.0, _VEHICLE_ROOM_KWH)
            needed = one.efficiency * min(kwh * slots / (stop - first), slots * one.max_kw / 4)
            vehicles.append(replace(one, needed_kwh=needed, room_kwh=max(one.room_kwh, needed)))
    return program.Home(load, pv, np.full(_SLOTS, price), 0.25, battery, vehicles), error
