"""Compare forecast models on a device's history, each day from the days before it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import timedelta

import numpy as np
from msgspec import Struct
from numpy.typing import ArrayLike

from operators.core.arrays import Floats
from operators.core.rounding import rounded
from operators.offers import pooling
from operators.offers.gate import OfferDay
from operators.offers.hindsight import Hindsight
from operators.offers.history import History, Operation
from operators.offers.making import known_before, lacking, offer, past_of, slack_hours
from operators.offers.models import GROUPS, Forecast, Model, fae
from schemas.devices import FlexOffer, Schedule
from schemas.settings import PoolSettings
from schemas.units import DAY_SECONDS, HOUR_SECONDS

_REFIT_DAYS = 14


class ModelScore(Struct, frozen=True):
    """`comfort_lost` is the share of operations that were scheduled later than they could start.

    `comfort_promised` is the mean `comfort` of their schedules. Savings are on the energy really
    used, against starting at once. A late one saves nothing.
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
    comfort_promised: float | None


@dataclass
class Tally:
    forecasts: list[Forecast] = field(default_factory=list)
    truths: list[Floats] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)
    # For each priced operation: cost, the two savings, the perfect one, lateness, and comfort.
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
        money = np.array(self.money).reshape(-1, 6)
        cost, spot, regulating, perfect, late, comfort = money.sum(axis=0)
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
            comfort_promised=rounded(comfort / len(money)) if len(money) else None,
        )


@dataclass(frozen=True)
class ModelComparison:
    models: Mapping[str, Model]
    settings: PoolSettings
    prices: Hindsight
    tallies: dict[str, Tally] = field(default_factory=dict)

    def run(
        self,
        device: str,
        pool: str,
        days: Iterator[tuple[OfferDay, History]],
        truth: list[Operation],
    ) -> Iterator[tuple[FlexOffer, Schedule | None]]:
        """Yields the offers of the pool's own model. `days` has what was known for each."""
        starts = np.array([one.start for one in truth])
        slack = slack_hours(truth) if truth else np.zeros(0)
        forecasters = {}
        fitted_on = None
        for day, history in days:
            midnight = day.midnight
            operations = known_before(history, day)
            if lacking(operations, midnight):
                made = offer(device, pool, history, day, _never, self.settings)
                yield made, self._plan(made)
                continue
            past = past_of(operations, day)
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
                    made = offer(device, pool, history, day, lambda _: forecast, self.settings)  # noqa: B023
                    if plan := self._plan(made):
                        realised = (
                            self._realised(made, plan, truth[at], slack[at]) for at in today
                        )
                        tally.money += [one for one in realised if one]
                    if name == self.settings.offer_model:
                        yield made, plan

    def _plan(self, made: FlexOffer) -> Schedule | None:
        if not made.slices:
            return None
        market = self.prices.published(made.earliest_start)
        return next(iter(pooling.priced(made, market, self.settings)), None)

    def _realised(
        self, made: FlexOffer, plan: Schedule, real: Operation, slack: float
    ) -> tuple[float, ...] | None:
        """The device waits for its scheduled start if that lies ahead, and else runs at once."""
        market = self.prices.actual(made.earliest_start)
        arrival = real.start / HOUR_SECONDS
        delayed = plan.start > made.earliest_start
        start = max(plan.start.timestamp() / HOUR_SECONDS, arrival) if delayed else arrival
        late = start > arrival + slack + 1e-6

        def cost(series: Floats, begin: float) -> float:
            prices = market.at(series, int(begin) + np.arange(len(real.kwh) + 1))
            return float(real.kwh @ (prices[:-1] + begin % 1 * np.diff(prices)))

        options = [arrival, arrival + slack, *range(int(arrival) + 1, int(arrival + slack) + 1)]
        costs = [cost(market.spot, one) for one in options]
        start = arrival if late else start
        if np.isnan(costs).any():
            return None
        premium = np.nan_to_num(market.regulating - market.spot)
        savings = costs[0] - cost(market.spot, start), cost(premium, arrival) - cost(premium, start)
        return costs[0], *savings, costs[0] - min(costs), float(late), plan.comfort


def _never(_: object) -> Forecast:
    raise ValueError("a device without enough operations is not forecast")
