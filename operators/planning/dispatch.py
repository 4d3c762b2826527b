"""Split a request over homes that have told only their bounds, cost and forecast error."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from operators.core.arrays import Floats
from operators.core.rounding import rounded
from operators.planning.delivery import RoomErrors
from schemas.inputs import Policy


class BeyondPoolError(ValueError):
    def __init__(self, wanted_kw: float, least_kw: float, most_kw: float) -> None:
        super().__init__(
            f"{wanted_kw:g} kW is beyond the pool: {least_kw:g} to {most_kw:g} kW is available"
        )


@dataclass(frozen=True)
class HomeBounds:
    """An entry for each home. Positive is less load. The cost is of the direction that is asked.

    `error_quantiles_kw` has a row for each, which is NaN if its error is normal.
    """

    min_kw: Floats
    max_kw: Floats
    cost_per_kwh: Floats
    error_std_kw: Floats
    error_quantiles_kw: Floats | None = None


@dataclass(frozen=True)
class Split:
    """`probability` is that every home that is asked can deliver all its part.

    One time in 20 they deliver less than `p5_kw` together. That has the sign of the request.
    """

    kw: Floats
    cost: float
    probability: float
    expected_kw: float
    p5_kw: float


def dispatch(bounds: HomeBounds, kw: float, policy: Policy, hours: float = 1.0) -> Split:
    least = float(bounds.min_kw.sum())
    most = float(bounds.max_kw.sum())
    if not least - 1e-9 <= kw <= most + 1e-9:
        raise BeyondPoolError(kw, least, most)
    sign = 1 if kw > 0 else -1
    room = bounds.max_kw if kw > 0 else -bounds.min_kw
    errors = RoomErrors.of(bounds.error_std_kw, bounds.error_quantiles_kw, sign)
    wanted = min(abs(kw), float(room.sum()))
    if not wanted:
        parts = np.zeros(len(room))
    elif policy == "probability":
        others = [_cheapest(room, bounds.cost_per_kwh, wanted), _equal(room, wanted)]
        splits = [*_safest(room, errors.std_kw, wanted), *others]
        parts = max(splits, key=lambda one: errors.log_chance(one, room))
    elif policy == "cost":
        parts = _cheapest(room, bounds.cost_per_kwh, wanted)
    else:
        parts = _equal(room, wanted) if policy == "equal" else room * wanted / room.sum()
    cost = float(parts @ bounds.cost_per_kwh) * hours
    chance = float(np.exp(errors.log_chance(parts, room)))
    expected, p5 = (rounded(sign * one) for one in errors.delivery(parts, room))
    return Split(sign * parts + 0.0, cost, chance, expected, p5)


def _equal(room: Floats, wanted: float) -> Floats:
    return _levelled(lambda level: np.minimum(room, level), 0.0, float(room.max()), wanted)


def _cheapest(room: Floats, cost: Floats, wanted: float) -> Floats:
    """In order of marginal cost. Homes at the last price share what is left by their room."""
    order = np.argsort(cost)
    last = cost[order[min(int(np.searchsorted(np.cumsum(room[order]), wanted)), len(room) - 1)]]
    cheaper = room * (cost < last)
    marginal = room * (cost == last)
    return np.asarray(cheaper + marginal * (wanted - cheaper.sum()) / max(marginal.sum(), 1e-12))


def _safest(room: Floats, error: Floats, wanted: float) -> list[Floats]:
    """Level the marginal loss of log-probability, which is best for a given set of homes.

    A home that is left out cannot fail, so try again without the least reliable of those asked.
    """
    log_hazard, margin = _hazard_table()
    log_error = np.log(error)

    def level_among(usable: Floats) -> Floats:
        def parts(level: float) -> Floats:
            spare = np.interp(level + log_error, log_hazard, margin) * error
            return np.asarray(np.clip(usable - spare, 0.0, usable))

        # Where even the safest level gives too much, every home is asked for that much less.
        low = log_hazard[0] - log_error.max()
        high = 1 - log_error.min()
        safe = parts(low)
        return (
            safe * wanted / safe.sum()
            if safe.sum() >= wanted
            else _levelled(parts, low, high, wanted)
        )

    found = [level_among(room)]
    reliability = room / error
    for cut in np.quantile(reliability[found[0] > 0], [0.03, 0.15, 0.5]):
        if (usable := room * (reliability > cut)).sum() > wanted:
            found.append(level_among(usable))
    return found


@cache
def _hazard_table() -> tuple[Floats, Floats]:
    """log(φ(z) / Φ(z)), rising, and z."""
    from scipy.special import log_ndtr

    z = np.linspace(8, 0, 400)
    return -(z**2) / 2 - np.log(2 * np.pi) / 2 - log_ndtr(z), z


def _levelled(parts: Callable[[float], Floats], low: float, high: float, wanted: float) -> Floats:
    """Bisect on the level, then mix the splits on either side so that the sum is exact."""
    below = parts(low)
    above = parts(high)
    for _ in range(22):
        middle = (low + high) / 2
        if (found := parts(middle)).sum() < wanted:
            low, below = middle, found
        else:
            high, above = middle, found
    gap = float(above.sum() - below.sum())
    return below + (above - below) * (min((wanted - float(below.sum())) / gap, 1.0) if gap else 0.0)
