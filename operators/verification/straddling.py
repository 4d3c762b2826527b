"""Coarse readings that lie on both sides of the start or the end of a phase."""

from collections.abc import Iterable

import numpy as np

from operators.core.arrays import Floats, Ints, ratio
from operators.core.columns import Column

# A measurement of one interval's length, half in each, moves a quarter of a step across its edge.
_MOST_SMEAR = 0.25


def straddled(sums: Ints, edges: Iterable[int]) -> Floats:
    """For each interval, the share of the load whose reading reaches across one of the edges.

    An edge is the position of the interval that follows it.
    """
    level = sums[Column.LEVEL_REPORTING] + sums[Column.LEVEL_SILENT]
    continuing = ratio(sums[Column.LEVEL_CONTINUING], level, 0.0)
    smeared = _MOST_SMEAR * ratio(sums[Column.LEVEL_SMEARED], level, 0.0)
    shares = np.zeros(len(level))
    for edge in edges:
        before = np.minimum.accumulate(continuing[edge:0:-1])[::-1]
        own = np.concatenate([before, np.minimum.accumulate(continuing[edge:])])
        own[edge - 1 : edge + 1] += smeared[edge]
        shares = np.maximum(shares, own)
    return shares
