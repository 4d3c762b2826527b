"""What a pool has learnt from its activations, published as its flexibility for the coming day."""

from collections.abc import Sequence
from typing import get_args
from zoneinfo import ZoneInfo

import msgspec
import numpy as np

from operators.core.arrays import known_mean
from operators.core.rounding import rounded, rounded_or_none
from operators.core.store import PoolStore
from operators.planning.release import ReboundShape
from operators.planning.response import PastResponse, ResponseModel, past_response
from operators.pools.state.facts import PoolFacts
from schemas.outputs import Flexibility, FlexibleHour, HouseholdShare, SubsetSpread, Verification
from schemas.units import Direction

# What is learnt outlives the readings, for a season or two of daily activations.
_MOST_RESPONSES = 200
_HOURS = 24
_SUBSETS = (1 / 16, 1 / 4, 1 / 2, 1)


class FlexibilityForecast:
    def __init__(self, store: PoolStore, facts: PoolFacts) -> None:
        self._store, self._facts = store, facts
        names = [name for (name,) in store.parts("experience")]
        self._past = dict(zip(names, store.all(PastResponse, "experience"), strict=True))
        self._published_hour: int | None = None

    def learn(self, record: Verification, released_gradually: bool) -> None:
        """A revision replaces what its earlier self taught, if only by nothing."""
        taught = past_response(record, self._facts.settings.timezone)
        if taught is not None and released_gradually:
            # Its rebound is not that of homes which are let go at once.
            taught = msgspec.structs.replace(taught, shape=[])
        self._keep(record.activation, taught)
        if len(self._past) > _MOST_RESPONSES:
            self._keep(min(self._past, key=lambda name: self._past[name].second), None)

    def learn_spread(self, shares: Sequence[HouseholdShare]) -> None:
        if shares and (held := self._past.get(name := shares[0].activation)):
            own = self._facts.windows[name]
            kwh = np.std([one.response_kwh for one in shares])
            spread_kw = float(kwh) / ((own.end - own.start) * self._facts.grid.hours)
            self._keep(name, msgspec.structs.replace(held, spread_kw=spread_kw))

    def publish(self, clock: int, households: int) -> list[Flexibility]:
        """Whenever something was learnt, and with each new hour."""
        per_hour = self._facts.grid.per_hour
        if not self._past or not households or self._published_hour == clock // per_hour:
            return []
        self._published_hour = clock // per_hour
        first = (self._published_hour + 1) * per_hour
        groups = map(self._in_order, get_args(Direction))
        return [self._flexibility(past, first, households) for past in groups if past]

    def rebound_shape(self, direction: Direction) -> ReboundShape | None:
        return ReboundShape.fit(self._in_order(direction))

    def _in_order(self, direction: Direction) -> list[PastResponse]:
        own = (one for one in self._past.values() if one.direction == direction)
        return sorted(own, key=lambda one: one.second)

    def _keep(self, name: str, new: PastResponse | None) -> None:
        if new is not None:
            self._past[name], self._published_hour = new, None
            self._store.put(new, "experience", name)
        elif self._past.pop(name, None):
            self._published_hour = None
            self._store.drop("experience", name)

    def _flexibility(self, past: list[PastResponse], first: int, households: int) -> Flexibility:
        facts = self._facts
        model = ResponseModel.fit(past)
        shape = ReboundShape.fit(past)
        per_hour = facts.grid.per_hour
        zone = ZoneInfo(facts.settings.timezone)
        warmth = facts.weather(range(first, first + _HOURS * per_hour))[0].reshape(_HOURS, -1)
        rebound = -shape.released if shape else np.full(1, np.nan)
        hours = []
        for number, degrees in enumerate(map(rounded_or_none, known_mean(warmth).tolist())):
            start = facts.grid.start(first + number * per_hour)
            local = start.astimezone(zone)
            when = local.hour + local.minute / 60, degrees
            kw, low, high = (
                max(model.quantile(*when, households, q), 0.0) for q in (0.5, 0.025, 0.975)
            )
            peak = kw * rebound.max()
            energy = kw * rebound.sum() * facts.grid.hours
            figures = rounded(kw), rounded(low), rounded(high), rounded_or_none(peak)
            hours.append(FlexibleHour(start, degrees, *figures, rounded_or_none(energy)))
        sizes = sorted({max(round(share * households), 1) for share in _SUBSETS})
        return Flexibility(
            pool=facts.pool,
            direction=past[0].direction,
            activations=len(past),
            households=households,
            hours=tuple(hours),
            by_size=tuple(
                SubsetSpread(size, *map(rounded, model.predict(past[-1].hour, None, size)))
                for size in sizes
            ),
        )
