"""The interval grid: an interval is an integer `slot`, and a `day` is a fixed run of slots."""

from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Protocol

from schemas.units import DAY_MINUTES

# The slots that stand for an open start and an open end.
ALWAYS, NEVER = -(2**31), 2**31 - 1


class _OnGrid(Protocol):
    @property
    def interval_minutes(self) -> int: ...

    @property
    def grid_offset_minutes(self) -> int: ...


@dataclass(frozen=True)
class Grid:
    """Numbers the intervals since 1970.

    A day here is 24 hours of UTC and only a unit of storage. Local days are in `calendar`.

    >>> Grid(15).slot(datetime(1970, 1, 1, 1, 20, tzinfo=UTC))
    5
    """

    minutes: int
    offset_minutes: int = 0

    @classmethod
    def of(cls, settings: _OnGrid) -> "Grid":
        return cls(settings.interval_minutes, settings.grid_offset_minutes)

    @property
    def per_day(self) -> int:
        return DAY_MINUTES // self.minutes

    @property
    def per_hour(self) -> int:
        return self.per_day // 24

    @property
    def hours(self) -> float:
        """The length of an interval, which turns kW into kWh."""
        return self.minutes / 60

    def position(self, time: datetime) -> float:
        """Where `time` falls, in slots; whole on the grid."""
        return (time.timestamp() / 60 - self.offset_minutes) / self.minutes

    def slot(self, time: datetime) -> int:
        return int(self.position(time) // 1)

    def start(self, slot: int) -> datetime:
        return datetime.fromtimestamp((slot * self.minutes + self.offset_minutes) * 60, UTC)

    def label(self, slot: int) -> str:
        """Its start, as messages give it."""
        return f"{self.start(int(slot)):%Y-%m-%dT%H:%MZ}"

    def days(self, first: int, stop: int) -> range:
        """The days that hold the slots from `first` up to `stop`."""
        return range(first // self.per_day, (stop - 1) // self.per_day + 1)
