"""The messages that flexwatch reads. Unknown fields are ignored, and null means absent."""

from datetime import UTC
from hashlib import sha256
from typing import Annotated, Literal

from msgspec import Meta, Struct, field
from msgspec.structs import force_setattr, replace

from schemas import limits
from schemas.devices import Charge, DeviceReading, PlugIn, Price
from schemas.limits import (
    HouseholdId,
    Kw,
    Kwh,
    Name,
    PricePerKwh,
    RegisterKwh,
    Revision,
    SideMinutes,
    Time,
    UnsignedKw,
    check_range,
    check_span,
)
from schemas.openadr import Origin
from schemas.units import DAY_MINUTES, Direction

Policy = Literal["equal", "proportional", "cost", "probability"]
# The levels of a home's `error_quantiles_kw`.
ERROR_LEVELS = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
_ErrorQuantiles = Annotated[
    tuple[Kw, ...], Meta(min_length=len(ERROR_LEVELS), max_length=len(ERROR_LEVELS))
]


class Reading(Struct, frozen=True, omit_defaults=True, gc=False):
    """A household's energy in the interval that begins at `start`. Export is negative.

    It lasts `minutes`, by default the interval in use. Of two readings for one interval the higher
    `revision` wins, then `measured`, then the later.
    """

    household: HouseholdId
    start: Time
    kwh: Kwh
    minutes: Annotated[int, Meta(ge=1, le=DAY_MINUTES)] | None = None
    quality: Literal["measured", "estimated"] | None = None
    revision: Revision | None = None


class Sample(Struct, frozen=True, omit_defaults=True, gc=False):
    """What a household's meter showed at any instant: its registers, or else its power.

    Export is negative in `kw`. Samples may come late, repeated and in any order.
    """

    household: HouseholdId
    time: Time
    import_kwh: RegisterKwh | None = None
    export_kwh: RegisterKwh | None = None
    kw: Annotated[float, Meta(ge=-limits.MAX_KWH, le=limits.MAX_KWH)] | None = None

    def __post_init__(self) -> None:
        if self.import_kwh is None and (self.kw is None or self.export_kwh is not None):
            raise ValueError("a sample needs `import_kwh`, with `export_kwh` if any, or else `kw`")


class Membership(Struct, frozen=True, omit_defaults=True):
    """A household belongs to a pool from `from` up to `until`; an absent end is open."""

    household: Name
    pool: Name
    since: Time | None = field(default=None, name="from")
    until: Time | None = None

    def __post_init__(self) -> None:
        check_range("from", self.since)
        if self.until is not None and self.until <= (self.since or limits.EARLIEST):
            raise ValueError("`until` must be after `from`")
        if self.until is not None and self.until > limits.END_OF_TIME:
            force_setattr(self, "until", limits.END_OF_TIME)


class Weather(Struct, frozen=True, omit_defaults=True):
    """The weather at a moment, observed or forecast. A later one for that moment replaces it."""

    time: Time
    temperature_c: Annotated[float, Meta(ge=-90, le=60)]
    irradiance_wm2: Annotated[float, Meta(ge=-50, le=2000)] | None = None
    site: Name | None = None

    def __post_init__(self) -> None:
        check_range("time", self.time)


