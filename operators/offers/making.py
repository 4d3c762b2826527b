"""From a device's history to its offer for one day."""

from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from math import ceil
from typing import Any

import numpy as np

from operators.core.arrays import Floats, Ints, by_recency, clock_difference, quantiles
from operators.offers.gate import OfferDay
from operators.offers.heating import heating
from operators.offers.history import History, Operation
from operators.offers.models import Forecast, Past
from operators.offers.power import USUAL_KW
from schemas.devices import FlexOffer, Slice
from schemas.settings import PoolSettings
from schemas.units import DAY_SECONDS, HOUR_SECONDS

LEAST_OPERATIONS, LEAST_DAYS = 5, 7
_MOST_SLACK_HOURS = 24
_STALE_DAYS = 28
_MOST_DAYS = 180
# A vehicle offers from the first of these quantiles of its charges to the second.
_ENERGY_LEVELS = np.array([0.25, 0.75])
_MOST_SLICES = 48
# For comfort, an operation counts by half for so many since. The delay that looks best has partly
# been lucky, so a further one of this weight is taken to have minded any delay.
_HALF_LIFE, _DOUBT_WEIGHT = 40, 0.5


def slack_hours(operations: Sequence[Operation]) -> Floats:
    """A vehicle could wait until it just fills up, and an appliance until its next load is due."""
    following = [*(one.start for one in operations[1:]), np.inf]
    due = [one.until or after for one, after in zip(operations, following, strict=True)]
    return np.clip(
        (np.array(due) - [one.end for one in operations]) / HOUR_SECONDS, 0, _MOST_SLACK_HOURS
    )


def known_before(history: History, day: OfferDay) -> list[Operation]:
    stop, made = day.seen_until, day.made.timestamp()
    recent = (one for one in history.operations if one.start >= stop - _MOST_DAYS * DAY_SECONDS)
    return [one for one in recent if one.start < stop and (one.until or one.start) <= made]


def lacking(operations: Sequence[Operation], midnight: datetime) -> str | None:
    """Why these operations give no forecast, if they do not."""
    second = midnight.timestamp()
    if (
        len(operations) < LEAST_OPERATIONS
        or second - operations[0].start < LEAST_DAYS * DAY_SECONDS
    ):
        return f"too little history: it takes {LEAST_OPERATIONS} operations and {LEAST_DAYS} days"
    stale = second - operations[-1].start > _STALE_DAYS * DAY_SECONDS
    return f"not used for {_STALE_DAYS} days" if stale else None


def past_of(operations: Sequence[Operation], day: OfferDay) -> Past:
    starts = (np.array([one.start for one in operations]) - day.midnight.timestamp()) / HOUR_SECONDS
    return Past(starts, slack_hours(operations), day.midnight.weekday(), day.unseen_days)


def offer(
    device: str,
    pool: str,
    history: History,
    day: OfferDay,
    forecaster: Callable[[Past], Forecast],
    settings: PoolSettings,
) -> FlexOffer:
    midnight = day.midnight
    if history.kind == "heat_pump":
        terms = heating(history, day, settings)
    elif reason := lacking(operations := known_before(history, day), midnight):
        terms = {"reason": reason}
    else:
        past = past_of(operations, day)
        terms = _operating(history, operations, past, forecaster(past))
    first, last = (later(midnight, hours) for hours in terms.pop("hours", (0, 0)))
    name = f"{device}/{midnight:%Y-%m-%d}"
    return FlexOffer(
        id=name,
        pool=pool,
        device=device,
        kind=history.kind,
        earliest_start=first,
        latest_start=last,
        after_gate=day.after_gate,
        **terms,
    )


def later(moment: datetime, hours: float) -> datetime:
    """In UTC, so that an hour is an hour on the night when the clocks change."""
    return moment.astimezone(UTC) + timedelta(hours=hours)


def _operating(
    history: History, operations: Sequence[Operation], past: Past, forecast: Forecast
) -> dict[str, Any]:
    """The energy is that of the operations that began near that time of day."""
    earliest = int(np.ceil(forecast.earliest))
    delays = max(int(forecast.latest) - earliest, 0)
    weights = np.exp(-np.abs(clock_difference(past.hour - earliest)) / 2)
    weights /= weights.sum()
    if history.kind == "vehicle":
        least, most = _charging_range(operations, weights, history.kw or USUAL_KW)
    else:
        least = most = _mean_profile(operations, weights)
    return {
        "hours": (earliest, earliest + delays),
        "slices": tuple(map(Slice, least.round(3).tolist(), most.round(3).tolist())),
        "comfort": (1.0, *_comfort(past, earliest + np.arange(1, delays + 1)).round(3).tolist()),
        "probability": round(forecast.daily, 3),
    }


def _mean_profile(operations: Sequence[Operation], weights: Floats) -> Floats:
    length = max(int(np.ceil(weights @ [len(one.kwh) for one in operations] - 1e-9)), 1)
    profile = np.zeros(length)
    for weight, one in zip(weights.tolist(), operations, strict=True):
        profile[: len(one.kwh)] += weight * np.array(one.kwh[:length])
        profile[-1] += weight * sum(one.kwh[length:])
    return profile


def _charging_range(operations: Sequence[Operation], weights: Floats, kw: float) -> Floats:
    """The kWh by hour of a small charge, and of a large one."""
    kwh = quantiles(np.array([sum(one.kwh) for one in operations]), weights, _ENERGY_LEVELS)
    kw = max(kw, kwh[1] / _MOST_SLICES)
    hours = np.arange(max(ceil(kwh[1] / kw - 1e-6), 1))
    return np.asarray(np.clip(kwh[:, None] - kw * hours, 0, kw))


def _comfort(past: Past, starts: Ints) -> Floats:
    """The share of operations, at any time of day, that could have waited until each hour."""
    weights = by_recency(len(past.day), _HALF_LIFE)
    in_time = past.hour + past.slack >= starts[:, None] - 1e-9
    return np.asarray(in_time @ weights / (weights.sum() + _DOUBT_WEIGHT))
