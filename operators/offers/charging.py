"""The schedule of a vehicle that has been plugged in."""

from dataclasses import dataclass
from datetime import UTC, datetime
from math import ceil
from zoneinfo import ZoneInfo

import numpy as np
from msgspec.structs import replace

from operators.core.arrays import Floats, Ints, filled
from operators.core.rounding import rounded
from operators.offers.history import History
from operators.offers.market import Market
from operators.offers.stay import LEAST_CHARGES, Stay, expected_stay
from schemas.devices import PlugIn, Schedule
from schemas.settings import PoolSettings
from schemas.units import HOUR_SECONDS, utc_text

# Prices are not known much further ahead.
_MOST_WAIT_HOURS = 24
# A plan may charge through so many clock hours first, in case the vehicle leaves soon.
_FIRST_HOURS = np.arange(3)
# No plan is made for a charge that takes longer than this.
_MOST_CHARGING_HOURS = 72


@dataclass(frozen=True)
class _Slots:
    """The clock hours from a plug-in on, cut at a declared departure. Times are hours from it."""

    begin: Floats
    room_kwh: Floats
    hour: Ints  # since 1970

    @classmethod
    def of(cls, now: float, stay: Stay) -> "_Slots":
        """`now` is in hours since 1970. They reach as far as any plan can."""
        length = _MOST_WAIT_HOURS + ceil((stay.kwh.min() + stay.kwh.max()) / stay.kw) + 2
        edges = np.append(0.0, np.arange(1, length) - now % 1)
        if stay.leaves is not None and np.abs(edges - stay.leaves).min() > 1e-6:
            edges = np.sort(np.append(edges, min(stay.leaves, length)))
        hour = np.floor(now + (edges[:-1] + edges[1:]) / 2).astype(np.int64)
        return cls(edges[:-1], np.diff(edges) * stay.kw, hour)


def schedule_charge(
    plug_in: PlugIn, pool: str, history: History, market: Market, settings: PoolSettings
) -> Schedule:
    """Where no plan can be made, the vehicle charges at once."""
    now = plug_in.time.timestamp() / HOUR_SECONDS
    at_once = Schedule(
        offer=f"{plug_in.household}/{utc_text(plug_in.time)}",
        pool=pool,
        device=plug_in.household,
        start=plug_in.time.astimezone(UTC),
        kwh=(),
        spot_saving=0.0,
        regulating_saving=0.0,
        comfort=1.0,
        free_from=plug_in.time.astimezone(UTC),
    )
    zone = ZoneInfo(settings.timezone)
    stay = expected_stay(plug_in, history, zone)
    if stay is None:
        lacking = f"it takes {LEAST_CHARGES} charges, or a declared departure and energy"
        return replace(at_once, reason=f"too little history: {lacking}")
    if stay.kwh.max() > _MOST_CHARGING_HOURS * stay.kw:
        return replace(at_once, reason=f"it takes over {_MOST_CHARGING_HOURS} hours to charge")
    slots = _Slots.of(now, stay)
    present = slots.room_kwh * (slots.begin < (stay.leaves or np.inf) - 1e-6)
    unplanned = filled(present, np.array(stay.kwh @ stay.chance))
    at_once = replace(at_once, kwh=_by_hour(unplanned, slots))
    if plug_in.kwh is not None and (over := rounded(plug_in.kwh - present.sum())) > 0:
        return replace(at_once, comfort=0.0, reason=f"{over:g} kWh do not fit before it leaves")
    if np.isnan(spot := market.expected_spot(slots.hour)).any():
        return replace(at_once, reason="there are no recent prices")

    premium = market.premium(slots.hour)
    limits, free = _plans(stay, slots, spot + premium)
    moved, done, short = _outcomes(limits, stay, slots)
    late_price = market.late_price(int(now), settings)
    gains = (done * (moved @ (spot + premium)) - late_price * short * stay.kwh) @ stay.chance
    if gains.max(initial=0.0) <= 1e-9:
        return at_once
    best = int(gains.round(9).argmax())
    planned = limits[best, : free[best]]
    first = int(np.flatnonzero(planned > 1e-9)[0]) if planned.any() else int(free[best])
    spot_saving, regulating_saving = (
        round(float(done[best] * (moved[best] @ prices) @ stay.chance), 6) + 0.0
        for prices in (spot, premium)
    )
    return replace(
        at_once,
        start=_moment(now + slots.begin[first]),
        kwh=_by_hour(planned, slots)[slots.hour[first] - slots.hour[0] :],
        spot_saving=spot_saving,
        regulating_saving=regulating_saving,
        comfort=rounded(1 - short[best] @ stay.chance),
        free_from=_moment(now + slots.begin[free[best]]),
    )


def _plans(stay: Stay, slots: _Slots, prices: Floats) -> tuple[Floats, Ints]:
    """By plan: the most kWh in each slot, and the slot from which there is no limit.

    A plan charges through its first hours, and then in the cheapest ones before that slot, until
    it has given one of the possible needs.
    """
    latest = min(_MOST_WAIT_HOURS + stay.kwh.min() / stay.kw, stay.leaves or np.inf)
    ends = np.flatnonzero(slots.begin <= latest + 1e-6)[1:]
    firsts = _FIRST_HOURS if stay.leaves is None else _FIRST_HOURS[:1]
    end, first, need = np.indices((len(ends), len(firsts), len(stay.kwh))).reshape(3, -1)
    free, kwh = ends[end], stay.kwh[need]
    numbers = np.arange(len(prices))
    limited = numbers < free[:, None]
    orders = np.argsort(np.where(numbers < firsts[:, None], -np.inf, prices), kind="stable")
    plan, order = np.arange(len(free))[:, None], orders[first]
    limits = np.empty(limited.shape)
    limits[plan, order] = filled(slots.room_kwh[order] * (order < free[:, None]), kwh)
    # To keep a limit past the last hour that it uses would only add to the risk.
    kept = limits[plan[:, 0], free - 1] > 0
    return np.where(limited, limits, slots.room_kwh)[kept], free[kept]


def _outcomes(limits: Floats, stay: Stay, slots: _Slots) -> tuple[Floats, Floats, Floats]:
    """By plan and need: the kWh taken out of each slot, and two chances.

    The first is that the vehicle stays until it is full. The second is that it leaves sooner, and
    with less than if it had charged at once.
    """
    taken = filled(limits[:, None], stay.kwh)
    full_at = ((slots.begin + taken / stay.kw) * (taken > 1e-9)).max(axis=2)
    pauses = np.where(limits < slots.room_kwh - 1e-9, slots.begin + limits / stay.kw, np.inf)
    paused_at = np.minimum(pauses.min(axis=1)[:, None], full_at)
    left = stay.left_before(full_at)
    return filled(slots.room_kwh, stay.kwh) - taken, 1 - left, left - stay.left_before(paused_at)


def _by_hour(kwh: Floats, slots: _Slots) -> tuple[float, ...]:
    by_hour = np.bincount(slots.hour[: len(kwh)] - slots.hour[0], kwh)
    return tuple(np.trim_zeros(by_hour.round(6), "b").tolist())


def _moment(hours: float) -> datetime:
    return datetime.fromtimestamp(round(hours * HOUR_SECONDS), UTC)
