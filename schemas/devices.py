"""The messages of flex-offers: what devices did, prices, offers and schedules."""

from datetime import timedelta
from typing import Annotated, Literal

from msgspec import Meta, Struct

from schemas import limits
from schemas.limits import Name, Time, check_range, check_span

Kind = Literal["wet", "vehicle", "heat_pump"]
DeviceKwh = Annotated[float, Meta(ge=0, le=limits.MAX_KWH)]
Celsius = Annotated[float, Meta(ge=-90, le=60)]
ChargerKw = Annotated[float, Meta(ge=0.1, le=1000)]
Amount = Annotated[float, Meta(ge=-1e6, le=1e6)]
DEFAULT_POOL = "devices"
_LONGEST_STAY = timedelta(days=60)


class DeviceReading(Struct, frozen=True, omit_defaults=True):
    """A device's own energy over `minutes`, by default one.

    A heat pump adds `indoor_c`. Without `outdoor_c`, the pool's weather serves.
    """

    device: Name
    start: Time
    kwh: DeviceKwh
    minutes: Annotated[int, Meta(ge=1, le=60)] | None = None
    pool: Name | None = None
    indoor_c: Celsius | None = None
    outdoor_c: Celsius | None = None

    def __post_init__(self) -> None:
        check_range("start", self.start)


class Charge(Struct, frozen=True, omit_defaults=True):
    """A vehicle's stay at the charger of a household, sent when it has ended."""

    household: Name
    plug_in: Time
    plug_out: Time
    kwh: DeviceKwh
    pool: Name | None = None

    def __post_init__(self) -> None:
        check_span(self.plug_in, self.plug_out, _LONGEST_STAY, ("plug_in", "plug_out"))


class PlugIn(Struct, frozen=True, omit_defaults=True):
    """A vehicle has been plugged in. It leaves at `departure`, needs `kwh`, and takes `max_kw`.

    What is absent is forecast from the household's charges. A later one with the same `time`
    replaces it.
    """

    household: Name
    time: Time
    departure: Time | None = None
    kwh: DeviceKwh | None = None
    max_kw: ChargerKw | None = None
    pool: Name | None = None

    def __post_init__(self) -> None:
        check_range("time", self.time)
        if self.departure is not None:
            check_span(self.time, self.departure, _LONGEST_STAY, ("time", "departure"))


class Price(Struct, frozen=True, omit_defaults=True):
    """The prices from `start`, for an hour or part of one. A later one replaces the earlier.

    `imbalance_mwh`, measured or forecast, is positive when the system is short.
    """

    start: Time
    spot_per_mwh: Amount
    regulating_per_mwh: Amount | None = None
    imbalance_mwh: Amount | None = None

    def __post_init__(self) -> None:
        check_range("start", self.start)


class Slice(Struct, frozen=True):
    """The energy of one hour."""

    min_kwh: float
    max_kwh: float


class FlexOffer(Struct, frozen=True, kw_only=True):
    """A device's offer for one day; or, with `members`, the sum of several.

    It can start at any whole hour from `earliest_start` to `latest_start`. `comfort` has, for each
    hour of delay, the chance that the household will not mind. With no `slices`, `reason` says why.
    One that is made `after_gate` closure comes too late for the day-ahead market.
    """

    schema: int = 1
    id: str
    pool: str
    device: str | None = None
    kind: Kind | None = None
    earliest_start: Time
    latest_start: Time
    slices: tuple[Slice, ...] = ()
    comfort: tuple[float, ...] = (1.0,)
    probability: float = 1.0
    members: tuple[str, ...] = ()
    reason: str | None = None
    after_gate: bool = False


class Schedule(Struct, frozen=True, kw_only=True):
    """When an offer is to run, and its kWh by clock hour. Savings are expected, against no change.

    `comfort` is the chance that the delay does no harm. The schedule of a plug-in has `free_from`:
    until then `kwh` is the most for each hour, and from then on the vehicle takes what it needs.
    Its `reason` tells why it could not be planned, or cannot be met.
    """

    schema: int = 1
    offer: str
    pool: str
    device: str | None
    start: Time
    kwh: tuple[float, ...]
    spot_saving: float
    regulating_saving: float
    comfort: float
    free_from: Time | None = None
    reason: str | None = None
