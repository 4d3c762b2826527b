"""How much of a result's error it shares with the results of other days."""

import numpy as np

from operators.core.rounding import rounded
from operators.verification.evidence import Evidence

# As shares of the variance, measured on real homes. Activations at varied times share little. In
# a daily programme all baselines rest on the same last quiet days, and so err together.
LEAST_SHARED = 0.02
_MOST_ADDED = 0.8
_DAYS = 7
# One quiet day in two keeps a baseline fresh, so the share rises late and steeply.
_STEEPNESS = 3


def shared_error(evidence: Evidence) -> float:
    """By how often the hours of the response were activated in the week before."""
    response = np.arange(evidence.window.start, evidence.window.end) - evidence.first
    earlier = response - evidence.grid.per_day * np.arange(1, _DAYS + 1)[:, None]
    before_window = earlier[earlier < evidence.window.origin - evidence.first]
    return rounded(
        LEAST_SHARED + _MOST_ADDED * evidence.activated[before_window].mean() ** _STEEPNESS
    )
