"""What a pool's homes have been asked for, so that no kW of theirs is asked for twice."""

from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta

import numpy as np
from msgspec import Struct

from operators.core.arrays import Floats
from operators.core.store import PoolStore
from schemas.inputs import Activation, Request, alias_of
from schemas.internal import Decision


class _Booking(Struct, frozen=True):
    request: Request
    parts: int
    held_minutes: int  # after the end, until the last home is released


class Bookings:
    """One follows its entry in `activations`, which can be cancelled or given other times."""

    def __init__(self, store: PoolStore, activations: Mapping[str, Activation]) -> None:
        self._store = store
        self._activations = activations
        self._booked = {one.request.id: one for one in store.all(_Booking, "booking")}

    def __contains__(self, name: str) -> bool:
        return name in self._booked

    def is_gradual(self, name: str) -> bool:
        return name in self._booked and self._booked[name].held_minutes > 0

    def add(self, parts: Sequence[Decision]) -> None:
        name = parts[0].request.id
        held = max(part.longest_held_minutes for part in parts)
        self._booked[name] = _Booking(parts[0].request, len(parts), held)
        self._store.put(self._booked[name], "booking", name)
        for number, part in enumerate(parts):
            self._store.put(
                dict(zip(part.households, part.kw, strict=True)), "booked", name, str(number)
            )

    def drop(self, name: str) -> None:
        if (booking := self._booked.pop(name, None)) is not None:
            self._store.drop("booking", name)
            for number in range(booking.parts):
                self._store.drop("booked", name, str(number))

    def drop_before(self, closed: datetime) -> None:
        for name in [name for name in self._booked if self._span(name)[1] < closed]:
            self.drop(name)

    def erase(self, household: str) -> None:
        for key in self._store.parts("booked"):
            if household in (homes := self._homes(*key)):
                homes[alias_of(household)] = homes.pop(household)
                self._store.put(homes, "booked", *key)

    def during(self, start: datetime, end: datetime) -> list[str]:
        """The requests that hold homes at some time between these."""
        spans = {name: self._span(name) for name in sorted(self._booked)}
        return [
            name
            for name, (first, stop) in spans.items()
            if first < end and start < stop
            if not (name in self._activations and self._activations[name].cancelled)
        ]

    def taken_kw(self, names: Sequence[str], households: Sequence[str], sign: int) -> Floats:
        """The most that these requests take of each home at once. One against `sign` takes all."""
        each = {}
        for name in names:
            homes: dict[str, float] = {}
            for number in range(self._booked[name].parts):
                homes |= self._homes(name, str(number))
            kw = sign * np.array([homes.get(one, 0.0) for one in households])
            each[name] = np.where(kw < 0, np.inf, kw)
        taken = np.zeros(len(households))
        spans = {name: self._span(name) for name in names}
        for moment, _ in spans.values():
            at_once = (
                each[name] for name, (first, stop) in spans.items() if first <= moment < stop
            )
            taken = np.maximum(taken, sum(at_once))
        return taken

    def _span(self, name: str) -> tuple[datetime, datetime]:
        booking = self._booked[name]
        asked = self._activations.get(name) or booking.request
        return asked.start, asked.end + timedelta(minutes=booking.held_minutes)

    def _homes(self, *key: str) -> dict[str, float]:
        return self._store.get(dict[str, float], "booked", *key) or {}
