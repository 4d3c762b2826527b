"""Find where a whole feed jumped to another scale, as weather and habits never do."""

from dataclasses import dataclass

import numpy as np

from operators.core.arrays import Bools, Floats, Ints, ratio
from operators.core.columns import Column

# Sizes are logarithms of factors. The smallest factor that is looked for, short of a halving.
_JUMP = np.log(1.6)
# Weather alone moves a pool's load this far, so within it the feed is back on its old scale.
_BACK_TO_NORMAL = np.log(1.25)
# The load is averaged over this long on each side of a jump, which evens out single appliances.
_JUMP_HOURS = 2
# A scale that lasts this long is taken to be the feed's new one.
_PERMANENT_DAYS = 3
# A jump must be twice as large as all but this share of the pool's own.
_NOISE_QUANTILE = 0.98
# The share of meters that step the same way at one instant, beyond those that usually do.
UNISON = 0.45
# Steps are counted against at least this many meters, since a few step together by chance.
_LEAST_METERS = 30
# Makes the least unison four times as strong as a jump that just counts, so it dates the break.
_UNISON_WEIGHT = 9


@dataclass(frozen=True)
class Jump:
    position: int
    factor: float


@dataclass(frozen=True)
class ScaleBreaks:
    """`off` marks history that is not to be trusted. A jump is `ongoing` at its end."""

    off: Bools
    ongoing: Jump | None = None


@dataclass(frozen=True)
class _Jumps:
    """An entry for each usable interval. Levels are the log of the load over its usual."""

    position: Ints  # in the series
    size: Floats  # `after`, less the level just before
    after: Floats  # the level just after
    day_before: Floats
    needed: Floats  # the size that would stand out from the pool's own jumps

    @classmethod
    def of(cls, levels: Floats, positions: Ints, per_day: int) -> "_Jumps":
        width = _width(per_day)
        total = np.concatenate([[0.0], np.cumsum(levels)])
        at = np.arange(width, len(levels))
        ahead = np.minimum(at + width, len(levels))

        def mean(first: Ints, stop: Ints) -> Floats:
            return np.asarray((total[stop] - total[first]) / (stop - first))

        after = mean(at, ahead)
        size = after - mean(at - width, at)
        noise = max(float(np.quantile(np.abs(size), _NOISE_QUANTILE)), _JUMP / 2)
        # Fewer intervals after a jump are weaker evidence, and so is a long gap across it.
        for_few = (width / (ahead - at)) ** 0.25
        gap_days = (positions[ahead - 1] - positions[at - width] - 2 * width) / per_day
        needed = 2 * noise * for_few * (1 + np.maximum(gap_days, 0))
        return cls(positions[at], size, after, mean(np.maximum(at - per_day, 0), at), needed)

    def strength(self, stepped: Floats) -> Floats:
        """Above 1 where a jump counts. It must lead away from the day before, not back to it."""
        away = (self.after - self.day_before) * np.sign(self.size)
        by_size = np.where(away > _JUMP, np.abs(self.size) / self.needed, 0.0)
        # When most meters step at one instant, half the jump is proof enough.
        along = stepped[self.position] * np.sign(self.size)
        together = (along > UNISON) & (np.minimum(away, np.abs(self.size)) > _JUMP / 2)
        return np.asarray(by_size + np.where(together, _UNISON_WEIGHT * along, 0))

    def end_of(self, first: int, per_day: int) -> int | None:
        """The entry at which the break that begins at `first` is over; None if it goes on."""
        after = self.after[first:]
        back = (after - self.day_before[first]) * np.sign(self.size[first]) < _BACK_TO_NORMAL
        # After some days the week's median has the new scale too.
        settled = (np.arange(len(after)) > _PERMANENT_DAYS * per_day) & (np.abs(after) < _JUMP / 4)
        over = np.flatnonzero(back | settled)
        return first + int(over[0]) + _width(per_day) if len(over) else None


def scale_breaks(sums: Ints, quiet: Bools, per_day: int) -> ScaleBreaks:
    """A jump that lasts is the feed's new scale, and then the history before it is off."""
    gross = np.where(quiet, ratio(sums[Column.GROSS], sums[Column.REPORTING]), np.nan)
    usual = _week_median(gross, per_day)
    known = np.flatnonzero((gross > 0) & (usual > 0))
    off = np.zeros(len(gross), np.bool_)
    if len(known) < 2 * per_day:
        return ScaleBreaks(off)
    jumps = _Jumps.of(np.log(gross[known] / usual[known]), known, per_day)
    strength = jumps.strength(unison(sums, quiet, per_day))
    resume = 0
    for candidate in np.flatnonzero(strength > 1).tolist():
        if candidate < resume:
            continue
        first = candidate + int(np.argmax(strength[candidate:][: _width(per_day) + 1]))
        end = jumps.end_of(first, per_day)
        start = jumps.position[first]
        stop = len(off) if end is None or end >= len(strength) else jumps.position[end]
        if stop - start >= _PERMANENT_DAYS * per_day:
            off[:start] = True
        else:
            off[start:stop] = True
        if end is None:
            return ScaleBreaks(off, Jump(int(start), float(np.exp(jumps.size[first]))))
        resume = end
    return ScaleBreaks(off)


def _width(per_day: int) -> int:
    return _JUMP_HOURS * per_day // 24


def unison(sums: Ints, quiet: Bools, per_day: int) -> Floats:
    """The share of meters that stepped up, less those that stepped down, beyond the usual."""
    meters = np.maximum(sums[Column.REPORTING], _LEAST_METERS)
    steps = np.where(quiet, sums[Column.STEPS] / meters, np.nan)
    return np.nan_to_num(steps - _week_median(steps, per_day))


def _week_median(series: Floats, per_day: int) -> Floats:
    """The median at the same time on the seven days before; NaN with fewer than three."""
    padded = np.concatenate([np.full(7 * per_day, np.nan), series])
    week = np.sort([padded[day * per_day :][: len(series)] for day in range(7)], axis=0)
    count = (~np.isnan(week)).sum(axis=0)
    return np.where(count >= 3, week[count // 2, np.arange(len(series))], np.nan)
