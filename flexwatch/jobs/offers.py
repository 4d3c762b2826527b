"""Flex-offers on files."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from datetime import date, datetime, time
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from flexwatch.jobs.progress import ReportProgress
from operators.offers.evaluation import ModelComparison, OfferResults
from operators.offers.history import History, Operation, by_minute
from operators.offers.market import Market
from operators.offers.models import Model
from schemas.devices import DEFAULT_POOL, Charge, DeviceReading, FlexOffer, Price, Schedule
from schemas.settings import PoolSettings


def compare_offers(
    records: Sequence[object],
    models: Mapping[str, Model],
    settings: PoolSettings,
    progress: ReportProgress,
) -> OfferResults:
    prices = {one.start: one for one in records if isinstance(one, Price)}
    market = Market.of(prices.values()) if prices else None
    zone = ZoneInfo(settings.timezone)
    by_device: defaultdict[tuple[str, str, bool], defaultdict[date, list[Any]]] = defaultdict(
        lambda: defaultdict(list)
    )
    for one in records:
        if isinstance(one, Charge):
            days = by_device[one.household, one.pool or DEFAULT_POOL, True]
            days[one.plug_out.astimezone(zone).date()].append(one)
        elif isinstance(one, DeviceReading):
            days = by_device[one.device, one.pool or DEFAULT_POOL, False]
            days[one.start.astimezone(zone).date()].append(one)
    comparison = ModelComparison(models, settings, market)
    energies = np.zeros(2)
    count = 0
    made: list[tuple[FlexOffer, Schedule | None]] = []
    for done, ((device, pool, vehicle), days) in enumerate(sorted(by_device.items())):
        progress("Forecasting", done, len(by_device))
        found: dict[float, Operation] = {}
        for day, history in _replayed(days, vehicle):
            found |= {one.start: one for one in history.operations}
            if history.kind == "wet" and (readings := days.get(date.fromordinal(day - 1))):
                energies += _above_standby(readings, history)
        if not vehicle:
            count += len(found)
        midnights = (
            (datetime.combine(date.fromordinal(d), time(), zone), h)
            for d, h in _replayed(days, vehicle)
        )
        made += comparison.run(device, pool, midnights, [found[start] for start in sorted(found)])
    return OfferResults(
        model=settings.offer_model,
        scores={name: tally.score() for name, tally in comparison.tallies.items()},
        offers=[one for one, _ in made],
        schedules=[plan for _, plan in made if plan],
        operations=count,
        energy_found=round(energies[0] / energies[1], 4).item() if energies[1] else None,
        regulating_model=market.coefficients(market.first + len(market.spot)).tolist()
        if market
        else None,
    )


def _replayed(days: Mapping[date, list[Any]], vehicle: bool) -> Iterator[tuple[int, History]]:
    """Each day from the second to the one after the last, and the history as it then stood."""
    history = History("vehicle") if vehicle else History.of_meter(days[min(days)])
    for day in range(min(days).toordinal(), max(days).toordinal() + 1):
        if own := days.get(date.fromordinal(day)):
            add = history.add_charges if vehicle else history.add_readings
            add(own)
        yield day + 1, history


def _above_standby(readings: list[DeviceReading], history: History) -> tuple[float, float]:
    """A day's kWh above standby: that within operations, and all."""
    first, kwh = by_minute(readings)
    above = np.nan_to_num(np.maximum(kwh - (history.standby_kwh or 0.0), 0.0))
    seconds = 60.0 * (first + np.arange(len(kwh)))
    inside = sum(
        ((one.start <= seconds) & (seconds < one.end) for one in history.operations), seconds * 0
    )
    return float(above @ inside), float(above.sum())
