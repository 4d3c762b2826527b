"""Turn raw input into messages for the ledger and the devices, and reject what cannot be used."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta
from types import GenericAlias
from typing import Any

import msgspec
import numpy as np

from operators.core.arrays import Ints
from operators.core.routing import Outgoing, Routed, StageName, shard_of, to_admission, to_all
from operators.intake.bulk import parse_readings
from operators.intake.columns import ReadingColumns, SampleColumns
from operators.intake.decoding import decode, decode_plain, without_schema_id
from operators.intake.meters import MeterIntake
from operators.intake.rejections import (
    codes_by_household,
    failed,
    located,
    rejection,
    too_far_ahead,
)
from schemas import limits
from schemas.devices import DEFAULT_POOL, Charge, DeviceReading, PlugIn, Price
from schemas.inputs import INPUTS, Activation, Bounds, Erasure, Input, Membership, Request, Weather
from schemas.internal import (
    ActivationMessage,
    BoundsBatch,
    DeviceBatch,
    ErasureMessage,
    EventMessage,
    MembershipBatch,
    RejectedMeters,
    RequestMessage,
    WeatherAndPrices,
)
from schemas.openadr import Notification
from schemas.outputs import Rejection, RejectionCode, Source
from schemas.settings import Settings

# Keeps a message under Kafka's usual 1 MB even when every id is as long as allowed.
_MESSAGE_BYTES = 800_000
_RECORDS_PER_MESSAGE = 500
_IN_BULK = ("readings", "samples", "device-readings", "bounds")
_LISTS: dict[str, Any] = {kind: GenericAlias(list, form) for kind, form in INPUTS.items()}
# For each kind of record, the field that may lie only so far ahead of the wall clock.
_AHEAD: dict[type, tuple[str, timedelta]] = {
    Activation: ("start", limits.ACTIVATION_AHEAD),
    Request: ("start", limits.ACTIVATION_AHEAD),
    Weather: ("time", limits.WEATHER_AHEAD),
    Bounds: ("start", limits.WEATHER_AHEAD),
    Price: ("start", limits.WEATHER_AHEAD),
    DeviceReading: ("start", limits.READING_AHEAD),
    Charge: ("plug_out", limits.READING_AHEAD),
    PlugIn: ("time", limits.READING_AHEAD),
}
DEVICE_TOPICS = ("prices", "charges", "device-readings", "plug-ins")
# The topics that each stage's watermark waits for.
SOURCES: dict[StageName, list[str]] = {
    "ledger": [kind for kind in INPUTS if kind not in DEVICE_TOPICS],
    "devices": [*DEVICE_TOPICS, "weather"],
}


class Intake:
    """`now` is the wall time: it stamps the messages, and tells which input is in the future."""

    def __init__(self, settings: Settings, frame_bytes: int = _MESSAGE_BYTES) -> None:
        self.meters = MeterIntake(settings, frame_bytes)
        self._shards = settings.shards

    def messages(
        self,
        kind: str,
        raws: Sequence[bytes],
        places: Sequence[int] | Ints,
        source: Source,
        now: float,
    ) -> list[Outgoing]:
        """Route a batch of JSON messages from one topic partition or file.

        After an unforeseen error the batch is halved, until the message at fault is alone.
        """
        try:
            return self._routed(kind, raws, np.asarray(places, np.int64), source, now)
        except Exception as error:
            if len(raws) < 2:
                return [failed(error, located(source, int(places[0])), raws[0])]
        halves = slice(len(raws) // 2), slice(len(raws) // 2, None)
        parts = (self.messages(kind, raws[half], places[half], source, now) for half in halves)
        return [item for part in parts for item in part]

    def records(
        self, batch: Sequence[tuple[Input | Notification, Source, bytes]], now: float
    ) -> list[Outgoing]:
        """Route all input but the meters'. Records of one kind and destination travel together."""
        outgoing: list[Outgoing] = []
        groups: defaultdict[tuple[type, Any], list[Any]] = defaultdict(list)
        for record, source, raw in batch:
            field, ahead = _AHEAD.get(type(record), ("", timedelta()))
            if field and (reason := too_far_ahead(record, field, ahead, now)):
                outgoing.append(rejection("in_the_future", reason, source, raw))
            elif isinstance(record, Activation):
                outgoing.append(to_admission(ActivationMessage(now, record, source)))
            elif isinstance(record, Notification):
                outgoing.append(to_admission(EventMessage(now, without_schema_id(raw), source)))
            elif isinstance(record, Erasure):
                outgoing.append(to_admission(ErasureMessage(now, record.household)))
            elif isinstance(record, Request):
                outgoing.append(
                    self._through_ledger(RequestMessage(now, record.pool, record, source))
                )
            elif isinstance(record, Membership):
                groups[Membership, shard_of(record.household, self._shards)].append(
                    (record, source)
                )
            else:
                groups[type(record), getattr(record, "pool", None) or DEFAULT_POOL].append(record)
        for (kind, target), own in groups.items():
            for at in range(0, len(own), _RECORDS_PER_MESSAGE):
                outgoing += self._bundle(kind, target, own[at : at + _RECORDS_PER_MESSAGE], now)
        return outgoing

    def _routed(
        self, kind: str, raws: Sequence[bytes], places: Ints, source: Source, now: float
    ) -> list[Outgoing]:
        if kind == "readings":
            return self._readings(raws, places, source, now)
        outgoing, decoded, valid = _decoded(kind, raws, range(len(raws)), source, places)
        if kind == "samples":
            samples = SampleColumns.of(decoded, places[valid])
            outgoing += self.meters.samples(samples, source, now, lambda at: raws[valid[at]])
            return outgoing + self._rejected_meters(outgoing)
        # What cannot be read back would stop the stage that it is sent to.
        plain = [one for one in decoded if not isinstance(one, Notification)]
        msgspec.msgpack.decode(msgspec.msgpack.encode(plain), type=_LISTS[kind])
        batch = [
            (record, located(source, int(places[at])), raws[at])
            for record, at in zip(decoded, valid, strict=True)
        ]
        return outgoing + self.records(batch, now)

    def _readings(
        self, raws: Sequence[bytes], places: Ints, source: Source, now: float
    ) -> list[Outgoing]:
        columns = parse_readings(raws)
        outgoing: list[Outgoing] = []
        if len(rest := np.delete(np.arange(len(raws)), columns.places)):
            outgoing, decoded, valid = _decoded("readings", raws, rest.tolist(), source, places)
            columns = columns.merged(ReadingColumns.of(decoded, valid))
        indices = columns.places
        columns = replace(columns, places=places[indices])
        outgoing += self.meters.readings(columns, source, now, lambda at: raws[indices[at]])
        return outgoing + self._rejected_meters(outgoing)

    def _rejected_meters(self, outgoing: list[Outgoing]) -> list[Outgoing]:
        """Only a household's shard knows its pools."""
        by_shard: defaultdict[int, list[tuple[str, RejectionCode]]] = defaultdict(list)
        for household, code in codes_by_household(outgoing).items():
            by_shard[shard_of(household, self._shards)].append((household, code))
        return [
            Routed("ledger", shard, RejectedMeters(dict(own[at : at + _RECORDS_PER_MESSAGE])))
            for shard, own in by_shard.items()
            for at in range(0, len(own), _RECORDS_PER_MESSAGE)
        ]

    def _bundle(self, kind: type, target: Any, part: list[Any], now: float) -> list[Routed]:
        if kind is Membership:
            return [Routed("ledger", target, MembershipBatch(now, part))]
        if kind is Bounds:
            return [self._through_ledger(BoundsBatch(now, target, part))]
        if kind is Weather:
            weather = WeatherAndPrices(now, weather=part)
            return [Routed("ledger", 0, weather), *to_all("devices", self._shards, weather)]
        if kind is Price:
            return to_all("devices", self._shards, WeatherAndPrices(now, weather=[], prices=part))
        batch = DeviceBatch(
            now,
            target,
            readings=part if kind is DeviceReading else [],
            charges=part if kind is Charge else [],
            plug_ins=part if kind is PlugIn else [],
        )
        return [Routed("devices", shard_of(target, self._shards), batch)]

    def _through_ledger(self, message: BoundsBatch | RequestMessage) -> Routed:
        """Watermarks reach a pool by way of the ledger, so all input must go that way too."""
        return Routed("ledger", shard_of(message.pool, self._shards), message)


def _decoded(
    kind: str, raws: Sequence[bytes], chosen: Sequence[int], source: Source, places: Ints
) -> tuple[list[Outgoing], list[Any], list[int]]:
    """Of the messages at these indices: the rejections, the records, and the index of each."""
    records = [None] * len(chosen)
    if kind in _IN_BULK:
        records = decode_plain(kind, list(map(raws.__getitem__, chosen)))
        if all(records):
            return [], records, list(chosen)
    results = {
        at: record or decode(kind, raws[at], located(source, int(places[at])))
        for at, record in zip(chosen, records, strict=True)
    }
    valid = {at: one for at, one in results.items() if not isinstance(one, Rejection)}
    return (
        [one for one in results.values() if isinstance(one, Rejection)],
        [*valid.values()],
        [*valid],
    )
