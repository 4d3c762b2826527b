"""Faults of a feed that look like a change in load."""

import numpy as np

from operators.core.arrays import Bools, Floats, Ints, known_mean, ratio
from operators.core.columns import Column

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


def mimics_response(
    measured: Floats, baseline: Floats, band: Floats, response: slice, least_share: float
) -> bool:
    """Whether a window's load is its baseline times a factor, in a way that no response is.

    A real response ends when it is told to, and one that takes nearly all load has a rebound.
    """

    def share(part: slice) -> float:
        known = ~np.isnan(measured[part])
        expected = baseline[part][known].sum()
        unsure = band[part][known].sum()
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
    if alike:
        return bool(outside and factor < _NOTABLE)
    return bool(outside and not rebounded and factor < _NOTABLE**2)


def _shifted(flags: Bools, steps: int) -> Bools:
    return np.pad(flags, 1)[1 - steps : len(flags) + 1 - steps]
