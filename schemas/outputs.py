"""The messages that flexwatch writes. Times are UTC, energy is kWh and power kW."""

from decimal import Decimal
from typing import Literal

from msgspec import Struct

from schemas.devices import FlexOffer, Schedule
from schemas.limits import Time
from schemas.openadr import Origin
from schemas.settings import SettleBy
from schemas.units import Direction

Phase = Literal["lead", "response", "rebound"]
Status = Literal["provisional", "final", "cancelled"]
Verdict = Literal["delivered", "partial", "inconclusive", "not_delivered", "insufficient_data"]
DetectionKind = Literal[
    "response_started",
    "response_ended",
    "shortfall",
    "limit_exceeded",
    "rebound_started",
    "rebound_ended",
    "unscheduled_deviation",
    "data_fault",
]
FaultKind = Literal["zeros", "flat_line", "scale"]
RejectionCode = Literal[
    "unreadable",
    "invalid",
    "too_large",
    "wrong_interval",
    "off_grid",
    "in_the_future",
    "too_old",
    "conflict",
    "beyond_pool",
    "set_aside",
    "expired",
    "failed",
]


class PoolInterval(Struct, frozen=True, kw_only=True):
    """A pool's load in one interval, with its baseline and 95% band. The latest record stands.

    `measured_kw` includes the estimate for silent meters, and is null if none reported. The
    baseline is null until enough has been learnt; `method` names it, and is `expected` between
    activations. The rolling figures end with this interval. In an activation, `delivered_kw` is the
    change in the requested direction, beside the terms that hold in this `phase`. With a
    `live_share`, the change and the terms are those of that share of the activation's households.
    """

    schema: int = 1
    pool: str
    start: Time
    minutes: int
    households: int
    coverage: float
    measured_kw: float | None
    baseline_kw: float | None
    low_kw: float | None
    high_kw: float | None
    mean_1h_kw: float | None
    peak_1h_kw: float | None
    mean_24h_kw: float | None
    peak_24h_kw: float | None
    activation: str | None
    method: str | None
    phase: Phase | None = None
    promised_kw: float | None = None
    delivered_kw: float | None = None
    limit_kw: float | None = None
    rebound_limit_kw: float | None = None
    live_share: float | None = None


class Detection(Struct, frozen=True, kw_only=True):
    """Something seen live, in the interval that starts at `at`. It is a signal, not a verdict.

    `kw` is the size of what was seen, against the baseline of `method`. A repeat has the same
    `pool`, `activation`, `kind` and `at`. A data fault says what was `seen`. With a `live_share`,
    it was seen on that share of the households, as the rest had not reported.
    """

    schema: int = 1
    pool: str
    activation: str | None
    kind: DetectionKind
    at: Time
    kw: float
    method: str | None = None
    detail: str | None = None
    seen: str | None = None
    live_share: float | None = None


class Energy(Struct, frozen=True):
    """An energy, and the bounds of its 95% interval."""

    value: float
    low: float
    high: float


class BaselineUsed(Struct, frozen=True):
    """The method behind the figures."""

    method: str
    version: int


class Alternative(Struct, frozen=True):
    """The response under a method that is not settled on; null if it cannot be applied."""

    method: str
    version: int
    response_kwh: Energy | None


class VerifiedInterval(Struct, frozen=True):
    """One interval of an activation."""

    start: Time
    phase: Phase
    measured_kw: float | None
    baseline_kw: float | None
    low_kw: float | None
    high_kw: float | None
    coverage: float


class EarlierInterval(Struct, frozen=True):
    """One interval before a window, with the baseline that was forecast for it in the same way."""

    start: Time
    measured_kw: float | None
    baseline_kw: float | None
    low_kw: float | None
    high_kw: float | None


class Fault(Struct, frozen=True):
    """A data fault that began in the interval `at`, and what was `seen`, as a sentence."""

    kind: FaultKind
    at: Time
    seen: str


class Verification(Struct, frozen=True, kw_only=True):
    """What an activation delivered. The highest `revision` stands.

    `response_kwh` is positive in the requested direction, `lead_kwh` and `rebound_kwh` against it,
    and `net_kwh` is the response less both. They are null when the verdict is `insufficient_data`,
    and `flags` then says why. A cancelled activation has no verdict. `shared_error` is the share of
    the energies' variance that results of other days have too, which a total has to allow for.
    `before` has the hours before the window, to judge the baseline's fit by. `openadr` is the
    event that asked for it, if one did.
    """

    schema: int = 1
    activation: str
    pool: str
    revision: int
    status: Status
    start: Time
    end: Time
    direction: Direction
    requested_kw: float | None
    limit_kw: float | None
    interval_minutes: int
    households: int
    coverage: float
    temperature_c: float | None = None
    baseline: BaselineUsed
    responded: bool = False
    verdict: Verdict | None
    performance: float | None = None
    response_kwh: Energy | None = None
    rebound_kwh: Energy | None = None
    lead_kwh: Energy | None = None
    net_kwh: float | None = None
    rebound_peak_kw: float | None = None
    flags: tuple[str, ...]
    inputs_digest: str
    alternatives: tuple[Alternative, ...] = ()
    intervals: tuple[VerifiedInterval, ...]
    shared_error: float | None = None
    faults: tuple[Fault, ...] = ()
    before: tuple[EarlierInterval, ...] = ()
    openadr: Origin | None = None


