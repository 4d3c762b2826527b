"""OpenADR 3 events as activations."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any

import msgspec
from msgspec import ValidationError

from operators.intake.event_times import EventSpan, spans
from schemas import limits
from schemas.inputs import Activation
from schemas.limits import MAX_EVENT_INTERVALS
from schemas.openadr import Event, Notification, OpenAdrSettings, Origin, OriginInterval, Values

REQUESTS = ("DISPATCH_SETPOINT_RELATIVE", "IMPORT_CAPACITY_LIMIT", "DISPATCH_SETPOINT", "SIMPLE")
_KW = {"KW": 1.0, "W": 1e-3, "MW": 1e3}
_MOST_ACTIVATIONS = 200
# Enough for a year of quarter hours.
_MOST_STEPS = 40_000
# Types of 3.0 target that say who is to read an event. Private types may name pools.
_NO_POOLS = ("VEN_NAME", "PROGRAM_NAME", "EVENT_NAME")

_Terms = dict[str, Any]
_TOP_LEVEL = msgspec.json.Decoder(dict[str, msgspec.Raw])


@dataclass(frozen=True)
class Asked:
    """`cut_at` is the time from which an event that repeats has more runs than can be taken."""

    activations: list[Activation]
    cut_at: datetime | None = None


@dataclass
class _Run:
    start: datetime
    end: datetime
    terms: _Terms
    intervals: list[OriginInterval] = field(default_factory=list)

    def extend(self, number: int, start: datetime, end: datetime) -> None:
        self.end = end
        if self.intervals and self.intervals[-1].id == number:
            start = self.intervals.pop().start
        self.intervals.append(OriginInterval(number, start, end))


def is_event(raw: bytes) -> bool:
    keys = _TOP_LEVEL.decode(raw) if b'"programID"' in raw else {}
    return "pool" not in keys and ("programID" in keys or "object" in keys)


def notification(raw: bytes) -> Notification:
    """Of an event, or of a notification of one."""
    if "object" in _TOP_LEVEL.decode(raw):
        return msgspec.json.decode(raw, type=Notification)
    return Notification("PUT", msgspec.json.decode(raw, type=Event))


def pools_of(event: Event, settings: OpenAdrSettings) -> list[str]:
    targets = event.targets or []
    typed = [one for one in targets if not isinstance(one, str) and one.values]
    kinds = [one.type for one in typed]
    usable = [one for one in settings.pool_targets if one in kinds]
    usable += [one for one in kinds if one not in _NO_POOLS]
    names = [one for one in targets if isinstance(one, str)]
    names += (str(name) for one in typed if one.type in usable[:1] for name in one.values)
    return list(dict.fromkeys(settings.pools.get(one, one) for one in names or [event.program]))


def asked_by(event: Event, now: datetime | None, settings: OpenAdrSettings) -> Asked:
    """An activation for each pool and each unbroken run of one request.

    `now` is the start of a "do it now" event. Raises `ValidationError` if it cannot be verified.
    """
    pools = pools_of(event, settings)
    runs, cut_at = _runs(event, now, settings, _MOST_ACTIVATIONS // len(pools))
    wanted = (one.report_intervals for one in event.report_descriptors or ())
    report_intervals = next((one for one in wanted if one), None) or "INTERVALS"
    made = []
    for pool in pools:
        for number, run in enumerate(runs, 1):
            name = f"{event.id}@{pool}" if len(pools) > 1 else event.id
            name += f"#{number}" if number > 1 else ""
            fields = {"id": name, "pool": pool, "start": run.start, "end": run.end}
            origin = Origin(event.id, event.program, tuple(run.intervals), report_intervals)
            made.append(msgspec.convert(fields | run.terms | {"openadr": origin}, Activation))
    return Asked(made, cut_at)


def _runs(
    event: Event, now: datetime | None, settings: OpenAdrSettings, most: int
) -> tuple[list[_Run], datetime | None]:
    runs: list[_Run] = []
    for count, (span, start, end, terms) in enumerate(_steps(event, now, settings)):
        if span.repeated and not runs:
            break
        joins = bool(runs) and (runs[-1].end, runs[-1].terms) == (start, terms)
        full = bool(terms) and len(runs) >= most
        if joins:
            full = len(runs[-1].intervals) >= MAX_EVENT_INTERVALS
        if full or count >= _MOST_STEPS:
            if span.repeated:
                return runs, start
            raise ValidationError(
                f"an event makes at most {_MOST_ACTIVATIONS} activations, of {MAX_EVENT_INTERVALS} "
                f"intervals each, and has at most {_MOST_STEPS} values"
            )
        if not terms:
            continue
        if not joins:
            runs.append(_Run(start, end, terms))
        longest = runs[-1].start + limits.MAX_DURATION
        if span.endless and end >= longest:
            runs[-1].extend(span.id, start, longest)
            break
        runs[-1].extend(span.id, start, end)
    return runs, None


def _steps(
    event: Event, now: datetime | None, settings: OpenAdrSettings
) -> Iterator[tuple[EventSpan, datetime, datetime, _Terms]]:
    """Several values divide their interval evenly."""
    units = {one.payload_type: one.units for one in event.payload_descriptors or ()}
    for span in spans(event, now):
        requests = (p for kind in REQUESTS for p in span.payloads if p.type == kind and p.values)
        if (request := next(requests, None)) is None:
            yield span, span.start, span.end, {}
            continue
        length: timedelta = span.length / len(request.values)
        for number, value in enumerate(request.values):
            start, last = span.start + number * length, number + 1 == len(request.values)
            if start < (end := span.end if last else min(start + length, span.end)):
                yield span, start, end, _terms(request, value, units, settings)


def _terms(
    payload: Values, value: Any, units: dict[str, str | None], settings: OpenAdrSettings
) -> _Terms:
    """Empty if this value asks for nothing."""
    amount = msgspec.convert(value, float)
    if payload.type == "SIMPLE":
        return {"direction": "reduce"} if amount else {}
    if (unit := (units.get(payload.type) or "KW").upper()) not in _KW:
        raise ValidationError(f"{payload.type} is in {unit}, which is not a unit of real power")
    kw = amount * _KW[unit]
    if payload.type != "DISPATCH_SETPOINT_RELATIVE":
        return {"direction": "reduce", "limit_kw": kw}
    reduces = (kw < 0) == (settings.reduction_sign == "negative")
    return {"direction": "reduce" if reduces else "increase", "kw": abs(kw)} if kw else {}
