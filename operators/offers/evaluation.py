"""Compare forecast models on a device's history, each day from the days before it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any

import msgspec
import numpy as np
from msgspec import Struct
from numpy.typing import ArrayLike

from operators.core.arrays import Floats
from operators.core.rounding import rounded
from operators.offers import pooling
from operators.offers.history import History, Operation
from operators.offers.making import known_before, lacking, offer, past_of, slack_hours
from operators.offers.market import Market
from operators.offers.models import GROUPS, Forecast, Model, fae
from schemas.devices import FlexOffer, Schedule
from schemas.settings import PoolSettings
from schemas.units import DAY_SECONDS, HOUR_SECONDS

_REFIT_DAYS = 14
_WEEK = 168


class ModelScore(Struct, frozen=True):
    """`comfort_lost` is the share of operations that were scheduled later than they could start.

    Savings are on the energy really used, against starting at once. A late one saves nothing.
    """

    days: int
    operations: int
    pr_area_hourly: float | None
    pr_area_grouped: float | None
    pr_area_daily: float | None
    fae: float | None
    cost_on_arrival: float
    spot_saving: float
    regulating_saving: float
    perfect_spot_saving: float
    comfort_lost: float | None


@dataclass
class Tally:
    forecasts: list[Forecast] = field(default_factory=list)
    truths: list[Floats] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)
    # For each priced operation: cost, the two savings, the perfect one, and whether it was late.
    money: list[tuple[float, ...]] = field(default_factory=list)

    def score(self) -> ModelScore:
        from sklearn.metrics import average_precision_score

        def area(truth: Floats, chance: ArrayLike) -> float | None:
            return (
                rounded(average_precision_score(truth.ravel(), np.ravel(chance)))
                if truth.any()
                else None
            )

        truth = np.array(self.truths).reshape(-1, 24)
        money = np.array(self.money).reshape(-1, 5)
        cost, spot, regulating, perfect, late = money.sum(axis=0)
        return ModelScore(
            days=len(truth),
            operations=len(self.errors),
            pr_area_hourly=area(truth, [one.hourly for one in self.forecasts]),
            pr_area_grouped=area(
                np.maximum.reduceat(truth, GROUPS, 1), [one.grouped for one in self.forecasts]
            ),
            pr_area_daily=area(truth.max(axis=1), [one.daily for one in self.forecasts]),
            fae=round(float(np.mean(self.errors)), 4) if self.errors else None,
            cost_on_arrival=rounded(cost),
            spot_saving=rounded(spot),
            regulating_saving=rounded(regulating),
            perfect_spot_saving=rounded(perfect),
            comfort_lost=rounded(late / len(money)) if len(money) else None,
        )


@dataclass(frozen=True)
class ModelComparison:
    """A day outside the prices takes those of a like weekday within them."""

    models: Mapping[str, Model]
    settings: PoolSettings
    market: Market | None
    tallies: dict[str, Tally] = field(default_factory=dict)

    def run(
        self,
        device: str,
        pool: str,
        days: Iterator[tuple[datetime, History]],
        truth: list[Operation],
    ) -> Iterator[tuple[FlexOffer, Schedule | None]]:
        """Yields the offers of the pool's own model. `days` has what each midnight knew."""
        starts = np.array([one.start for one in truth])
        slack = slack_hours(truth) if truth else np.zeros(0)
        forecasters = {}
        fitted_on = None
        for midnight, history in days:
            operations = known_before(history, midnight)
            if lacking(operations, midnight):
                made = offer(
                    device, pool, history, midnight, _never, self.settings, self._spot(midnight)
                )
                yield made, self._plan(made)
                continue
            past = past_of(operations, midnight)
            second = midnight.timestamp()
            if fitted_on is None or midnight - fitted_on >= timedelta(_REFIT_DAYS):
                forecasters = {name: fit(past) for name, fit in self.models.items()}
                fitted_on = midnight
            today = np.flatnonzero((starts >= second) & (starts < second + DAY_SECONDS))
            hours = (starts[today] - second) / HOUR_SECONDS
            for name, forecaster in forecasters.items():
                forecast = forecaster(past)
                tally = self.tallies.setdefault(name, Tally())
                tally.forecasts.append(forecast)
                tally.truths.append(np.isin(np.arange(24), hours.astype(int)).astype(np.float64))
                tally.errors += fae(
                    (hours, hours + slack[today]), (forecast.earliest, forecast.latest)
                ).tolist()
                if len(today) or name == self.settings.offer_model:
                    made = offer(device, pool, history, midnight, lambda _: forecast, self.settings)  # noqa: B023
                    if plan := self._plan(made):
                        realised = (
                            self._realised(made, plan, truth[at], slack[at]) for at in today
                        )
                        tally.money += [one for one in realised if one]
                    if name == self.settings.offer_model:
                        yield made, plan

    def _shift(self, hour: int) -> int:
        """Whole weeks that bring an hour within the prices, with three days to spare."""
        if self.market is None or 0 <= hour - self.market.first < len(self.market.spot):
            return 0
        weeks = max((len(self.market.spot) - 72) // _WEEK, 1)
        return self.market.first + (hour - self.market.first) % (weeks * _WEEK) - hour

    def _spot(self, midnight: datetime) -> Floats | None:
        first = int(midnight.timestamp()) // HOUR_SECONDS
        if self.market is None:
            return None
        spot = self.market.at(self.market.spot, first + self._shift(first) + np.arange(24))
        return None if np.isnan(spot).any() else spot

    def _plan(self, made: FlexOffer) -> Schedule | None:
        if self.market is None or not made.slices:
            return None
        hours = pooling.hours_of(made)
        hours += self._shift(int(hours[0]))
        if np.isnan(spot := self.market.at(self.market.spot, hours)).any():
            return None
        return pooling.schedule(
            made, spot, self.market.premium(hours, known_before=int(hours[0]) - 24)
        )

    def _realised(
        self, made: FlexOffer, plan: Schedule, real: Operation, slack: float
    ) -> tuple[float, ...] | None:
        """The device waits for its scheduled start if that lies ahead, and else runs at once."""
        if (market := self.market) is None:
            return None
        arrival = real.start / HOUR_SECONDS
        shift = self._shift(int(pooling.hours_of(made)[0]))
        delayed = plan.start > made.earliest_start
        start = max(plan.start.timestamp() / HOUR_SECONDS, arrival) if delayed else arrival
        late = start > arrival + slack

        def cost(series: Floats, begin: float) -> float:
            prices = market.at(series, int(begin) + shift + np.arange(len(real.kwh) + 1))
            return float(real.kwh @ (prices[:-1] + begin % 1 * np.diff(prices)))

        options = [arrival, arrival + slack, *range(int(arrival) + 1, int(arrival + slack) + 1)]
        costs = [cost(market.spot, one) for one in options]
        start = arrival if late else start
        if np.isnan(costs).any():
            return None
        premium = np.nan_to_num(market.regulating - market.spot)
        savings = costs[0] - cost(market.spot, start), cost(premium, arrival) - cost(premium, start)
        return costs[0], *savings, costs[0] - min(costs), float(late)


def _never(_: object) -> Forecast:
    raise ValueError("a device without enough operations is not forecast")


@dataclass(frozen=True)
class OfferResults:
    """`energy_found` is the share of appliances' energy above standby that lies in operations."""

    model: str
    scores: dict[str, ModelScore]
    offers: list[FlexOffer]
    schedules: list[Schedule]
    operations: int
    energy_found: float | None
    regulating_model: list[float] | None

    def summary(self) -> dict[str, Any]:
        own, frequent = (self.scores.get(name) for name in (self.model, "most-frequent"))
        return {
            "model": self.model,
            "fae": own.fae if own else None,
            "fae_most_frequent": frequent.fae if frequent else None,
            "offers": sum(bool(one.slices) for one in self.offers),
            "appliance_operations": self.operations,
            "energy_found": self.energy_found,
            "regulating_model": self.regulating_model,
            "models": msgspec.to_builtins(self.scores),
        }
