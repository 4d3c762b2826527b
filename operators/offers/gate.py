"""When a day's offers are made, and what is known by then."""

from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from operators.core.arrays import Floats
from operators.offers.market import Market
from schemas.settings import PoolSettings, gate_time
from schemas.units import HOUR_SECONDS

# Time to make a large pool's offers, and to bid them.
_LEAD = timedelta(hours=1)
# The day-ahead market publishes its prices within this time of its gate closure.
_CLEARING = timedelta(hours=1)
_DAY = timedelta(days=1)
# The weather of a heat pump's history, and of the days from there to the end of its offer.
WEATHER_DAYS = 32


def midnight_of(day: date, settings: PoolSettings) -> datetime:
    return datetime.combine(day, time(), ZoneInfo(settings.timezone))


def gate_of(day: date, settings: PoolSettings) -> datetime:
    """It is on the day before."""
    local = datetime.combine(day - _DAY, gate_time(settings), ZoneInfo(settings.timezone))
    return local.astimezone(UTC)


def due_at(day: date, settings: PoolSettings) -> datetime:
    return gate_of(day, settings) - _LEAD


def latest_due(moment: datetime, settings: PoolSettings) -> date:
    """The last day whose offers are due by then."""
    return _latest_closed(moment.astimezone(UTC) + _LEAD, settings)


def next_due(moment: datetime, settings: PoolSettings) -> date:
    """The first day whose offers can know of that moment."""
    return latest_due(moment.astimezone(UTC) - timedelta.resolution, settings) + _DAY


def priced_until(moment: datetime, settings: PoolSettings) -> int:
    """The first hour since 1970 whose spot price is yet to be published."""
    day = _latest_closed(moment.astimezone(UTC) - _CLEARING, settings) + _DAY
    return int(midnight_of(day, settings).timestamp()) // HOUR_SECONDS


def _latest_closed(moment: datetime, settings: PoolSettings) -> date:
    local = moment.astimezone(ZoneInfo(settings.timezone))
    return local.date() + _DAY * (local.time() >= gate_time(settings))


@dataclass(frozen=True)
class OfferDay:
    """The day that begins at the local `midnight`, as seen when its offers are `made`.

    `spot` is expected for its 24 hours. `outdoor_c` is for the hours of `weather_hours`.
    """

    midnight: datetime
    made: datetime
    after_gate: bool
    spot: Floats
    outdoor_c: Floats

    @classmethod
    def of(
        cls, day: date, made: datetime, settings: PoolSettings, market: Market, outdoor_c: Floats
    ) -> "OfferDay":
        midnight = midnight_of(day, settings)
        spot = market.expected_spot(np.array(weather_hours(midnight)[-24:]))
        return cls(midnight, made, made > gate_of(day, settings), spot, outdoor_c)

    @property
    def unseen_days(self) -> int:
        """Those before it that have not ended yet."""
        return max(
            (self.midnight.date() - self.made.astimezone(self.midnight.tzinfo).date()).days, 0
        )

    @property
    def seen_until(self) -> float:
        """The second at which the last whole day ended."""
        return (self.midnight - self.unseen_days * _DAY).timestamp()


def weather_hours(midnight: datetime) -> range:
    """In hours since 1970, up to the end of that day."""
    stop = int(midnight.timestamp()) // HOUR_SECONDS + 24
    return range(stop - 24 * WEATHER_DAYS, stop)
