"""Planning on files: a thermal pool's next activation, and the bounds of homes with batteries."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

import msgspec
import numpy as np
import pandas as pd
from msgspec import Struct

from operators.arrays import Floats
from operators.comparison import rounded
from operators.planning import home as program
from operators.planning.forecast import LoadMethod, forecast
from operators.planning.release import ReboundShape
from operators.planning.response import Experience, ResponseModel, experience, to_ask
from schemas.outputs import SubsetSpread, Verification
from schemas.settings import UnusableError

_SLOT_SECONDS, _SLOTS = 900, 96
_HISTORY_DAYS = 56
_VEHICLE_ROOM_KWH = 36.0


class Plan(Struct, frozen=True):
    """`release` is the share of homes to let go in each interval from the end of the activation.

    The two rebound series give the kW against the request in those intervals.
    """

    pool: str
    kw: float
    confidence: float
    activations: int
    households: int
    needed: int
    ask: int
    expected_kw: float
    by_size: list[SubsetSpread]
    interval_minutes: int
    cap_kw: float | None
    release: list[float]
    rebound_at_once_kw: list[float]
    rebound_kw: list[float]


def experiences(
    records: Sequence[Verification], shares: pd.DataFrame | None, timezone: str
) -> list[Experience]:
    spreads: dict[Any, float] = {}
    if shares is not None:
        spreads = shares.groupby("activation")["response_kwh"].std(ddof=0).to_dict()
    past = []
    for record in sorted(records, key=lambda one: one.start):
        if (one := experience(record, timezone)) is not None:
            hours = (record.end - record.start).total_seconds() / 3600
            spread = (
                float(spreads[record.activation]) / hours if record.activation in spreads else None
            )
            past.append(msgspec.structs.replace(one, spread_kw=spread))
    return past


@dataclass(frozen=True)
class Wish:
    kw: float
    start: datetime
    temperature_c: float | None
    confidence: float
    reach: float
    cap_kw: float | None
    longest_minutes: int


def plan(pool: str, past: list[Experience], wish: Wish, timezone: str) -> Plan:
    model, shape = ResponseModel.fit(past), ReboundShape.fit(past)
    local, households = wish.start.astimezone(ZoneInfo(timezone)), max(o.households for o in past)
    when, reachable = (
        (local.hour + local.minute / 60, wish.temperature_c),
        int(households * wish.reach),
    )
    if (needed := model.needed(wish.kw, *when, wish.confidence, reachable)) is None:
        most = max(model.quantile(*when, reachable, 1 - wish.confidence), 0.0) if reachable else 0.0
        raise UnusableError(
            f"{wish.kw:g} kW is beyond pool {pool!r}: its {households} homes give {most:.0f} kW "
            f"with a confidence of {wish.confidence:g}"
        )
    if shape is None and wish.cap_kw is not None:
        raise UnusableError(f"no activation of pool {pool!r} shows a rebound to plan from")
    expected, release = model.quantile(*when, needed, 0.5), np.ones(1)
    if shape is not None and wish.cap_kw is not None:
        release = shape.plan(wish.cap_kw / expected, wish.longest_minutes)

    def rebound(shares: Floats) -> list[float]:
        return list(map(rounded, -expected * shape.shaped(shares))) if shape else []

    sizes = sorted({max(households // part, 1) for part in (16, 8, 4, 2, 1)} | {needed})
    return Plan(
        *(
            pool,
            wish.kw,
            wish.confidence,
            len(past),
            households,
            needed,
            to_ask(needed, wish.reach),
        ),
        expected_kw=rounded(expected),
        by_size=[SubsetSpread(n, *map(rounded, model.predict(*when, n))) for n in sizes],
        interval_minutes=past[-1].minutes,
        cap_kw=wish.cap_kw,
        release=release.tolist(),
        rebound_at_once_kw=rebound(np.ones(1)),
        rebound_kw=rebound(release),
    )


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
    if not step or 86400 % step or len(past) * step < 3 * 86400:
        return None
    times = np.arange(begin - _HISTORY_DAYS * 86400, begin + 86400, step)
    load, pv = (
        past[["load_kwh", "pv_kwh"]].reindex(times[: -86400 // step]).to_numpy().T * 3600 / step
    )
    sun_wm2 = (
        None
        if sun is None
        else np.interp(times + step / 2, sun.index, sun.to_numpy(), np.nan, np.nan)
    )
    ahead = forecast(load, pv, 86400 // step, method, sun_wm2)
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
