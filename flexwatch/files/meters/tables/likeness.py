"""Whether two series say the same thing."""

import numpy as np

from flexwatch.files.meters.rows import Array

# Figures that a portal has rounded agree to this share of their swings. Their level does not
# count, or any two registers would agree.
_AGREEMENT = 0.03


def agree(values: Array, other: Array) -> bool:
    swings = np.abs(values - np.median(values)).sum() if len(values) else 0.0
    return bool(np.abs(values - other).sum() <= _AGREEMENT * swings + 1e-9)


def proportional(values: Array, other: Array) -> bool:
    """As a cost or a power is to its energy."""
    known = ~(np.isnan(values) & np.isnan(other))
    values, other = np.nan_to_num(values[known]), np.nan_to_num(other[known])
    if not (size := float(other @ other)):
        return not values.any()
    return len(np.unique(other[:1000])) > 2 and agree(values, other * (values @ other) / size)
