"""OpenADR 3 events as activations."""

from datetime import datetime, timedelta
from typing import Any

import msgspec
from msgspec import ValidationError

from schemas.inputs import Activation
from schemas.limits import Time
from schemas.openadr import Event, Notification, Period, Values

_KW = {"KW": 1.0, "W": 1e-3, "MW": 1e3}
_REQUESTS = ("DISPATCH_SETPOINT_RELATIVE", "IMPORT_CAPACITY_LIMIT", "DISPATCH_SETPOINT", "SIMPLE")
_MOST_ACTIVATIONS = 200
# The start that means "now" or, with no duration, "never".
_NO_START = "0001-01-01"

_ActivationFields = dict[str, Any]
_TOP_LEVEL = msgspec.json.Decoder(dict[str, msgspec.Raw])


def is_event(raw: bytes) -> bool:
    keys = _TOP_LEVEL.decode(raw) if b'"programID"' in raw else {}
    return "pool" not in keys and ("programID" in keys or "object" in keys)


def activations(raw: bytes) -> list[Activation]:
    """An activation for each target and each unbroken run of one request.

    Takes an event or a notification of one. Raises `ValidationError` if it cannot be verified.
    """
    deleted = False
    if "object" in _TOP_LEVEL.decode(raw):
        notification = msgspec.json.decode(raw, type=Notification)
        event = notification.object
        deleted = notification.operation.upper() == "DELETE"
    else:
        event = msgspec.json.decode(raw, type=Event)
    created, modified = event.created_date_time, event.modification_date_time
    age = max((modified - created) // timedelta(seconds=1), 0) if created and modified else 0
    revision = age + 1 if deleted else age
    runs = _runs(event)
    pools = _pools(event)
    if len(runs) * len(pools) > _MOST_ACTIVATIONS:
        raise ValidationError(f"an event makes at most {_MOST_ACTIVATIONS} activations")
    made = []
    for pool in pools:
        for number, (start, end, terms) in enumerate(runs, 1):
            name = f"{event.id}@{pool}" if len(pools) > 1 else event.id
            if number > 1:
                name += f"#{number}"
            fields = {"id": name, "pool": pool, "start": start, "revision": revision or None}
            # An interval of no length is how OpenADR cancels.
            if deleted or end == start:
                fields["cancelled"] = True
            fields["end"] = end if end != start else start + timedelta(minutes=1)
            made.append(msgspec.convert(fields | terms, Activation))
    return made


def _pools(event: Event) -> list[Any]:
    named = [[one] if isinstance(one, str) else one.values for one in event.targets or ()]
    return list(dict.fromkeys(str(name) for names in named for name in names)) or [event.program]


def _runs(event: Event) -> list[tuple[datetime, datetime, _ActivationFields]]:
    default = event.interval_period or Period()
    units = {one.payload_type: one.units for one in event.payload_descriptors or ()}
    runs: list[tuple[datetime, datetime, _ActivationFields]] = []
    clock = None if default.start is None else _start(default.start, event)
    for interval in event.intervals or ():
        own = interval.interval_period or Period()
        if own.start is not None and not (clock and own.start.startswith(_NO_START)):
            clock = _start(own.start, event)
        duration = default.duration if own.duration is None else own.duration
        if clock is None or duration is None:
            raise ValidationError("an interval of the event has no start or no duration")
        requests = [
            p for kind in _REQUESTS for p in interval.payloads if p.type == kind and p.values
        ]
        # Several values divide the interval evenly.
        steps = (
            [_terms(requests[0], value, units) for value in requests[0].values] if requests else []
        )
        for number, terms in enumerate(steps):
            start, end = (clock + duration * n / len(steps) for n in (number, number + 1))
            if runs and runs[-1][1:] == (start, terms):
                runs[-1] = (runs[-1][0], end, terms)
            elif terms:
                runs.append((start, end, terms))
        clock += duration
    if not runs:
        raise ValidationError(f"the event asks for no change by any of {', '.join(_REQUESTS)}")
    return runs


def _start(text: str, event: Event) -> datetime:
    if not text.startswith(_NO_START):
        start: datetime = msgspec.convert(text, Time)
        return start
    if (now := event.modification_date_time or event.created_date_time) is None:
        raise ValidationError("the event starts at once, but does not say when it was created")
    return now


def _terms(payload: Values, value: Any, units: dict[str, str | None]) -> _ActivationFields:
    """Empty if this value asks for nothing."""
    amount = msgspec.convert(value, float)
    if payload.type == "SIMPLE":
        return {"direction": "reduce"} if amount else {}
    if (unit := (units.get(payload.type) or "KW").upper()) not in _KW:
        raise ValidationError(f"{payload.type} is in {unit}, which is not a unit of real power")
    kw = amount * _KW[unit]
    if payload.type != "DISPATCH_SETPOINT_RELATIVE":
        return {"direction": "reduce", "limit_kw": kw}
    return {"direction": "reduce" if kw < 0 else "increase", "kw": abs(kw)} if kw else {}
