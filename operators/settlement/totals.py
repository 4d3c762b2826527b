"""The sum of several activations' energies, with an interval that allows for shared errors."""

from collections.abc import Callable, Iterable
from math import exp, sqrt

from operators.core.rounding import rounded
from operators.verification.shared_error import LEAST_SHARED
from schemas.outputs import Energy, Verification
from schemas.units import HOUR_SECONDS

# Weather and habits move all homes at once, so errors at one moment are taken to be fully shared,
# even between pools. That fades by a factor e in this time: on real homes little is left after a
# day. The SQL function `total_margin` repeats this sum.
_FADE_HOURS = 12


def total(records: Iterable[Verification], of: Callable[[Verification], Energy | None]) -> Energy:
    """A part of each error, its `shared_error`, does not fade at all."""
    value = lasting = variance = carried = 0.0
    last = None
    for record in sorted(records, key=lambda one: one.start):
        if (energy := of(record)) is None:
            continue
        margin = (energy.high - energy.low) / 2
        shared = LEAST_SHARED if record.shared_error is None else record.shared_error
        fading = margin * sqrt(1 - shared)
        if last is not None:
            carried *= exp(-(record.start - last).total_seconds() / HOUR_SECONDS / _FADE_HOURS)
        variance += fading**2 + 2 * fading * carried
        carried += fading
        lasting += margin * sqrt(shared)
        value += energy.value
        last = record.start
    margin = sqrt(variance + lasting**2)
    return Energy(rounded(value), rounded(value - margin), rounded(value + margin))
