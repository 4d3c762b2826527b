"""What to expect of a vehicle that has just been plugged in: when it leaves, and what it needs."""

from dataclasses import dataclass
from zoneinfo import ZoneInfo

import numpy as np

from operators.core.arrays import Floats, by_recency, clock_difference, quantiles
from operators.offers.history import History
from operators.offers.power import charging_kw
from schemas.devices import PlugIn
from schemas.units import HOUR_SECONDS

LEAST_CHARGES = 5
# An earlier charge counts less by 1/e for so many hours between the times of day of the two, and
# by half for so many charges since. It counts by the third if only one had a weekend ahead.
_NEAR_HOURS, _HALF_LIFE, _OTHER_DAY = 2.0, 40, 0.3
# A longer stay ends at a time of day, whenever it began. A shorter one has a length.
_LONG_STAY_HOURS = 6.0
# Each earlier departure is spread over some time, of this scale.
_SPREAD_HOURS = 0.4
# A departure that no habit foretells counts as so many charges, and comes after a mean of so long.
_WHIM_WEIGHT, _WHIM_HOURS = 0.5, 10.0
# The needs that are tried, as quantiles of the earlier ones, are the middles of these ranges.
_NEED_EDGES = np.array([0, 0.2, 0.4, 0.6, 0.75, 0.87, 0.95, 1])
_GRID_HOURS = np.arange(0, 72, 0.25)


@dataclass(frozen=True)
class Stay:
    """It needs each of `kwh` with its `chance`. Times are hours from the plug-in.

    Unless it declared when it `leaves`, `gone` is the chance that it has left by each grid time.
    """

    kw: float
    kwh: Floats
    chance: Floats
    leaves: float | None
    gone: Floats

    def left_before(self, hours: Floats) -> Floats:
        if self.leaves is not None:
            return np.asarray(hours > self.leaves + 1e-9, np.float64)
        return np.asarray(np.interp(hours, _GRID_HOURS, self.gone))


def expected_stay(plug_in: PlugIn, history: History, zone: ZoneInfo) -> Stay | None:
    """From the charges that had ended by then. None if they are too few for what is undeclared."""
    now = plug_in.time.timestamp()
    rows = [(one.start, one.until, sum(one.kwh)) for one in history.operations if one.until]
    starts, ends, kwh = np.array([row for row in rows if row[1] <= now]).reshape(-1, 3).T
    if len(kwh) < LEAST_CHARGES and (plug_in.kwh is None or plug_in.departure is None):
        return None
    hours = (ends - starts) / HOUR_SECONDS
    local = plug_in.time.astimezone(zone)
    # Hours since a Monday's midnight.
    week_hour = 24 * local.weekday() + local.hour + local.minute / 60
    earlier = week_hour + (starts - now) / HOUR_SECONDS
    later_in_day = clock_difference(earlier - week_hour)
    recency = by_recency(len(kwh), _HALF_LIFE)
    nearness = np.exp(-np.abs(later_in_day) / _NEAR_HOURS)
    alike = np.where(_weekend_ahead(earlier) == _weekend_ahead(np.array(week_hour)), 1, _OTHER_DAY)
    lengths = np.where(hours > _LONG_STAY_HOURS, hours + later_in_day, hours)

    if plug_in.kwh is None:
        levels = (_NEED_EDGES[1:] + _NEED_EDGES[:-1]) / 2
        needs, chance = quantiles(kwh, recency * nearness**0.5, levels), np.diff(_NEED_EDGES)
    else:
        needs, chance = np.array([plug_in.kwh]), np.ones(1)
    leaves = None
    if plug_in.departure is not None:
        leaves = (plug_in.departure - plug_in.time).total_seconds() / HOUR_SECONDS
    kw = plug_in.max_kw or history.declared_kw or charging_kw(kwh, hours)
    if plug_in.max_kw is None and plug_in.kwh is not None and leaves is not None:
        # A driver knows what the vehicle can do.
        kw = max(kw, plug_in.kwh / leaves)
    return Stay(kw, needs, chance, leaves, _gone(lengths, recency * nearness * alike))


def _weekend_ahead(week_hour: Floats) -> Floats:
    """Whether the morning after is a Saturday's or a Sunday's."""
    return np.asarray((week_hour + 18) // 24 % 7 >= 5)


def _gone(lengths: Floats, weights: Floats) -> Floats:
    by_habit = (1 + np.tanh((_GRID_HOURS[:, None] - lengths) / (2 * _SPREAD_HOURS))) / 2
    by_whim = 1 - np.exp(-_GRID_HOURS / _WHIM_HOURS)
    return np.asarray(
        (by_habit @ weights + _WHIM_WEIGHT * by_whim) / (weights.sum() + _WHIM_WEIGHT)
    )
