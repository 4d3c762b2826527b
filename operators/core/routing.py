"""How stages are addressed, and how they know that input has caught up."""

from collections.abc import Mapping, MutableMapping
from dataclasses import dataclass
from typing import Any, Literal, Protocol
from zlib import crc32

from operators.core.holds import Hold
from schemas.inputs import Activation
from schemas.internal import LedgerMessage, Message, PoolMessage, Watermark
from schemas.outputs import Output
from schemas.status import StatusRecord

State = MutableMapping[str, bytes]
StageName = Literal["ledger", "pools", "devices"]
# The shard of the ledger that decides on every activation and request.
ADMITTING_SHARD = 0


@dataclass(frozen=True, slots=True)
class Routed:
    """A message for one partition of a stage."""

    stage: StageName
    partition: int
    message: Message


# An activation that a request gives goes to the input topic, like any other.
Outgoing = Routed | Output | StatusRecord | Activation


def shard_of(name: str, shards: int) -> int:
    """Our own hash, because Kafka clients disagree on theirs. Stored state depends on it."""
    return crc32(name.encode()) % shards


def to_all(stage: StageName, shards: int, message: Message) -> list[Routed]:
    return [Routed(stage, partition, message) for partition in range(shards)]


def to_pool(pool: str, shards: int, message: PoolMessage) -> Routed:
    return Routed("pools", shard_of(pool, shards), message)


def to_admission(message: LedgerMessage) -> Routed:
    return Routed("ledger", ADMITTING_SHARD, message)


class WatermarkTracker:
    """The stamp up to which every source has delivered."""

    def __init__(self) -> None:
        self._stamps: dict[str, float] = {}
        self._sources = 1

    def update(self, watermark: Watermark) -> None:
        self._sources = max(self._sources, watermark.of)
        for source in watermark.sources:
            self._stamps[source] = max(watermark.stamp, self._stamps.get(source, 0.0))

    def of(self, source: str | None) -> float:
        """The watermark of one source, or the newest of any."""
        newest = max(self._stamps.values(), default=0.0)
        return newest if source is None else self._stamps.get(source, 0.0)

    def get(self) -> float | None:
        return min(self._stamps.values()) if len(self._stamps) >= self._sources else None


class Stage(Protocol):
    """One partition of the ledger, the pools or the devices, as a runner sees it."""

    watermark: WatermarkTracker

    @property
    def held(self) -> Mapping[str, Hold]:
        """The pools that it holds back."""

    @property
    def busy(self) -> bool:
        """Whether another flush has work to do, even with no new message."""

    def apply(self, message: Any) -> None: ...
    def flush(self) -> list[Outgoing]: ...
    def release(self) -> list[Outgoing]: ...
