"""What the stages send each other. These rest in Kafka, so their form is versioned by `codec`.

A `stamp` is the wall time, in seconds, at which intake read the input behind a message. Stages only
compare stamps with those of watermarks; they never look at a clock. Tags and field names are part
of the stored form, so they stay when a class is renamed.
"""

from hashlib import sha256

from msgspec import Struct

from schemas.devices import Charge, DeviceReading, PlugIn, Price
from schemas.inputs import Activation, Bounds, Membership, Request, Weather
from schemas.outputs import RejectionCode, Source
from schemas.terms import Terms


class PackedIds(Struct, frozen=True, tag="Ids"):
    """The households of a frame. Earlier releases sent a list."""

    text: bytes  # all their ids in UTF-8, one after the other
    offsets: bytes  # int32, where each begins in `text`, and where the last ends
    hashes: bytes  # uint32, the CRC-32 of each


class Frame(Struct, frozen=True, tag="Frame"):
    """Readings for one shard, as columns of little-endian numbers.

    `seen` lists the slots of the whole batch, so that a shard whose meters are all silent still
    learns that they were due.
    """

    stamp: float
    source: Source
    households: PackedIds | list[str]
    codes: bytes  # int32, into `households`
    slots: bytes  # int32
    wh: bytes  # int32
    ranks: bytes  # uint32
    places: bytes  # int64, the offset or line of each
    seen: bytes  # int32


class SpanFrame(Struct, frozen=True, tag="Spans"):
    """As a `Frame`, of readings that do not last one interval.

    If `strays`, they were rejected as off the grid, and only tell what their meters do.
    """

    stamp: float
    source: Source
    households: PackedIds | list[str]
    codes: bytes
    starts: bytes  # int32, in minutes from slot 0
    minutes: bytes  # int32, zero where not stated
    wh: bytes
    ranks: bytes
    places: bytes
    seen: bytes
    strays: bool = False


class SampleFrame(Struct, frozen=True, tag="Samples"):
    """As a `Frame`, of samples of `power`, or else of registers."""

    stamp: float
    source: Source
    households: PackedIds | list[str]
    codes: bytes
    times: bytes  # int64, in milliseconds from slot 0
    values: bytes  # int64: mW; or all the imports in mWh, and then all the exports
    places: bytes
    seen: bytes
    power: bool


class MembershipBatch(Struct, frozen=True, tag="Enrolment"):
    """Memberships for one shard."""

    stamp: float
    memberships: list[tuple[Membership, Source]]


class ActivationMessage(Struct, frozen=True, tag="Command"):
    """An activation on its way to admission."""

    stamp: float
    activation: Activation
    source: Source


class EventMessage(Struct, frozen=True, tag="Event"):
    """An OpenADR event on its way to admission, as the JSON that it came as."""

    stamp: float
    text: bytes
    source: Source


class Admitted(Struct, frozen=True, tag="Admitted"):
    """From admission to every shard, and to the activation's pool.

    `version` counts the changes of this id, and `serial` all admissions. Pools that held the id
    before have used its revisions up to `issued`.
    """

    stamp: float
    activation: Activation
    terms: Terms
    version: int
    issued: int
    serial: int


class Withdrawal(Struct, frozen=True, tag="Withdrawal"):
    """From admission to a pool: this activation moves to another one."""

    stamp: float
    pool: str
    activation: str
    version: int


class Withdrawn(Struct, frozen=True, tag="Withdrawn"):
    """The answer to a `Withdrawal`, once the pool has published its last `revision`."""

    stamp: float
    activation: str
    version: int
    revision: int


class Decision(Struct, frozen=True):
    """A request, split over homes. This part has some `of` them; up to format 2 it had all."""

    request: Request
    households: list[str]
    kw: list[float]
    cost: float
    probability: float
    of: int = 0
    expected_kw: float | None = None
    p5_kw: float | None = None
    held_minutes: list[int] = []  # after the end, if the release is gradual
    rebound_peak_kw: float | None = None

    @property
    def longest_held_minutes(self) -> int:
        return max(self.held_minutes, default=0)


