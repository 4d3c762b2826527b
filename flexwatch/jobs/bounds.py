"""What homes would publish on `bounds`, worked out from files."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from math import ceil

import numpy as np
import pandas as pd

from flexwatch.files.homes import HomeFiles
from operators.core.rounding import rounded
from operators.planning.forecast import LEAST_LSTM_DAYS, HomeForecast, LoadMethod, forecast
from operators.planning.home import (
    Battery,
    Home,
    HomeSchedule,
    VehicleStay,
    cost_of,
    flexibility,
    schedule,
)
from operators.planning.program import InfeasibleError
from operators.planning.pv import PvMethod
from schemas.devices import Charge
from schemas.inputs import Bounds
from schemas.units import DAY_SECONDS, HOUR_SECONDS

_SLOT_SECONDS, _SLOTS = 900, 96
# The network gains from every season that it has seen.
_HISTORY_DAYS: dict[PvMethod, int] = {"slope": 56, "lstm": 1100}
_LEAST_DAYS = 3
_VEHICLE_ROOM_KWH = 36.0
# A cost is taken this far towards its bound, which rounding could put out of reach.
_NEARLY = 0.999


@dataclass(frozen=True)
class BoundsJob:
    pool: str
    begin: datetime
    minutes: int
    load_method: LoadMethod = "similar-day"
    pv_method: PvMethod = "slope"


def home_bounds(files: HomeFiles, job: BoundsJob) -> Iterator[tuple[Bounds, HomeSchedule]]:
    """A home that gets none is noted."""
    for household, meter in files.meters.groupby("household"):
        name = str(household)
        if (day := home_day(name, meter, files, job)) is None:
            files.note(f"{name}: no bounds, as too little was metered on the grid before --start")
            continue
        try:
            planned = schedule(day[0])
            yield _bounds(name, *day, planned, job), planned
        except InfeasibleError:
            files.note(f"{name}: no bounds, as no schedule keeps its limits")


def home_day(
    name: str, meter: pd.DataFrame, files: HomeFiles, job: BoundsJob
) -> tuple[Home, HomeForecast] | None:
    """A home's next 96 quarter hours, and their forecast. None if too little was metered."""
    begin = job.begin.timestamp()
    past = meter[meter["start"] < begin].drop_duplicates("start", keep="last").set_index("start")
    step = int(np.median(np.diff(np.sort(past.index)))) if len(past) > 1 else 0
    if not step or DAY_SECONDS % step or len(past) * step < _LEAST_DAYS * DAY_SECONDS:
        return None
    pv_method = job.pv_method
    if pv_method == "lstm" and len(past) * step < LEAST_LSTM_DAYS * DAY_SECONDS:
        files.note(f"{name}: PV is forecast by the slope, as `lstm` takes {LEAST_LSTM_DAYS} days")
        pv_method = "slope"
    per_day = DAY_SECONDS // step
    times = np.arange(begin - _HISTORY_DAYS[pv_method] * DAY_SECONDS, begin + DAY_SECONDS, step)
    kwh = past[["load_kwh", "pv_kwh"]].reindex(times[:-per_day]).to_numpy().T
    load, pv = kwh * HOUR_SECONDS / step
    sun, warmth = files.weather_at(times + step / 2)
    ahead = forecast(load, pv, per_day, job.load_method, sun, warmth, pv_method)
    own = np.arange(_SLOTS) * _SLOT_SECONDS // step
    ahead = HomeForecast(ahead.load_kw[own], ahead.pv_kw[own], ahead.errors[:, own])
    if np.isnan(ahead.load_kw + ahead.pv_kw + ahead.error_std_kw).any():
        return None
    setup = files.setup(name)
    battery = Battery(
        setup.battery_kw, setup.battery_kwh, initial_kwh=setup.charged * setup.battery_kwh
    )
    prices = files.prices_at(name, begin + _SLOT_SECONDS * np.arange(_SLOTS, dtype=np.float64))
    vehicles = list(_stays([one for one in files.charges if one.household == name], begin))
    hours = _SLOT_SECONDS / HOUR_SECONDS
    return Home(ahead.load_kw, ahead.pv_kw, prices, hours, battery, vehicles), ahead


def _stays(charges: Sequence[Charge], begin: float) -> Iterator[VehicleStay]:
    for charge in charges:
        first = ceil((charge.plug_in.timestamp() - begin) / _SLOT_SECONDS)
        stop = int((charge.plug_out.timestamp() - begin) // _SLOT_SECONDS)
        if (slots := min(stop, _SLOTS) - max(first, 0)) > 0:
            # A charge that runs over the day's edge needs its share of the energy within the day.
            one = VehicleStay(max(first, 0), min(stop, _SLOTS), 0.0, _VEHICLE_ROOM_KWH)
            most = slots * one.max_kw * _SLOT_SECONDS / HOUR_SECONDS
            needed = one.efficiency * min(charge.kwh * slots / (stop - first), most)
            yield replace(one, needed_kwh=needed, room_kwh=max(one.room_kwh, needed))


def _bounds(
    name: str, home: Home, ahead: HomeForecast, planned: HomeSchedule, job: BoundsJob
) -> Bounds:
    """The error is that of the quarter hour in which it is widest."""
    slots = range(ceil(60 * job.minutes / _SLOT_SECONDS))
    room = flexibility(home, planned, slots)

    def cost_per_kwh(kw: float) -> float:
        kwh = abs(kw) * len(slots) * home.hours
        return rounded(cost_of(home, planned, slots, kw) / kwh) if abs(kw) > 1e-3 else 0.0

    increase, reduce = (cost_per_kwh(_NEARLY * kw) for kw in (room.min_kw, room.max_kw))
    widest = int(ahead.error_std_kw[slots].argmax())
    return Bounds(
        household=name,
        pool=job.pool,
        start=job.begin,
        end=job.begin + timedelta(minutes=job.minutes),
        min_kw=rounded(room.min_kw),
        max_kw=rounded(room.max_kw),
        cost_per_kwh=max(increase, reduce),
        error_std_kw=rounded(ahead.error_std_kw[widest]),
        reduce_cost_per_kwh=reduce,
        increase_cost_per_kwh=increase,
        error_quantiles_kw=tuple(map(rounded, ahead.error_quantiles_kw(widest))),
    )
