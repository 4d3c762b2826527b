"""Faults of a feed that look like a change in load."""

from dataclasses import dataclass

import numpy as np

from operators.core.arrays import Bools, Floats, Ints, known_mean, ratio
from operators.core.columns import Column

_JUMP = np.log(1.6)
_BACK_TO_NORMAL = np.log(1.25)
_JUMP_HOURS = 2
_PERMANENT_DAYS = 3
_UNISON = 0.45  # of the meters
_LEAST_METERS = 30
# No pool falls to this share of its baseline by switching things off, or rises to the inverse.
_ABSURD = 0.03
_NOTABLE = 0.75


def interval_faults(sums: Ints) -> dict[str, Bools]:
    """For each kind of fault, the intervals that show it."""
    members = sums[Column.MEMBERS]
    several = np.clip((members + 1) // 2, 1, 3)
    zeros = sums[Column.ZEROS] >= np.maximum(members / 10, several)
    repeats = sums[Column.REPEATS] >= np.maximum(members / 4, several)
    frozen = sums[Column.REPEATS] >= np.maximum(members / 2, 5)
    level = ratio(sums[Column.GROSS], sums[Column.LEVEL_REPORTING], 1.0)
    spikes = sums[Column.SPIKES] >= np.maximum(members / 10, 3)
    return {
        # The interval after the zeros is where their energy turns up.
        "zeros": zeros | _shifted(zeros, 1),
        "flat_line": frozen | (repeats & (_shifted(repeats, 1) | _shifted(repeats, -1))),
        "scale": spikes | ((level > 0) & (level < _ABSURD / 6)) | (level > 1 / _ABSURD),
    }


def any_fault(sums: Ints) -> Bools:
    return np.asarray(np.any(list(interval_faults(sums).values()), axis=0))


@dataclass(frozen=True)
class ScaleBreaks:
    """`off` marks history that is not to be trusted. If `ongoing`, neither is what follows it."""

    off: Bools
    ongoing: bool


def scale_breaks(sums: Ints, quiet: Bools, per_day: int) -> ScaleBreaks:
    """Find where a whole feed jumped to another scale, as weather and habits never do.

    A jump that lasts is the feed's new scale, and then it is the history before it that is off.
    """
    gross = np.where(quiet, ratio(sums[Column.GROSS], sums[Column.REPORTING]), np.nan)
    usual = _week_median(gross, per_day)
    known = np.flatnonzero((gross > 0) & (usual > 0))
    off, width = np.zeros(len(gross), np.bool_), _JUMP_HOURS * per_day // 24
    if len(known) < 2 * per_day:
        return ScaleBreaks(off, False)
    excess = np.log(gross[known] / usual[known])
    total = np.concatenate([[0.0], np.cumsum(excess)])
    at = np.arange(width, len(known))
    ahead = np.minimum(at + width, len(known))
    after = (total[ahead] - total[at]) / (ahead - at)
    jumps = after - (total[at] - total[at - width]) / width
    noise = max(float(np.quantile(np.abs(jumps), 0.98)), _JUMP / 2)
    # Fewer intervals after a jump are weaker evidence, and so is a long gap across it.
    gap_days = (known[ahead - 1] - known[at - width] - 2 * width) / per_day
    needed = 2 * noise * (width / (ahead - at)) ** 0.25 * (1 + np.maximum(gap_days, 0))
    # A jump counts if it leads away from the level of the day before, not back to it.
    since = np.maximum(at - per_day, 0)
    level = (total[at] - total[since]) / (at - since)
    away = (after - level) * np.sign(jumps)
    strength = np.where(away > _JUMP, np.abs(jumps) / needed, 0.0)
    # When most meters step at one instant, as they never do then, a smaller jump is proof enough.
    steps = np.where(
        quiet, sums[Column.STEPS] / np.maximum(sums[Column.REPORTING], _LEAST_METERS), np.nan
    )
    unison = np.nan_to_num(steps - _week_median(steps, per_day))[known[at]] * np.sign(jumps)
    strength += np.where(
        (unison > _UNISON) & (np.minimum(away, np.abs(jumps)) > _JUMP / 2), 9 * unison, 0
    )
    resume = 0
    for first in np.flatnonzero(strength > 1).tolist():
        if first < resume:
            continue
        first += int(np.argmax(strength[first : first + width + 1]))
        left = (after[first:] - level[first]) * np.sign(jumps[first])
        # After some days the week's median has the new scale too.
        settled = (np.arange(len(left)) > _PERMANENT_DAYS * per_day) & (
            np.abs(after[first:]) < _JUMP / 4
        )
        back = np.flatnonzero((left < _BACK_TO_NORMAL) | settled)
        resume = first + int(back[0]) + width if len(back) else len(at)
        start = known[at[first]]
        stop = known[at[resume]] if resume < len(at) else len(off)
        if stop - start >= _PERMANENT_DAYS * per_day:
            off[:start] = True
        else:
            off[start:stop] = True
        if not len(back):
            return ScaleBreaks(off, True)
    return ScaleBreaks(off, False)


def mimics_response(
    measured: Floats, baseline: Floats, band: Floats, response: slice, least_share: float
) -> bool:
    """Whether a window's load is its baseline times a factor, in a way that no response is.

    A real response ends when it is told to, and one that takes nearly all load has a rebound.
    """

    def share(part: slice) -> float:
        known = ~np.isnan(measured[part])
        expected, unsure = baseline[part][known].sum(), band[part][known].sum()
        return float(measured[part][known].sum() / expected) if expected > 2 * unsure else np.nan

    during = share(response)
    if not least_share or not during > 0 or _NOTABLE < during < 1 / _NOTABLE:
        return False
    rebound = slice(response.stop, len(measured))
    against = (measured - baseline)[rebound] * (1 if during < 1 else -1)
    rebounded = bool(np.nan_to_num(known_mean(against)) > 0.05 * np.mean(baseline))
    if during > 1 / _ABSURD or (during < least_share and (during < _ABSURD or not rebounded)):
        return True
    tail = slice((rebound.start + rebound.stop) // 2, rebound.stop)
    outside = known_mean(np.abs(measured - baseline)[tail] - band[tail]) > 0
    alike = _NOTABLE < share(tail) / during < 1 / _NOTABLE
    # A real response on top of a wrong factor leaves the end of the window off by that factor.
    factor = share(tail) if during < 1 else 1 / max(share(tail), 1e-9)
    return bool(outside and factor < (_NOTABLE if alike else 0.0 if rebounded else _NOTABLE**2))


def _week_median(series: Floats, per_day: int) -> Floats:
    """The median at the same time on the seven days before; NaN with fewer than three."""
    padded = np.concatenate([np.full(7 * per_day, np.nan), series])
    week = np.sort([padded[day * per_day :][: len(series)] for day in range(7)], axis=0)
    count = (~np.isnan(week)).sum(axis=0)
    return np.where(count >= 3, week[count // 2, np.arange(len(series))], np.nan)


def _shifted(flags: Bools, steps: int) -> Bools:
    return np.pad(flags, 1)[1 - steps : len(flags) + 1 - steps]