class Proposal(Struct, frozen=True, tag="Proposal"):
    """From a pool to admission: how it would meet a request, or the `reason` why it cannot.

    If there is `more`, the pool's next one has a further part of the decision.
    """

    stamp: float
    request: Request
    source: Source
    decision: Decision | None
    reason: str = ""
    more: bool = False


class Declined(Struct, frozen=True, tag="Declined"):
    """From admission to a pool: the homes that it proposed for a request are not asked."""

    stamp: float
    pool: str
    request: str


class AskedHomes(Struct, frozen=True, tag="AskedHomes"):
    """From admission to a shard, before it admits an activation that is `dispatched` to these."""

    activation: str
    households: list[str]


class Claim(Struct, frozen=True, tag="Claim"):
    """From a pool to admission: an id that it held in format 1, and what is left of it."""

    stamp: float
    pool: str
    activation_id: str
    activation: Activation | None
    request: Request | None


class WeatherAndPrices(Struct, frozen=True, tag="Observations"):
    """For every partition of devices. Weather also goes through shard 0 to those of pools."""

    stamp: float
    weather: list[Weather]
    prices: list[Price] = []


class BoundsBatch(Struct, frozen=True, tag="Offered"):
    """Bounds on their way through one shard to their pool."""

    stamp: float
    pool: str
    bounds: list[Bounds]


class RequestMessage(Struct, frozen=True, tag="Requested"):
    """A request on its way through one shard to its pool."""

    stamp: float
    pool: str
    request: Request
    source: Source


class DeviceBatch(Struct, frozen=True, tag="DeviceData"):
    """What a pool's devices did. Up to format 2 it went through the ledger to the pools."""

    stamp: float
    pool: str
    readings: list[DeviceReading]
    charges: list[Charge]
    plug_ins: list[PlugIn] = []


class Handover(Struct, frozen=True, tag="Handover"):
    """From a partition of pools to that of devices: stored keys and values, which it takes over."""

    entries: dict[str, bytes]
    last: bool


class Watermark(Struct, frozen=True, tag="Mark"):
    """All that was in Kafka at `stamp`, in the `sources` among `of` in all, has gone ahead.

    From a shard, `admitted` is the serial of the latest admission that it has applied.
    """

    stamp: float
    sources: list[str]
    of: int
    admitted: int = 0


class Horizon(Struct, frozen=True, tag="Horizon"):
    """From a pool back to the shards.

    Readings before `slot` are refused. Results before `closed`, which follows it, never change.
    """

    pool: str
    slot: int
    closed: int


class Sums(Struct, frozen=True, tag="Sums"):
    """One shard's sums over a set of households, for consecutive slots of one day.

    The values are absolute, so a repeat changes nothing. `scope` names the set.
    """

    stamp: float
    pool: str
    scope: str
    shard: int
    first: int
    columns: int
    values: bytes  # int64, a column at a time


class SharedHomes(Struct, frozen=True):
    """The `counted` households of an activation that just these `others` count at the same time.

    The others come without their lists of households.
    """

    others: tuple[Activation, ...]
    counted: int

    @property
    def key(self) -> str:
        return sha256("\n".join(one.id for one in self.others).encode()).hexdigest()[:16]


class HouseholdCount(Struct, frozen=True):
    """How many of a shard's households an activation has.

    Of its `households`, those `counted` can be given a baseline. If `scoped`, their sums come under
    the activation's own scope. If not, the pool's sums serve, less `absent` members that have
    never reported. `live` counts those that a `LiveQuery` has found.

    The sums of the groups in `by_difference` are what they differ by from the pool's; the empty
    key is that of all. While `summing`, some days' sums are still to come.
    """

    households: int
    counted: int
    scoped: bool
    absent: int
    shared: tuple[SharedHomes, ...] = ()
    live: int | None = None
    by_difference: tuple[str, ...] = ()
    summing: bool = False


