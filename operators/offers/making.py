"""From a device's history to its offer for one day."""

from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from operators.core.arrays import Floats
from operators.offers.heat_pump import House
from operators.offers.history import History, Operation
from operators.offers.models import Forecast, Past
from schemas.devices import FlexOffer, Slice
from schemas.settings import PoolSettings
from schemas.units import DAY_SECONDS, HOUR_SECONDS

LEAST_OPERATIONS, LEAST_DAYS = 5, 7
_MOST_SLACK_HOURS = 24
_STALE_DAYS = 28
_MOST_DAYS = 180


def slack_hours(operations: Sequence[Operation]) -> Floats:
    """A vehicle could wait until it just fills up, and an appliance until its next load is due."""
    following = [*(one.start for one in operations[1:]), np.inf]
    due = [one.until or after for one, after in zip(operations, following, strict=True)]
    return np.clip(
        (np.array(due) - [one.end for one in operations]) / HOUR_SECONDS, 0, _MOST_SLACK_HOURS
    )


def known_before(history: History, midnight: datetime) -> list[Operation]:
    second = midnight.timestamp()
    recent = (one for one in history.operations if one.start >= second - _MOST_DAYS * DAY_SECONDS)
    return [one for one in recent if one.start < second and (one.until or one.start) <= second]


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


def past_of(operations: Sequence[Operation], midnight: datetime) -> Past:
    starts = (np.array([one.start for one in operations]) - midnight.timestamp()) / HOUR_SECONDS
    return Past(starts, slack_hours(operations), midnight.weekday())


def offer(
    device: str,
    pool: str,
    history: History,
    midnight: datetime,
    forecaster: Callable[[Past], Forecast],
    settings: PoolSettings,
    spot: Floats | None = None,
) -> FlexOffer:
    """`midnight` is local. `spot`, for its 24 hours, weights a heat pump's flexibility if asked."""
    if history.kind == "heat_pump":
        terms = _heating(history, midnight, settings, spot)
    elif reason := lacking(operations := known_before(history, midnight), midnight):
        terms = {"reason": reason}
    else:
        past = past_of(operations, midnight)
        terms = operating(operations, past, forecaster(past))
    first, last = (later(midnight, hours) for hours in terms.pop("hours", (0, 0)))
    name = f"{device}/{midnight:%Y-%m-%d}"
    return FlexOffer(
        id=name,
        pool=pool,
        device=device,
        kind=history.kind,
        earliest_start=first,
        latest_start=last,
        **terms,
    )


def later(moment: datetime, hours: float) -> datetime:
    """In UTC, so that an hour is an hour on the night when the clocks change."""
    return moment.astimezone(UTC) + timedelta(hours=hours)


def operating(operations: Sequence[Operation], past: Past, forecast: Forecast) -> dict[str, Any]:
    """The profile and the comfort are those of the operations that began near that time of day."""
    earliest = int(np.ceil(forecast.earliest))
    delays = max(int(forecast.latest) - earliest, 0)
    weights = np.exp(-np.abs((past.hour - earliest + 12) % 24 - 12) / 2)
    weights /= weights.sum()
    length = max(int(np.ceil(weights @ [len(one.kwh) for one in operations] - 1e-9)), 1)
    profile = np.zeros(length)
    for weight, one in zip(weights.tolist(), operations, strict=True):
        profile[: len(one.kwh)] += weight * np.array(one.kwh[:length])
        profile[-1] += weight * sum(one.kwh[length:])
    # A vehicle minds the hour at which it is needed, however early or late it came.
    waits = (
        past.slack + (past.hour - earliest + 12) % 24 - 12 if operations[-1].until else past.slack
    )
    comfort = [1.0, *((waits >= np.arange(1, delays + 1)[:, None]) @ weights).round(3).tolist()]
    return {
        "hours": (earliest, earliest + delays),
        "slices": tuple(Slice(kwh, kwh) for kwh in profile.round(3).tolist()),
        "comfort": tuple(comfort),
        "probability": round(forecast.daily, 3),
    }


def _heating(
    history: History, midnight: datetime, settings: PoolSettings, spot: Floats | None
) -> dict[str, Any]:
    hours = np.array([row for row in history.hours if row[0] < midnight.timestamp()]).reshape(-1, 4)
    if (house := House.fit(hours)) is None:
        return {"reason": "too little history: it takes 3 days in which heat shows in the room"}
    if hours[-24, 0] < midnight.timestamp() - 26 * HOUR_SECONDS:
        return {"reason": "yesterday's readings are missing"}
    relaxed = np.isin(np.arange(24), settings.relaxed_hours)[:, None]
    low, high = np.where(relaxed, settings.relaxed_c, settings.comfort_c).T
    # The weather is taken to be as yesterday's.
    indoor = house.step(hours[-1, 2], hours[-1, 3], hours[-1, 1])
    if (kwh := house.comfortable(indoor, hours[-24:, 3], low, high)) is None:
        return {"reason": "the heat pump cannot hold the comfort band"}
    if settings.heat_pump_sharing == "wfd":
        weights = np.ones(24) if spot is None else np.abs(spot - spot.mean()) + 1e-9
        kwh = house.weighted(*kwh, weights)
    return {"slices": tuple(map(Slice, kwh[0].tolist(), kwh[1].tolist()))}
