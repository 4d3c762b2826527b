"""A heat pump's offer: its house, its comfort band, and the weather ahead."""

from typing import Any

import numpy as np

from operators.core.arrays import Bools, Floats, Ints, clock_difference, known_mean, take
from operators.offers.gate import OfferDay, weather_hours
from operators.offers.history import History
from operators.offers.house import House
from schemas.devices import Slice
from schemas.settings import PoolSettings, learns_comfort
from schemas.units import HOUR_SECONDS

# A learnt band runs between these quantiles of the room's temperatures around that time of day.
_BAND_LEVELS = (0.1, 0.9)
# It has at least this much on either side of its middle, which is a thermostat's own swing.
_LEAST_LEEWAY_C = 0.5
# With older readings, the room's temperature is no longer known.
_STALE_HOURS = 24
# In fewer, a sensor's gap to the weather is that of a time of day.
_LEAST_BIAS_HOURS = 48


def heating(history: History, day: OfferDay, settings: PoolSettings) -> dict[str, Any]:
    """The fields of its offer.

    The house is followed from its last reading, so the offer allows for any use of the one before.
    """
    known = weather_hours(day.midnight)
    rows = np.array([row for row in history.hours if row[0] < day.seen_until]).reshape(-1, 4)
    hours = (rows[:, 0] // HOUR_SECONDS).astype(np.int64)
    weather = take(day.outdoor_c, hours - known.start)
    # A home's own sensor may hang in a warmer or a colder place.
    gaps = rows[:, 3] - weather
    bias = known_mean(gaps) if (~np.isnan(gaps)).sum() >= _LEAST_BIAS_HOURS else 0.0
    rows[:, 3] = np.where(np.isnan(rows[:, 3]), weather + bias, rows[:, 3])
    if not (usable := ~np.isnan(rows[:, 3])).any() and len(rows):
        return {"reason": "no outdoor temperature: send `outdoor_c`, or the pool's weather"}
    rows, hours = rows[usable], hours[usable]
    if (house := House.fit(rows)) is None:
        return {"reason": "too little history: it takes 3 days in which heat shows in the room"}
    if rows[-1, 0] < day.seen_until - _STALE_HOURS * HOUR_SECONDS:
        return {"reason": "yesterday's readings are missing"}

    ahead = np.arange(min(hours[-1] + 1, known.stop - 24), known.stop)
    outdoor = take(day.outdoor_c, ahead - known.start) + bias
    outdoor = np.where(np.isnan(outdoor), _as_before(rows[:, 3], hours, ahead), outdoor)
    of_day = (ahead - known.stop) % 24
    if learnt := learns_comfort(settings):
        # A row has the temperature at the start of its hour, and the band holds at the end of one.
        band = _learnt_band(rows[:, 2], (hours - 1 - known.stop) % 24)[:, of_day]
    else:
        band = np.repeat(np.array(settings.comfort_c)[:, None], len(ahead), axis=1)
    indoor = house.step(rows[-1, 2], rows[-1, 3], rows[-1, 1])
    nominal, path = house.steered(indoor, outdoor, band.mean(axis=0))
    low, high = _relaxed(band, np.isin(of_day, settings.relaxed_hours), settings)
    if not learnt and ((path < low) | (path > high))[-24:].any():
        return {"reason": "the heat pump cannot hold the comfort band"}
    least, most = (kwh[-24:] for kwh in house.around(nominal, path - low, high - path))
    if settings.heat_pump_sharing == "wfd":
        weights = np.nan_to_num(np.abs(day.spot - day.spot.mean())) + 1e-9
        least, most = house.weighted(least, most, weights)
    return {"slices": tuple(map(Slice, least.tolist(), most.tolist()))}


def _as_before(values: Floats, hours: Ints, wanted: Ints) -> Floats:
    """The last day's value at the same time of day."""
    return np.asarray(np.interp(wanted - 24 * ((wanted - hours[-1] + 23) // 24), hours, values))


def _learnt_band(indoor: Floats, of_day: Ints) -> Floats:
    """The low and the high of each hour of the day, from that hour and those beside it."""
    near = np.abs(clock_difference(of_day - np.arange(24)[:, None])) <= 1
    low, high = np.array(
        [np.quantile(indoor[one] if one.any() else indoor, _BAND_LEVELS) for one in near]
    ).T
    leeway = np.maximum((high - low) / 2, _LEAST_LEEWAY_C)
    return np.asarray((low + high) / 2 + np.array([[-1], [1]]) * leeway)


def _relaxed(band: Floats, relaxed: Bools, settings: PoolSettings) -> Floats:
    """A band widens by as much as `relaxed_c` is wider than `comfort_c`."""
    return np.asarray(band + np.subtract(settings.relaxed_c, settings.comfort_c)[:, None] * relaxed)