class Span(Struct, frozen=True, order=True):
    """The slots that another pool's activation steers, and those of its response."""

    first: int
    stop: int
    response_first: int
    response_stop: int


class Roster(Struct, frozen=True, tag="Roster"):
    """What one shard knows of a pool's activations, and of those that touch its households.

    `members` counts those of its households that were ever in the pool.
    """

    stamp: float
    pool: str
    shard: int
    shares: dict[str, HouseholdCount]
    shared: list[Span]
    control_busy: list[Span]
    members: int = 0


class ShardHold(Struct, frozen=True, tag="ShardHold"):
    """From a shard to a pool: its sums for the pool are not whole, or are whole again."""

    stamp: float
    pool: str
    shard: int
    held: bool


class LiveQuery(Struct, frozen=True, tag="LiveQuery"):
    """From a pool to the shards: sum the households of an activation that have reported `slot`."""

    pool: str
    activation: str
    slot: int


class ContributionQuery(Struct, frozen=True, tag="Enquiry"):
    """From a pool to the shards: what did each household do in this activation?"""

    pool: str
    activation: str
    revision: int


class Contributions(Struct, frozen=True, tag="Contributions"):
    """One of the `parts` of a shard's answer to a `ContributionQuery`."""

    enquiry: ContributionQuery
    shard: int
    part: int
    parts: int
    households: list[str]
    saved_wh: list[int]  # its usual energy in the response, less what it used
    level_wh: list[int]  # its mean absolute reading
    noise_wh: list[int] = []  # the standard deviation of `saved_wh` on quiet days
    groups: list[str] = []  # the key of its `SharedHomes`, or empty


class SilenceQuery(Struct, frozen=True, tag="SilenceQuery"):
    """From a pool to the shards: which of its members have sent nothing for `slot`?"""

    pool: str
    slot: int


class SilentMeters(Struct, frozen=True, tag="SilentMeters"):
    """The first few of them in one shard."""

    pool: str
    shard: int
    households: list[str]


class RejectedMeters(Struct, frozen=True, tag="RejectedMeters"):
    """The code of each household's latest rejection. Its shard tells which `pool` that concerns."""

    codes: dict[str, RejectionCode]
    pool: str = ""


class ErasureMessage(Struct, frozen=True, tag="Erasure"):
    """An erasure on its way to the admitting shard, which waits for all the input before it."""

    stamp: float
    household: str


class Erase(Struct, frozen=True, tag="Erase"):
    """From the admitting shard to every shard."""

    stamp: float
    household: str


class Erasing(Struct, frozen=True, tag="Erasing"):
    """From a shard to every partition of pools. All its sums for `pools` follow afresh."""

    stamp: float
    household: str
    shard: int
    pools: list[str]


LedgerMessage = (
    Frame
    | SpanFrame
    | SampleFrame
    | MembershipBatch
    | ActivationMessage
    | EventMessage
    | Admitted
    | WeatherAndPrices
    | BoundsBatch
    | RequestMessage
    | DeviceBatch
    | Watermark
    | Horizon
    | ContributionQuery
    | LiveQuery
    | Withdrawn
    | AskedHomes
    | Proposal
    | Claim
    | SilenceQuery
    | RejectedMeters
    | ErasureMessage
    | Erase
)
PoolMessage = (
    Sums
    | Roster
    | ActivationMessage
    | Admitted
    | WeatherAndPrices
    | BoundsBatch
    | RequestMessage
    | DeviceBatch
    | Watermark
    | Contributions
    | Withdrawal
    | Declined
    | ShardHold
    | SilentMeters
    | RejectedMeters
    | Erasing
)
DeviceInput = DeviceBatch | WeatherAndPrices | Erasing
DeviceMessage = DeviceInput | Handover | Watermark
Message = LedgerMessage | PoolMessage | DeviceMessage
