"""Turn raw input into messages for the ledger's shards, and reject what cannot be used."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import timedelta
from itertools import accumulate
from typing import Any
from zlib import crc32

import msgspec
import numpy as np

from operators import openadr
from operators.arrays import Bools, Floats, Ints
from operators.grid import Grid
from operators.ledger.days import rank_of
from operators.rejections import located, rejection
from operators.routing import Outgoing, Routed, shard_of, to_all
from schemas import limits
from schemas.devices import DEFAULT_POOL, Charge, DeviceReading, Price
from schemas.inputs import INPUTS, Activation, Bounds, Input, Membership, Reading, Request, Weather
from schemas.internal import Command, DeviceData, Enrolment, Frame, Observations, Offered, Requested
from schemas.outputs import Rejection, RejectionCode, Source
from schemas.settings import Settings

_DECODERS = {kind: msgspec.json.Decoder(message) for kind, message in INPUTS.items()}
_STRING_OR_BRACKET = re.compile(rb'"(?:[^"\\]|\\.)*+"?|[\[\]{}]', re.DOTALL)
_DEPTH = {b"[": 1, b"{": 1, b"]": -1, b"}": -1}
# Keeps a message under Kafka's usual 1 MB even when every id is as long as allowed.
_MESSAGE_BYTES = 800_000
_RECORDS_PER_MESSAGE = 500
# For each kind of record, the field that may lie only so far ahead of the wall clock.
_AHEAD: dict[type, tuple[str, timedelta]] = {
    Activation: ("start", limits.ACTIVATION_AHEAD),
    Request: ("start", limits.ACTIVATION_AHEAD),
    Weather: ("time", limits.WEATHER_AHEAD),
    Bounds: ("start", limits.WEATHER_AHEAD),
    Price: ("start", limits.WEATHER_AHEAD),
    DeviceReading: ("start", limits.READING_AHEAD),
    Charge: ("plug_out", limits.READING_AHEAD),
}


@dataclass(frozen=True)
class ReadingColumns:
    """Valid readings, in columns. `places` are their offsets or lines in the source."""

    households: Sequence[str]
    codes: Ints  # into `households`
    seconds: Floats  # since 1970
    kwh: Floats
    minutes: Ints  # zero where not stated
    revision: Ints
    measured: Bools
    places: Ints

    @classmethod
    def of(cls, readings: Sequence[Reading], places: Sequence[int]) -> "ReadingColumns":
        index: dict[str, int] = {}
        codes = [index.setdefault(reading.household, len(index)) for reading in readings]
        return cls(
            list(index),
            np.array(codes, np.int64),
            np.array([reading.start.timestamp() for reading in readings], np.float64),
            np.array([reading.kwh for reading in readings], np.float64),
            np.array([reading.minutes or 0 for reading in readings], np.int64),
            np.array([reading.revision or 0 for reading in readings], np.int64),
            np.array([reading.quality != "estimated" for reading in readings], np.bool_),
            np.array(places, np.int64),
        )


def decode(kind: str, raw: bytes, source: Source) -> Sequence[Input] | Rejection:
    """One record, except that an OpenADR event can hold several activations."""
    most = limits.MAX_ACTIVATION_BYTES if kind == "activations" else limits.MAX_MESSAGE_BYTES
    if len(raw) > most:
        reason = f"the message has {len(raw)} bytes, and {kind} may have {most}"
        return rejection("too_large", reason, source, raw)
    if _too_deep(raw):
        reason = f"the message nests deeper than {limits.MAX_NESTING} levels"
        return rejection("too_large", reason, source, raw)
    try:
        if kind == "activations" and openadr.is_event(raw):
            return openadr.activations(raw)
        return [_DECODERS[kind].decode(raw)]
    except (msgspec.ValidationError, OverflowError) as error:
        return rejection("invalid", str(error), source, raw)
    except ValueError as error:
        return rejection("unreadable", str(error), source, raw)


class Intake:
    """`now` is the wall time: it stamps the messages, and tells which input is in the future."""

    def __init__(self, settings: Settings, frame_bytes: int = _MESSAGE_BYTES) -> None:
        self._frame_bytes = frame_bytes
        self._shards = settings.shards
        self._grid = Grid(settings.interval_minutes, settings.grid_offset_minutes)

    def messages(
        self, kind: str, raws: Sequence[bytes], places: Sequence[int], source: Source, now: float
    ) -> list[Outgoing]:
        """Route a batch of JSON messages from one topic partition or file."""
        outgoing: list[Outgoing] = []
        decoded: list[Any] | None = _decode_plain(raws) if kind == "readings" else None
        if decoded is None:
            pairs = zip(raws, places, strict=True)
            results = [decode(kind, raw, located(source, place)) for raw, place in pairs]
            outgoing += [result for result in results if isinstance(result, Rejection)]
            good = [
                (at, one)
                for at, found in enumerate(results)
                if isinstance(found, Sequence)
                for one in found
            ]
            decoded, raws = [one for _, one in good], [raws[at] for at, _ in good]
            places = [places[at] for at, _ in good]
        if kind == "readings":
            columns = ReadingColumns.of(decoded, places)
            return outgoing + self.readings(columns, source, now, raws.__getitem__)
        sources = [located(source, place) for place in places]
        return outgoing + self.records(list(zip(decoded, sources, raws, strict=True)), now)

    def readings(
        self, columns: ReadingColumns, source: Source, now: float, original: Callable[[int], bytes]
    ) -> list[Outgoing]:
        grid = self._grid
        position = (columns.seconds - 60 * grid.offset_minutes) / (60 * grid.minutes)
        checks: list[tuple[Bools, RejectionCode, str]] = [
            (position < 0, "too_old", "`start` is before 1970"),
            (
                columns.seconds > now + limits.READING_AHEAD.total_seconds(),
                "in_the_future",
                "`start` is in the future",
            ),
            (
                (columns.minutes != 0) & (columns.minutes != grid.minutes),
                "wrong_interval",
                f"`minutes` must be {grid.minutes}, the interval in use",
            ),
            (position % 1 != 0, "off_grid", f"`start` is not on the {grid.minutes}-minute grid"),
        ]
        outgoing: list[Outgoing] = []
        usable = np.ones(len(position), dtype=np.bool_)
        for failed, code, reason in checks:
            for at in np.flatnonzero(failed & usable).tolist():
                place = located(source, int(columns.places[at]))
                outgoing.append(rejection(code, reason, place, original(at)))
            usable &= ~failed
        if usable.any():
            outgoing += self._frames(columns, position.astype(np.int64), usable, source, now)
        return outgoing

    def records(self, batch: Sequence[tuple[Input, Source, bytes]], now: float) -> list[Outgoing]:
        """Route all input but readings. Records of one kind and destination travel together."""
        outgoing: list[Outgoing] = []
        groups: defaultdict[tuple[type, Any], list[Any]] = defaultdict(list)
        for record, source, raw in batch:
            field, ahead = _AHEAD.get(type(record), ("", timedelta()))
            if field and getattr(record, field).timestamp() - now > ahead.total_seconds():
                reason = f"`{field}` lies more than {ahead} in the future"
                outgoing.append(rejection("in_the_future", reason, source, raw))
            elif isinstance(record, Activation):
                outgoing += to_all("ledger", self._shards, Command(now, record, source))
            elif isinstance(record, Request):
                outgoing.append(self._through_ledger(Requested(now, record.pool, record, source)))
            elif isinstance(record, Membership):
                groups[Membership, shard_of(record.household, self._shards)].append(
                    (record, source)
                )
            else:
                groups[type(record), getattr(record, "pool", None) or DEFAULT_POOL].append(record)
        for (kind, target), own in groups.items():
            for at in range(0, len(own), _RECORDS_PER_MESSAGE):
                outgoing.append(
                    self._bundle(kind, target, own[at : at + _RECORDS_PER_MESSAGE], now)
                )
        return outgoing

    def _bundle(self, kind: type, target: Any, part: list[Any], now: float) -> Routed:
        if kind is Membership:
            return Routed("ledger", target, Enrolment(now, part))
        if kind is Bounds:
            return self._through_ledger(Offered(now, target, part))
        first, second = (part, []) if kind in (Weather, DeviceReading) else ([], part)
        if kind in (Weather, Price):
            return Routed("ledger", 0, Observations(now, first, second))
        return self._through_ledger(DeviceData(now, target, first, second))

    def _through_ledger(self, message: Offered | Requested | DeviceData) -> Routed:
        """Marks reach a pool by way of the ledger, so all that they vouch for must go that way."""
        return Routed("ledger", shard_of(message.pool, self._shards), message)

    def _frames(
        self, columns: ReadingColumns, slots: Ints, usable: Bools, source: Source, now: float
    ) -> list[Routed]:
        names = list(map(str.encode, columns.households))
        # The same as `shard_of`, without a Python call for each reading.
        shards = (np.fromiter(map(crc32, names), np.int64) % self._shards)[columns.codes]
        step = self._frame_bytes // (32 + max(map(len, names)))
        seen = np.unique(slots[usable]).astype("<i4").tobytes()
        wh, ranks = np.rint(columns.kwh * 1000), rank_of(columns.revision, columns.measured)
        frames = []
        for shard in range(self._shards):
            own = np.flatnonzero(usable & (shards == shard))
            for at in range(0, max(len(own), 1), step):
                part = own[at : at + step]
                used, codes = np.unique(columns.codes[part], return_inverse=True)
                frame = Frame(
                    stamp=now,
                    source=source,
                    households=list(map(columns.households.__getitem__, used.tolist())),
                    codes=codes.astype("<i4").tobytes(),
                    slots=slots[part].astype("<i4").tobytes(),
                    wh=wh[part].astype("<i4").tobytes(),
                    ranks=ranks[part].astype("<u4").tobytes(),
                    places=columns.places[part].astype("<i8").tobytes(),
                    seen=b"" if at else seen,
                )
                frames.append(Routed("ledger", shard, frame))
        return frames


def _decode_plain(raws: Sequence[bytes]) -> list[Any] | None:
    """The fast way through a batch of small, flat, valid readings. None if it is not one."""
    joined = b"".join(raws)
    flat = b"[" not in joined and joined.count(b"{") == len(raws)
    if not flat or max(map(len, raws), default=0) > limits.MAX_MESSAGE_BYTES:
        return None
    try:
        return list(map(_DECODERS["readings"].decode, raws))
    except (ValueError, OverflowError):
        return None


def _too_deep(raw: bytes) -> bool:
    if raw.count(b"[") + raw.count(b"{") <= limits.MAX_NESTING:
        return False
    steps = (_DEPTH.get(token[0], 0) for token in _STRING_OR_BRACKET.finditer(raw))
    return any(depth > limits.MAX_NESTING for depth in accumulate(steps))
