"""Feed a simulated pool to Kafka: its past at once, and the rest in real time."""

import time
from collections.abc import Iterator
from datetime import datetime, timedelta
from itertools import cycle
from typing import Any

from flexwatch.jobs.progress import ReportProgress
from flexwatch.jobs.publish import BATCH, record
from flexwatch.simulator.feed import Feed
from flexwatch.simulator.scenario import Order, Scenario
from schemas.inputs import Input, Weather
from schemas.settings import Settings
from streams.kafka import client, topics

HISTORY_DAYS = 14
_LIVE_EVERY_HOURS = 8


def live_scenario(chosen: dict[str, Any], now: datetime, days: int) -> Scenario:
    """An activation every eight hours, from the last three days of the history on."""
    began = now.replace(minute=0, second=0, microsecond=0) - timedelta(HISTORY_DAYS)
    hours = range(24 * (HISTORY_DAYS - 3) + 1, 24 * (HISTORY_DAYS + days) - 3, _LIVE_EVERY_HOURS)
    orders = [
        Order(f"{chosen['pool']}-{began + timedelta(hours=at):%Y%m%dT%H}", at, reach=reach)
        for at, reach in zip(hours, cycle((0.92, 0.92, 0.45, 0.0)))
    ]
    return Scenario(days=HISTORY_DAYS + days, start=began, orders=orders, **chosen)


def publish_feed(feed: Feed, settings: Settings, progress: ReportProgress) -> None:
    topics.create_public(settings)
    batches = ([record(settings, one) for one in batch] for batch in _when_due(feed, progress))
    client.write(settings.kafka, batches)


def _when_due(feed: Feed, progress: ReportProgress) -> Iterator[list[Input]]:
    # Weather goes out as a forecast, a day ahead of the readings.
    weather = feed.weather[::-1]
    done = 0
    waiting: list[Input] = [one for one in feed.opening() if not isinstance(one, Weather)]
    for slot, batch in feed.arrivals():
        due = feed.grid.start(slot + 1)
        if len(waiting) > BATCH or due.timestamp() > time.time():
            yield waiting
            waiting = []
            progress("Publishing readings", done, len(feed.readings))
            time.sleep(max(due.timestamp() - time.time(), 0))
        if weather and weather[-1].time <= due + timedelta(hours=12):
            while weather and weather[-1].time <= due + timedelta(days=1):
                waiting.append(weather.pop())
        waiting += batch
        done += len(batch)
    yield waiting