class Settlement(Struct, frozen=True, kw_only=True):
    """The energy and money that one revision of a verification is worth.

    `amount` is `payment` less `penalty`. The `change` fields are the difference from the previous
    revision. Money is a decimal string, exact to the cent. The fields from `price_per_kwh` on are
    the terms that were applied; records of format 1 lack them. With `settle_by` of `period` the
    energy and the money are zero here, and are on the period's statement.
    """

    schema: int = 1
    activation: str
    pool: str
    revision: int
    status: Status
    verdict: Verdict | None
    start: Time
    energy_kwh: float
    shortfall_kwh: float
    currency: str
    payment: Decimal
    penalty: Decimal
    amount: Decimal
    energy_change_kwh: float
    amount_change: Decimal
    price_per_kwh: float | None = None
    penalty_per_kwh: float | None = None
    settle_by: SettleBy | None = None
    settle_rebound: bool | None = None
    pay_overdelivery: bool | None = None
    baseline: str | None = None
    timezone: str | None = None
    min_performance: float | None = None
    tolerance: float | None = None
    penalise_overdelivery: bool | None = None
    min_coverage: float | None = None
    scale_fault_below: float | None = None
    score_rebound: bool | None = None


class HouseholdShare(Struct, frozen=True, kw_only=True):
    """A household's part in a final settlement. The `of` shares of a revision add up to it exactly.

    `response_kwh` is negative for a household that went against the request. `noise_kwh` is its
    standard deviation on quiet days, and `mean_kw` the household's mean absolute load.
    """

    schema: int = 1
    activation: str
    pool: str
    revision: int
    household: str
    of: int
    response_kwh: float
    energy_kwh: float
    amount: Decimal
    noise_kwh: float | None = None
    mean_kw: float | None = None


class FlexibleHour(Struct, frozen=True):
    """What the whole pool would give in this hour, with a 95% interval, and its rebound."""

    start: Time
    temperature_c: float | None
    kw: float
    low_kw: float
    high_kw: float
    rebound_peak_kw: float | None
    rebound_kwh: float | None


class SubsetSpread(Struct, frozen=True):
    """The kW of each household when only so many are asked, with its standard deviation."""

    households: int
    kw: float
    std_kw: float


class Flexibility(Struct, frozen=True, kw_only=True):
    """A pool's next 24 hours in one direction, learnt from so many `activations`."""

    schema: int = 1
    pool: str
    direction: Direction
    activations: int
    households: int
    hours: tuple[FlexibleHour, ...]
    by_size: tuple[SubsetSpread, ...]


class Dispatch(Struct, frozen=True):
    """One home's part in a request. Positive is less load.

    The home holds it until `release_at`, which is `end` unless the release is gradual. The other
    figures are the whole request's: `of` homes are asked. They are expected to give `expected_kw`,
    and give less than `p5_kw` one time in 20. `probability` is that every one gives all its part.
    """

    household: str
    kw: float
    request: str
    pool: str
    start: Time
    end: Time
    of: int
    cost: float
    probability: float
    schema: int = 1
    expected_kw: float | None = None
    p5_kw: float | None = None
    release_at: Time | None = None
    rebound_peak_kw: float | None = None


class Source(Struct, frozen=True, omit_defaults=True):
    """Where input came from: a topic, partition and offset, or a file and line."""

    topic: str | None = None
    partition: int | None = None
    offset: int | None = None
    file: str | None = None
    line: int | None = None


class Rejection(Struct, frozen=True, kw_only=True):
    """Input that could not be used.

    `original` is its text. If that is not UTF-8, `original_base64` holds the exact bytes.
    `truncated` says that only its start is here, 256 KiB at most; `source` finds the rest.
    """

    schema: int = 1
    code: RejectionCode
    reason: str
    source: Source
    original: str
    original_base64: bytes | None = None
    truncated: bool = False


class Erased(Struct, frozen=True, kw_only=True):
    """The tables hold no more of the household that now goes by `alias`.

    It had readings or memberships if `found`.
    """

    schema: int = 1
    alias: str
    found: bool


Output = (
    PoolInterval
    | Detection
    | Verification
    | Settlement
    | HouseholdShare
    | Flexibility
    | Dispatch
    | FlexOffer
    | Schedule
    | Rejection
    | Erased
)

OUTPUTS: dict[str, type[Output]] = {
    "pool-intervals": PoolInterval,
    "detections": Detection,
    "verifications": Verification,
    "settlements": Settlement,
    "shares": HouseholdShare,
    "flexibility": Flexibility,
    "dispatches": Dispatch,
    "flex-offers": FlexOffer,
    "schedules": Schedule,
    "rejected": Rejection,
    "erased": Erased,
}
