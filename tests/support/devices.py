"""Devices and prices whose offers and savings are arithmetic."""

import numpy as np

from flexwatch import Charge, DeviceReading, FlexOffer, Pipeline, Price, Settings
from operators.offers.house import House
from tests.support.pools import at, of

HOUSE = House(0.95, 0.6, 0.1, 5.0)


def charges(days=12):
    """7.2 kWh, which take two hours, from 18:00 until 07:00."""
    return [Charge("car", at(day, 18), at(day + 1, 7), 7.2) for day in range(days)]


def prices(days=15):
    """100 for a MWh, but 20 at 02:00 and 03:00."""
    return [Price(at(0, hour), 20 if hour % 24 in (2, 3) else 100) for hour in range(24 * days)]


def dishwasher(days=12):
    """1.2 kWh in an hour from 20:00, with a pause in it."""
    minute = np.arange(days * 96) % 96 * 15
    kwh = np.where(np.isin(minute, [1200, 1230, 1245]), 0.4, 0.0005)
    return [DeviceReading("dishes", at(0, n / 4), one, 15) for n, one in enumerate(kwh.tolist())]


def heat_pump(days=12, warm_c=22.7, noise_kwh=1.0):
    rng, indoor, readings = np.random.default_rng(0), round(warm_c - 1.7, 1), []
    for hour in range(24 * days):
        kwh = float(np.clip(warm_c - indoor + rng.normal(0, noise_kwh), 0, 5))
        outdoor = 3 * np.sin(hour / 3.8).item()
        readings.append(DeviceReading("pump", at(0, hour), kwh, 60, None, indoor, outdoor))
        indoor = HOUSE.step(indoor, outdoor, kwh)
    return readings


def offered(messages, **settings):
    """The offers that they lead to, by id."""
    pipeline = Pipeline(Settings(**settings))
    pipeline.send(messages)
    return {one.id: one for one in of(FlexOffer, pipeline.poll())}
