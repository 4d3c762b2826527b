"""Flex-offers and plug-ins on files."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from datetime import date, timedelta
from functools import cache
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from flexwatch.jobs.progress import ReportProgress
from operators.core.grid import Grid
from operators.core.store import COMMON, PoolStore
from operators.core.weather import WeatherLog
from operators.offers import gate
from operators.offers.charge_scores import PlayedCharge, play_charges
from operators.offers.evaluation import ModelComparison
from operators.offers.hindsight import Hindsight
from operators.offers.history import History, Operation, by_minute
from operators.offers.market import Market
from operators.offers.models import Model
from operators.offers.results import OfferResults
from schemas.devices import DEFAULT_POOL, Charge, DeviceReading, FlexOffer, Price, Schedule
from schemas.inputs import Weather
from schemas.settings import PoolSettings

_DAY = timedelta(days=1)

# A device's records, by the first day whose offer can know of them.
ByOffer = Mapping[date, list[Any]]


def compare_offers(
    records: Sequence[object],
    models: Mapping[str, Model],
    settings: PoolSettings,
    progress: ReportProgress,
    imbalance_forecast: bool = False,
) -> OfferResults:
    market = Market.of({one.start: one for one in records if isinstance(one, Price)}.values())
    prices = Hindsight(market, settings, imbalance_forecast)
    weather = WeatherLog(PoolStore({}, COMMON), Grid(60))
    weather.write([one for one in records if isinstance(one, Weather)])

    @cache
    def offer_day(pool: str, day: date) -> gate.OfferDay:
        made = gate.due_at(day, settings)
        hours = gate.weather_hours(gate.midnight_of(day, settings))
        outdoor_c, _ = weather.read(weather.site_for(pool, settings.weather_site), hours)
        return gate.OfferDay.of(day, made, settings, prices.known(made), outdoor_c)

    comparison = ModelComparison(models, settings, prices)
    energies = np.zeros(2)
    count = 0
    made: list[tuple[FlexOffer, Schedule | None]] = []
    played: list[tuple[PlayedCharge, PlayedCharge]] = []
    by_device = _by_device(records, settings)
    for done, ((device, pool, vehicle), days) in enumerate(sorted(by_device.items())):
        progress("Forecasting", done, len(by_device))
        found: dict[float, Operation] = {}
        for day, history in _replayed(days, vehicle):
            found |= {one.start: one for one in history.operations}
            if history.kind == "wet" and (readings := days.get(day)):
                energies += _above_standby(readings, history)
        if not vehicle:
            count += len(found)
        elif len(market.spot):
            played += play_charges([one for own in days.values() for one in own], prices)
        known = ((offer_day(pool, day), history) for day, history in _replayed(days, vehicle))
        made += comparison.run(device, pool, known, [found[start] for start in sorted(found)])
    return OfferResults(
        model=settings.offer_model,
        scores={name: tally.score() for name, tally in comparison.tallies.items()},
        offers=[one for one, _ in made],
        schedules=[plan for _, plan in made if plan],
        played={"declared": [one for one, _ in played], "forecast": [one for _, one in played]},
        operations=count,
        energy_found=round(energies[0] / energies[1], 4).item() if energies[1] else None,
        prices=prices,
    )


def _by_device(
    records: Sequence[object], settings: PoolSettings
) -> Mapping[tuple[str, str, bool], ByOffer]:
    """By device, pool and whether it is a vehicle. A meter's day is known once it has ended."""
    zone = ZoneInfo(settings.timezone)
    found: defaultdict[tuple[str, str, bool], defaultdict[date, list[Any]]] = defaultdict(
        lambda: defaultdict(list)
    )

    @cache
    def after(day: date) -> date:
        return gate.next_due(gate.midnight_of(day + _DAY, settings), settings)

    for one in records:
        if isinstance(one, Charge):
            days = found[one.household, one.pool or DEFAULT_POOL, True]
            days[gate.next_due(one.plug_out, settings)].append(one)
        elif isinstance(one, DeviceReading):
            days = found[one.device, one.pool or DEFAULT_POOL, False]
            days[after(one.start.astimezone(zone).date())].append(one)
    return found


def _replayed(days: ByOffer, vehicle: bool) -> Iterator[tuple[date, History]]:
    """Each day of an offer, and the history as it then stood."""
    history = History("vehicle") if vehicle else History.of_meter(days[min(days)])
    for ordinal in range(min(days).toordinal(), max(days).toordinal() + 1):
        if own := days.get(day := date.fromordinal(ordinal)):
            add = history.add_charges if vehicle else history.add_readings
            add(own)
        yield day, history


def _above_standby(readings: list[DeviceReading], history: History) -> tuple[float, float]:
    """A day's kWh above standby: that within operations, and all."""
    first, kwh = by_minute(readings)
    above = np.nan_to_num(np.maximum(kwh - (history.standby_kwh or 0.0), 0.0))
    seconds = 60.0 * (first + np.arange(len(kwh)))
    inside = sum(
        ((one.start <= seconds) & (seconds < one.end) for one in history.operations), seconds * 0
    )
    return float(above @ inside), float(above.sum())
