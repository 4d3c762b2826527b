"""Where the past says little about a window. Errors on quiet windows cannot show that."""

import numpy as np

from operators.baselines.carry_over import size_for_change
from operators.baselines.case import Case
from operators.baselines.weather import COOLING_ABOVE_C, smoothed_temperature
from operators.core.arrays import Floats, Ints, known_mean, ratio, take
from operators.core.load import Z95

# An hour is fresh if it was quiet within the first number of days, and wholly stale by the second.
_FRESH_DAYS, _STALE_DAYS = 3, 10
_WEEK = 7
# A drift is what an hour's load has changed beyond the hours around it, which are carried over.
_HOUR_BLUR, _AROUND_BLUR = 0.3, 4.0
# Activated hours are peak hours, which drift this much more than the others.
_PEAK_DRIFT = 1.25
# A share of the load. Real pools miss by 10% of it at dusk, and by 6% after dark.
_DUSK_SHARE = 0.18
# Buildings follow the air within a few hours.
_WARMTH_HOURS = 3
# Weather counts as seen if more than this share of the quiet time was as warm, or as cold.
_SEEN_SHARE = 0.02
# Shares of the load, for each °C beyond what was seen. Cooling sets in more steeply than heating.
_HOT_SHARE, _COLD_SHARE = 0.08, 0.03
# On the greatest holidays of the year, real pools stray by up to this share of their load.
_HOLIDAY_SHARE = 0.25


def novelty(case: Case, baseline: Floats) -> dict[str, Floats]:
    """By the flag that names its cause, the further half-width at each step of the baseline."""
    window = np.arange(case.origin, case.origin + len(baseline))
    # A baseline near zero can be the balance of a large load and a large export.
    size = np.maximum(np.abs(baseline), known_mean(np.abs(case.kw[: case.origin])))
    shares = {
        "stale_baseline": _stale(case, window),
        "unusual_weather": _unseen_weather(case, window),
        "unusual_day": _holiday(case, window),
    }
    return {flag: share * size for flag, share in shares.items() if share.any()}


def _stale(case: Case, window: Ints) -> Floats:
    """An hour that has not been quiet for a while may have drifted as far as the others have.

    Nor have its errors been seen at dusk, where the clouds decide whether the lights are on.
    """
    today = int(case.calendar.day[case.origin])
    lags = np.arange(1, today + 1)
    quiet = ~np.isnan(take(case.kw[: case.origin], case.calendar.same_time(window, lags)))
    age = np.where(quiet.any(axis=0), lags[quiet.argmax(axis=0)], today)
    staleness = np.clip((age - _FRESH_DAYS) / (_STALE_DAYS - _FRESH_DAYS), 0.0, 1.0)
    if not staleness.any():
        return staleness
    drift = _drift(case, max(int(np.median(age[case.response])), _WEEK))
    darkness = case.calendar.darkness[window]
    dusk = _DUSK_SHARE * 2 * np.sqrt(darkness * (1 - darkness)) * case.calendar.after_noon[window]
    return np.asarray(np.hypot(_PEAK_DRIFT * Z95 * drift, dusk) * np.sqrt(staleness))


def _drift(case: Case, days: int) -> float:
    """The typical relative change of a quiet hour, from a week so many days back to the latest."""
    from scipy.ndimage import gaussian_filter1d

    table = case.calendar.by_day(case.kw)[: case.calendar.day[case.origin]]
    then = max(len(table) - days + 1, _WEEK // 2 + 1)
    new = known_mean(table[-_WEEK:], axis=0)
    old = known_mean(table[:then][-_WEEK:], axis=0)
    size = (np.abs(new) + np.abs(old)) / 2
    change = ratio(new - old, size_for_change(size))
    if not (known := ~np.isnan(change)).any():
        return 0.0

    def blurred(hours: float) -> Floats:
        sums, counts = (
            gaussian_filter1d(one, hours * case.per_hour, mode="wrap")
            for one in (np.nan_to_num(change), known.astype(np.float64))
        )
        return np.asarray(ratio(sums, counts)[known])

    return float(np.sqrt(np.mean((blurred(_HOUR_BLUR) - blurred(_AROUND_BLUR)) ** 2)))


def _unseen_weather(case: Case, window: Ints) -> Floats:
    warmth = smoothed_temperature(case, _WARMTH_HOURS)
    seen = warmth[: case.origin][~np.isnan(case.kw + warmth)[: case.origin]]
    if not len(seen):
        return np.zeros(len(window))
    coldest, warmest = np.quantile(seen, [_SEEN_SHARE, 1 - _SEEN_SHARE])
    # Below the cooling threshold more warmth only means less heating, which the history shows.
    hotter = np.maximum(warmth[window] - max(warmest, COOLING_ABOVE_C[0]), 0.0)
    colder = np.maximum(coldest - warmth[window], 0.0)
    share = _HOT_SHARE * hotter + _COLD_SHARE * colder
    return np.asarray(np.minimum(np.nan_to_num(share), 1.0))


def _holiday(case: Case, window: Ints) -> Floats:
    """A holiday and the day before it. Holidays of earlier weeks are precedents, and narrow it."""
    days = case.calendar
    special = days.holiday | np.append(days.holiday[1:], False)
    quiet = (~np.isnan(days.by_day(case.kw))).mean(axis=1) > 0.5
    precedents = (days.holiday & quiet)[: max(days.day[case.origin] - _WEEK, 0)].sum()
    return np.where(special[days.day[window]], _HOLIDAY_SHARE / np.sqrt(1 + precedents), 0.0)
