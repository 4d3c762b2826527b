"""Figures as messages show them."""

from math import isnan

import numpy as np

from operators.core.arrays import Floats


def rounded(value: float | np.floating | Floats) -> float:
    """To the watt or watt-hour, and without a negative zero."""
    return round(float(value), 3) + 0.0


def rounded_or_none(value: float) -> float | None:
    return None if isnan(value) else rounded(value)
