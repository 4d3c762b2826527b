"""Array types, and the few operations on series with gaps that several operators share."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


def ratio(top: Floats | Ints, bottom: Floats | Ints | float, otherwise: float = np.nan) -> Floats:
    """`top / bottom`, and `otherwise` where `bottom` is zero."""
    result = np.full(np.broadcast_shapes(np.shape(top), np.shape(bottom)), float(otherwise))
    np.divide(top, bottom, out=result, where=np.not_equal(bottom, 0))
    return result


def known_mean(values: Floats, axis: int = -1) -> Floats:
    """The mean of the values that are not NaN; NaN, without a warning, where there are none."""
    known = ~np.isnan(values)
    return ratio(np.where(known, values, 0.0).sum(axis), known.sum(axis))


def quantiles(values: Floats, weights: Floats, levels: Floats) -> Floats:
    """Each value stands at the middle of its weight.

    >>> quantiles(np.array([3.0, 1.0]), np.array([3.0, 1.0]), np.array([0.1, 0.375])).tolist()
    [1.0, 2.0]
    """
    order = np.argsort(values)
    middles = (weights[order].cumsum() - weights[order] / 2) / weights.sum()
    return np.asarray(np.interp(levels, middles, values[order]))


def by_recency(count: int, half_life: float) -> Floats:
    """Weights for so many entries: 1 for the last, and half for one `half_life` entries before."""
    return np.asarray(0.5 ** (np.arange(count)[::-1] / half_life))


def clock_difference(hours: Floats | Ints) -> Floats:
    """A difference between times of day, the shorter way round the clock.

    >>> clock_difference(np.array([23.0, -14.0])).tolist()
    [-1.0, 10.0]
    """
    return np.asarray((hours + 12) % 24 - 12, np.float64)


def filled(limits: Floats, total: Floats) -> Floats:
    """Each place takes all that its limit allows, in order, until they have the `total`."""
    before = limits.cumsum(axis=-1) - limits
    return np.asarray(np.minimum(np.maximum(total[..., None] - before, 0.0), limits))


def take(series: Floats, positions: Ints) -> Floats:
    """`series[positions]`, with NaN for positions outside it."""
    padded = np.append(series, np.nan)
    return padded[np.where((positions < 0) | (positions >= len(series)), -1, positions)]


def counting(counts: Ints) -> tuple[Ints, Ints]:
    """For so many entries of each index: the index, and their numbers from zero.

    >>> [one.tolist() for one in counting(np.array([2, 0, 3]))]
    [[0, 0, 2, 2, 2], [0, 1, 0, 1, 2]]
    """
    of = np.repeat(np.arange(len(counts)), counts)
    return of, np.arange(len(of)) - (np.cumsum(counts) - counts)[of]


def distinct(values: Ints) -> Ints:
    """As `np.unique`, and faster for values that lie close together."""
    if not len(values) or (least := values.min()) + 16 * len(values) < values.max():
        ordered = np.sort(values)
        return np.asarray(ordered[np.diff(ordered, prepend=ordered[:1] - 1) != 0])
    occurs = np.zeros(values.max() - least + 1, np.bool_)
    occurs[values - least] = True
    return np.asarray(np.flatnonzero(occurs) + least)


def renumbered(codes: Ints, count: int) -> tuple[Ints, Ints]:
    """Which of so many codes occur, and each entry's index among those.

    >>> [one.tolist() for one in renumbered(np.array([4, 1, 4]), 5)]
    [[1, 4], [1, 0, 1]]
    """
    used = distinct(codes)
    indices = np.empty(count, np.int64)
    indices[used] = np.arange(len(used))
    return used, indices[codes]


def runs(flags: Bools) -> list[list[int]]:
    """The first position and the stop of each unbroken run of true values."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    found: list[list[int]] = edges.reshape(-1, 2).tolist()
    return found


def bridge(series: Floats) -> Floats:
    """Fill gaps along straight lines and hold both ends. A series of gaps alone stays as it is."""
    known = np.flatnonzero(~np.isnan(series))
    if not len(known):
        return series
    return np.asarray(np.interp(np.arange(len(series)), known, series[known]))


def decayed_sum(series: Floats, steps: float) -> Floats:
    """The exponentially weighted mean of each value and those before it, counting gaps as zero."""
    from scipy.signal import lfilter

    keep = np.exp(-1 / steps)
    return np.asarray(lfilter([1 - keep], [1, -keep], np.nan_to_num(series)))


def decayed_mean(series: Floats, steps: float) -> Floats:
    """As `decayed_sum`, but skipping gaps."""
    return ratio(decayed_sum(series, steps), decayed_sum(1.0 - np.isnan(series), steps))
