"""The one place where activations and requests are admitted or rejected. It runs in one shard.

Every other stage hears only of what was admitted, so a rejected message leaves no trace. An id is
kept permanently, so that no two pools can ever issue records under it.
"""

from collections.abc import Callable, Iterator
from hashlib import sha256

import msgspec
from msgspec import Struct

from operators.admission.decisions import Decisions, activation_of, asked_homes
from operators.baselines import unusable
from operators.core.grid import ALWAYS, Grid
from operators.core.routing import Outgoing, Routed, State, to_all, to_pool
from operators.core.windows import window
from operators.intake.rejections import failed, rejection
from schemas.codec import pack, unpack
from schemas.inputs import Activation, Request
from schemas.internal import (
    ActivationMessage,
    Admitted,
    Claim,
    Decision,
    Declined,
    Proposal,
    Withdrawal,
    Withdrawn,
)
from schemas.outputs import RejectionCode, Source
from schemas.settings import Settings
from schemas.terms import Terms

_SERIAL = "admissions"

Refusal = tuple[RejectionCode, str]


class _Move(Struct):
    """An activation waits for its new pool until the old one has withdrawn what it issued."""

    activation: Activation
    version: int  # of the withdrawal that was asked for


class _Entry(Struct):
    """What is known of an id."""

    pools: list[str]  # all that it has been in, the present one last
    revision: int = 0
    stop: int = ALWAYS  # the slot at which its window ends
    digest: bytes = b""
    terms: Terms | None = None
    version: int = 0  # counts its changes
    issued: int = 0  # the revisions that its earlier pools have used
    request: Request | None = None
    move: _Move | None = None
    dispatched: int | None = None  # the homes that the shards know its request by


