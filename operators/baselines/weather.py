"""How the weather and the daylight differ from those of the days behind the usual load."""

import numpy as np

from operators.baselines.carry_over import CONTROLS_SHARE
from operators.baselines.case import Case
from operators.baselines.other_days import OtherDays
from operators.core.arrays import Floats, decayed_mean

# Buildings answer the air at once, within hours, and through their mass over a day.
_SMOOTHING_HOURS = (1, 6, 24)
# Air conditioners start near the first temperature, and many more near the second.
COOLING_ABOVE_C = (20, 25)
# A gap in the weather is bridged by its last value, fading over this long.
_FADE_HOURS = 12


def anomalies(case: Case, days: OtherDays) -> list[Floats]:
    """Of the temperature under each smoothing, and then of the sunshine."""
    warmth = (days.anomaly(smoothed_temperature(case, hours)) for hours in _SMOOTHING_HOURS)
    held = [_fade_gaps(one, _FADE_HOURS * case.per_hour) for one in warmth]
    return [*held, np.nan_to_num(days.anomaly(np.maximum(case.irradiance_wm2, 0.0)))]


def cooling_anomalies(case: Case, days: OtherDays) -> list[Floats]:
    """Of the degrees that call for cooling, so that it is learnt apart from heating.

    Homes are cooled when people are in, so the first threshold also varies over the day.
    """
    angle = 2 * np.pi * case.calendar.time / case.per_day
    found = []
    for hours in _SMOOTHING_HOURS[:2]:
        warmth = smoothed_temperature(case, hours)
        mild, hot = (
            np.nan_to_num(days.anomaly(np.maximum(warmth - above, 0.0)))
            for above in COOLING_ABOVE_C
        )
        found += [mild, mild * np.sin(angle), mild * np.cos(angle), hot]
    return [one for one in found if one.any()]


def darkness_anomalies(case: Case, days: OtherDays) -> list[Floats]:
    """Of dusk and of dawn, apart: a dark evening turns the lights on, and a dark morning seldom.

    Both move by hours in a season. An hour that is filled in follows them only by controls.
    """
    darkness = case.calendar.darkness
    anomaly = np.nan_to_num(days.anomaly(darkness, filled=False))
    if case.controls is not None:
        anomaly += CONTROLS_SHARE * (np.nan_to_num(days.anomaly(darkness)) - anomaly)
    evening = case.calendar.after_noon
    return [anomaly * evening, anomaly * ~evening]


def smoothed_temperature(case: Case, hours: float) -> Floats:
    smooth = decayed_mean(case.temperature_c, hours * case.per_hour)
    return np.where(np.isnan(case.temperature_c), np.nan, smooth)


def _fade_gaps(series: Floats, steps: float) -> Floats:
    """Let the last value before a gap fade to zero through it."""
    position = np.arange(len(series))
    last = np.maximum.accumulate(np.where(np.isnan(series), 0, position))
    return np.asarray(np.nan_to_num(series[last]) * np.exp((last - position) / steps))