class Activation(Struct, frozen=True, omit_defaults=True):
    """A request to a pool to change its load by `kw`, or to stay under `limit_kw`.

    The pool may be steered from `lead_minutes` before `start`. `rebound_minutes` defaults to twice
    the duration, at most 6 hours, and `rebound_kw` is how far the load may then overshoot the
    baseline. `households` names the whole set that was bid, if not the whole pool. The highest
    `revision` of an `id` stands, then the later; a higher one can move it to another pool. The
    price, the penalty and the baseline method default to the pool's settings at admission.
    `openadr` is filled in for one that is made of an OpenADR event. One that is made of a request
    to too many homes to name has their number in `dispatched`, which a revision must keep.
    """

    id: Name
    pool: Name
    start: Time
    end: Time
    direction: Direction
    kw: UnsignedKw | None = None
    limit_kw: Kw | None = None
    lead_minutes: SideMinutes | None = None
    rebound_minutes: SideMinutes | None = None
    rebound_kw: UnsignedKw | None = None
    households: (
        Annotated[
            tuple[HouseholdId, ...], Meta(min_length=1, max_length=limits.MAX_NAMED_HOUSEHOLDS)
        ]
        | None
    ) = None
    revision: Revision | None = None
    cancelled: bool | None = None
    price_per_kwh: PricePerKwh | None = None
    penalty_per_kwh: PricePerKwh | None = None
    baseline: Name | None = None
    openadr: Origin | None = None
    dispatched: Annotated[int, Meta(ge=1, le=2**31 - 1)] | None = None

    def __post_init__(self) -> None:
        check_span(self.start, self.end, limits.MAX_DURATION)
        if self.limit_kw is not None and self.direction != "reduce":
            raise ValueError("`limit_kw` is an upper limit, so `direction` must be `reduce`")
        if self.dispatched is not None and self.households is not None:
            raise ValueError("give `households` or `dispatched`, not both")
        # One form for the same terms, so that they give the same digest however they were written.
        force_setattr(self, "start", self.start.astimezone(UTC))
        force_setattr(self, "end", self.end.astimezone(UTC))
        if self.households is not None:
            force_setattr(self, "households", tuple(sorted(set(self.households))))

    def without(self, household: str) -> "Activation":
        """With the alias in place of an erased household's id; itself if it does not name that."""
        if self.households is None or household not in self.households:
            return self
        names = {*self.households, alias_of(household)} - {household}
        return replace(self, households=tuple(sorted(names)))


class Bounds(Struct, frozen=True, omit_defaults=True):
    """How far a home can move its load from `start` to `end`. Positive is less load.

    `error_std_kw` is the standard deviation of its forecast. If that error is not normal,
    `error_quantiles_kw` has its 1st, 5th, 25th, 50th, 75th, 95th and 99th percentile, positive for
    less load than forecast. A direction's own cost replaces `cost_per_kwh`. Later bounds for one
    start replace the earlier.
    """

    household: Name
    pool: Name
    start: Time
    end: Time
    min_kw: Annotated[float, Meta(ge=-limits.MAX_KW, le=0)]
    max_kw: UnsignedKw
    cost_per_kwh: Kw
    error_std_kw: UnsignedKw
    reduce_cost_per_kwh: Kw | None = None
    increase_cost_per_kwh: Kw | None = None
    error_quantiles_kw: _ErrorQuantiles | None = None

    def __post_init__(self) -> None:
        check_span(self.start, self.end, limits.MAX_BOUNDS_DURATION)
        if (errors := self.error_quantiles_kw) and list(errors) != sorted(errors):
            raise ValueError("`error_quantiles_kw` must ascend")


class Request(Struct, frozen=True, omit_defaults=True):
    """A change of `kw` to split over a pool's homes, by default for the best chance of delivery.

    Positive is less load. It becomes the activation of the same `id`. With `rebound_kw`, its homes
    are released gradually, so that their rebound stays under that.
    """

    id: Name
    pool: Name
    start: Time
    end: Time
    kw: Kw
    policy: Policy | None = None
    rebound_kw: UnsignedKw | None = None

    def __post_init__(self) -> None:
        check_span(self.start, self.end, limits.MAX_DURATION)
        if not self.kw:
            raise ValueError("`kw` must not be zero")


class Erasure(Struct, frozen=True):
    """Remove a household's readings, memberships and id from the tables. It cannot be undone."""

    household: HouseholdId


def alias_of(household: str) -> str:
    """What stands for an erased household wherever a name is needed. It is stored."""
    return f"erased-{sha256(household.encode()).hexdigest()[:16]}"


Input = (
    Reading
    | Sample
    | Membership
    | Weather
    | Activation
    | Bounds
    | Request
    | DeviceReading
    | Charge
    | PlugIn
    | Price
    | Erasure
)

# In the order in which they are best published: a reading should find the rest in place.
INPUTS: dict[str, type[Input]] = {
    "memberships": Membership,
    "activations": Activation,
    "weather": Weather,
    "bounds": Bounds,
    "requests": Request,
    "prices": Price,
    "charges": Charge,
    "device-readings": DeviceReading,
    "plug-ins": PlugIn,
    "readings": Reading,
    "samples": Sample,
    "erasures": Erasure,
}