class Admission:
    """`closed` gives the slot before which a pool's results can no longer change."""

    def __init__(self, state: State, settings: Settings, closed: Callable[[str], int]) -> None:
        self._state = state
        self._settings = settings
        self._closed = closed
        self._grid = Grid.of(settings)
        self._serial = unpack(state[_SERIAL], int) if _SERIAL in state else 0
        self._decisions = Decisions(state)

    @property
    def busy(self) -> bool:
        """Whether some homes are still to be told."""
        return bool(self._decisions.unreleased)

    def decide(self, message: ActivationMessage | Proposal | Withdrawn | Claim) -> list[Outgoing]:
        """An id is stored last, so input that meets an unforeseen error leaves no trace."""
        if isinstance(message, Withdrawn):
            return self._complete_move(message)
        if isinstance(message, Claim):
            return self._claim(message)
        if isinstance(message, Proposal):
            return self._answer(message)
        try:
            return self.submit(message.activation, message.source, message.stamp)
        except Exception as error:
            return [failed(error, message.source, message.activation)]

    def release(self) -> Iterator[Outgoing]:
        return self._decisions.release(self._held)

    def standing(self, name: str) -> Activation | None:
        """None once its result is closed."""
        entry = self._entry(name)
        return entry.move.activation if entry and entry.move else self._held(name)

    def submit(self, new: Activation, source: Source, stamp: float) -> list[Outgoing]:
        entry = self._entry(new.id)
        if entry is not None and entry.digest == _digest(new):
            # Saying it again changes nothing, but lets a repeat make up for a lost message.
            settled = entry.move is not None or entry.stop < self._closed(new.pool)
            # The shard's own copy lacks any household that has been erased since.
            return [] if settled else self._announce(entry, self._held(new.id) or new, stamp)
        if new.dispatched and new.dispatched != (entry and entry.dispatched):
            reason = f"no request {new.id!r} was dispatched to {new.dispatched} homes"
            return [rejection("invalid", reason, source, new)]
        terms = self._terms(entry, new)
        if refusal := self._refusal(entry, new, terms):
            return [rejection(*refusal, source, new)]
        if entry is not None and (new.revision or 0) < entry.revision:
            return []
        return self._admit(entry or _Entry([new.pool]), new, terms, stamp)

    def _answer(self, proposal: Proposal) -> list[Outgoing]:
        """The pool hears of every decision that it proposed: as admitted, or as declined."""
        request = proposal.request
        if (parts := self._decisions.gathered(proposal)) is None:
            return []
        try:
            outgoing = self._propose(proposal, parts)
        except Exception as error:
            outgoing = [failed(error, proposal.source, request)]
        if parts and not any(isinstance(item, Routed) for item in outgoing):
            declined = Declined(proposal.stamp, request.pool, request.id)
            outgoing.append(to_pool(request.pool, self._settings.shards, declined))
        return outgoing

    def _propose(self, proposal: Proposal, parts: list[Decision]) -> list[Outgoing]:
        """A request's homes are told only once its activation is admitted and stored."""
        request = proposal.request
        if (entry := self._entry(request.id)) is not None:
            taken = f"the id {request.id!r} is taken, in pool {entry.pools[-1]!r}: use a new one"
            repeat = entry.request == request
            return [] if repeat else [rejection("conflict", taken, proposal.source, request)]
        if not parts:
            reason = proposal.reason or "no home would have a part in it"
            return [rejection("beyond_pool", reason, proposal.source, request)]
        activation = activation_of(parts)
        terms = self._terms(None, activation)
        if refusal := self._refusal(None, activation, terms):
            return [rejection(*refusal, proposal.source, request)]
        entry = _Entry([request.pool], request=request, dispatched=activation.dispatched)
        homes = list(asked_homes(parts, self._settings.shards)) if activation.dispatched else []
        outgoing = [*homes, *self._admit(entry, activation, terms, proposal.stamp)]
        self._decisions.keep(parts)
        return outgoing

    def _complete_move(self, withdrawn: Withdrawn) -> list[Outgoing]:
        entry = self._entry(withdrawn.activation)
        if entry is None or (move := entry.move) is None or move.version != withdrawn.version:
            return []
        entry.move = None
        entry.version += 1
        entry.issued = max(entry.issued, withdrawn.revision)
        outgoing = self._announce(entry, move.activation, withdrawn.stamp)
        self._state[_key(withdrawn.activation)] = pack(entry)
        return outgoing

    def _claim(self, claim: Claim) -> list[Outgoing]:
        """Take over an id that a pool held in format 1, which kept no list of them."""
        held = self._entry(claim.activation_id)
        if held is not None and held.version:
            return []
        # Format 1 let another pool use an expired id again. The pool that still holds it wins.
        if held is not None and held.stop != ALWAYS and held.pools != [claim.pool]:
            return []
        entry = _Entry([claim.pool], request=claim.request)
        if claim.activation is None:
            self._state[_key(claim.activation_id)] = pack(entry)
            return []
        terms = Terms.of(self._settings, claim.pool)
        return self._admit(entry, claim.activation, terms, claim.stamp)

    def _entry(self, name: str) -> _Entry | None:
        if _key(name) in self._state:
            return unpack(self._state[_key(name)], _Entry)
        # Until its pool's claim arrives, an activation of format 1 is known by the shard's copy.
        if (held := self._held(name)) is not None:
            return _Entry([held.pool], held.revision or 0, window(held, self._grid).stop)
        return None

    def _held(self, name: str) -> Activation | None:
        stored = self._state.get(f"activations/{name}")
        return None if stored is None else unpack(stored, Activation)

    def _terms(self, entry: _Entry | None, new: Activation) -> Terms:
        """Only a higher revision takes the settings anew."""
        if entry is None or entry.terms is None or (new.revision or 0) > entry.revision:
            return Terms.of(self._settings, new.pool)
        return entry.terms

    def _refusal(self, entry: _Entry | None, new: Activation, terms: Terms) -> Refusal | None:
        if reason := unusable(terms.applied_to(new)):
            return "invalid", reason
        if window(new, self._grid).stop < (closed := self._closed(new.pool)):
            return "too_old", f"results before {self._grid.label(closed)} are closed"
        if entry is None:
            return None
        owner = entry.pools[-1]
        if entry.stop == ALWAYS or entry.stop < self._closed(owner):
            reason = f"the result of {new.id!r} in pool {owner!r} is closed: use a new id"
            return "too_old" if new.pool == owner else "conflict", reason
        revision = new.revision or 0
        superseded = revision < entry.revision and new.pool in entry.pools
        if new.pool != owner and revision <= entry.revision and not superseded:
            remedy = f"use a new id, or move it by a revision above {entry.revision}"
            return "conflict", f"activation {new.id!r} belongs to pool {owner!r}: {remedy}"
        return None

    def _admit(self, entry: _Entry, new: Activation, terms: Terms, stamp: float) -> list[Outgoing]:
        owner = entry.pools[-1]
        entry.pools = [*(pool for pool in entry.pools if pool != new.pool), new.pool]
        entry.revision = new.revision or 0
        entry.stop = window(new, self._grid).stop
        entry.digest = _digest(new)
        entry.terms = terms
        entry.version += 1
        outgoing: list[Outgoing] = []
        if entry.move is not None:
            entry.move.activation = new
        elif new.pool != owner:
            entry.move = _Move(new, entry.version)
            withdrawal = Withdrawal(stamp, owner, new.id, entry.version)
            outgoing.append(to_pool(owner, self._settings.shards, withdrawal))
        elif entry.stop >= self._closed(new.pool):
            outgoing = self._announce(entry, new, stamp)
        self._state[_key(new.id)] = pack(entry)
        return outgoing

    def _announce(self, entry: _Entry, activation: Activation, stamp: float) -> list[Outgoing]:
        self._serial += 1
        self._state[_SERIAL] = pack(self._serial)
        terms = self._terms(entry, activation)
        message = Admitted(stamp, activation, terms, entry.version, entry.issued, self._serial)
        shards = self._settings.shards
        routed: list[Routed] = to_all("ledger", shards, message)
        return [*routed, to_pool(activation.pool, shards, message)]


def _key(name: str) -> str:
    return f"ids/{name}"


def _digest(activation: Activation) -> bytes:
    return sha256(msgspec.json.encode(activation)).digest()
