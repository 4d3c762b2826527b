"""A vehicle's charging power, from the energy and the length of its stays."""

import numpy as np

from operators.core.arrays import Floats

# One phase at 16 A, until a vehicle shows otherwise.
USUAL_KW = 3.6
# Home chargers give from 6 A on one phase to 32 A on three.
_LEAST_KW, _MOST_KW = 1.3, 22.0
# In a shorter stay, a minute's error in its times is too much of it.
_LEAST_HOURS = 0.25
# Stays that end before the battery is full all show the same rate, to within this share.
_SAME_RATE = 0.95
_LEAST_AT_THE_LIMIT = 3


def charging_kw(kwh: Floats, hours: Floats) -> float:
    """The second highest mean rate, so that one wrong record does not set it.

    That is only a floor, so it must be over the usual power, or be met in stays of unlike length.

    >>> charging_kw(np.array([7.0, 14.0, 50.0, 9.0]), np.array([1.0, 2.0, 1.0, 12.0]))
    7.0
    """
    timed = hours >= _LEAST_HOURS
    rates = kwh[timed] / hours[timed]
    if len(rates) < 2:
        return USUAL_KW
    fastest = min(round(float(np.sort(rates)[-2]), 2), _MOST_KW)
    lengths = np.unique(hours[timed][rates >= _SAME_RATE * fastest].round(1))
    at_its_limit = fastest >= _LEAST_KW and len(lengths) >= _LEAST_AT_THE_LIMIT
    return fastest if at_its_limit else max(fastest, USUAL_KW)
