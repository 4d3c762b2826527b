"""Admit OpenADR events. The latest version of one replaces all that its earlier versions asked."""

import re
from datetime import datetime, timedelta

from msgspec import Struct, ValidationError
from msgspec.structs import replace

from operators.admission.admission import Admission
from operators.core.routing import Outgoing, State
from operators.intake import event_times, openadr
from operators.intake.rejections import failed, rejection, too_far_ahead
from schemas import limits
from schemas.codec import pack, unpack
from schemas.inputs import Activation
from schemas.internal import EventMessage
from schemas.openadr import Event, Notification, OpenAdrSettings
from schemas.outputs import Rejection, RejectionCode


class _Version(Struct):
    """The latest that has been seen. `now` is when it began, if it is a "do it now" event."""

    age: float  # seconds from the event's creation
    deleted: bool
    now: datetime | None
    ids: list[str]  # of its activations that are still open, the cancelled ones too


class Events:
    def __init__(self, state: State, settings: OpenAdrSettings, admission: Admission) -> None:
        self._state = state
        self._settings = settings
        self._admission = admission

    def decide(self, message: EventMessage, held: dict[str, Activation]) -> list[Outgoing]:
        """`held` are the open activations, among which an earlier release left those of events."""
        try:
            return self._decide(openadr.notification(message.text), message, held)
        except (ValidationError, OverflowError) as error:
            return [_rejection("invalid", str(error), message)]
        except Exception as error:
            return [failed(error, message.source, message.text)]

    def _decide(
        self, notice: Notification, message: EventMessage, held: dict[str, Activation]
    ) -> list[Outgoing]:
        event, key = notice.object, f"events/{notice.object.id}"
        last = unpack(self._state[key], _Version) if key in self._state else _adopted(event, held)
        new = _Version(_age(event), notice.deleted, _now(event, last), [])
        if last is not None and (new.age, new.deleted) < (last.age, last.deleted):
            reason = f"the event {event.id!r} was deleted, and has not been modified since"
            return [_rejection("conflict", reason, message)] if new.age == last.age else []
        asked = (
            openadr.Asked([]) if new.deleted else openadr.asked_by(event, new.now, self._settings)
        )
        revision = min(int(new.age) + new.deleted, limits.MAX_REVISION)
        outgoing = self._doubts(notice, asked, last, message)
        earlier = {name: self._admission.standing(name) for name in last.ids} if last else {}
        olds = {name: one for name, one in earlier.items() if one is not None}
        for one in asked.activations:
            answer = self._submit(one, olds.get(one.id), revision, message)
            if not any(isinstance(item, Rejection) for item in answer):
                new.ids.append(one.id)
            outgoing += answer
        for name in sorted(olds.keys() - new.ids):
            if not (old := olds[name]).cancelled:
                outgoing += self._submit(replace(old, cancelled=True), old, revision, message)
            new.ids.append(name)
        self._state[key] = pack(new)
        return outgoing

    def _submit(
        self, new: Activation, old: Activation | None, revision: int, message: EventMessage
    ) -> list[Outgoing]:
        if reason := too_far_ahead(new, "start", limits.ACTIVATION_AHEAD, message.stamp):
            return [rejection("in_the_future", reason, message.source, new)]
        # Versions of one second have one revision, and a move to another pool needs a higher one.
        if old is not None:
            revision = max(revision, (old.revision or 0) + (old.pool != new.pool))
        numbered = replace(new, revision=revision or None)
        return self._admission.submit(numbered, message.source, message.stamp)

    def _doubts(
        self,
        notice: Notification,
        asked: openadr.Asked,
        last: _Version | None,
        message: EventMessage,
    ) -> list[Outgoing]:
        if asked.cut_at is not None:
            reason = f"the event repeats, and from {asked.cut_at:%Y-%m-%dT%H:%MZ} is not verified"
            return [_rejection("too_large", f"{reason}: it has too many runs", message)]
        if asked.activations or last or notice.deleted or event_times.is_cancelled(notice.object):
            return []
        reason = f"the event asks for no change by any of {', '.join(openadr.REQUESTS)}"
        return [_rejection("invalid", reason, message)]


def _rejection(code: RejectionCode, reason: str, message: EventMessage) -> Rejection:
    return rejection(code, reason, message.source, message.text)


def _age(event: Event) -> float:
    created, modified = event.created_date_time, event.modification_date_time
    return max((modified - created) / timedelta(seconds=1), 0.0) if created and modified else 0.0


def _now(event: Event, last: _Version | None) -> datetime | None:
    """When the event first said "do it now". Later modifications do not move that."""
    if not event_times.starts_at_once(event):
        return None
    if last is None:
        return event.created_date_time or event.modification_date_time
    return last.now or event.modification_date_time or event.created_date_time


def _adopted(event: Event, held: dict[str, Activation]) -> _Version | None:
    """The version that an earlier release admitted, by the ids that it gave."""
    own = [
        one
        for name, one in held.items()
        if name.startswith(event.id)
        and one.openadr is None
        and re.fullmatch(rf"(@{re.escape(one.pool)})?(#\d+)?", name.removeprefix(event.id))
    ]
    if not own:
        return None
    age = max(one.revision or 0 for one in own)
    # It began a "do it now" event at the last modification.
    begun, created = min(one.start for one in own), event.created_date_time
    at_once = created is not None and abs((begun - created).total_seconds() - age) < 1
    return _Version(age, False, begun if at_once else None, sorted(one.id for one in own))
