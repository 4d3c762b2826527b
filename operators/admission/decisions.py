"""A request's decision in the admitting shard: its parts, its activation and its dispatches."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from datetime import timedelta
from math import ceil

import msgspec

from operators.core.routing import Outgoing, Routed, State, shard_of
from operators.core.windows import default_rebound
from schemas import limits
from schemas.codec import pack, unpack
from schemas.inputs import Activation
from schemas.internal import AskedHomes, Decision, Proposal
from schemas.outputs import Dispatch

# The parts that wait for the rest of their proposal, by pool and number. Then those whose homes are
# yet to be told: by request and number, and the last by request alone.
_PROPOSED, _PARTS, _LAST = "proposed/", "decision-parts/", "decisions/"
# Keeps a round's transaction to a few megabytes.
_PARTS_A_ROUND = 4


class Decisions:
    def __init__(self, state: State) -> None:
        self._state = state
        keys = sorted(key for key in state if key.startswith((_PROPOSED, _PARTS, _LAST)))
        self._proposed: defaultdict[str, list[str]] = defaultdict(list)
        for key in (key for key in keys if key.startswith(_PROPOSED)):
            self._proposed[key.removeprefix(_PROPOSED).rpartition("/")[0]].append(key)
        self.unreleased = [key for key in keys if not key.startswith(_PROPOSED)]

    def gathered(self, proposal: Proposal) -> list[Decision] | None:
        """All its parts, once this is the last. They are none if the pool could not meet it."""
        pool = proposal.request.pool
        if proposal.more:
            self._proposed[pool].append(key := f"{_PROPOSED}{pool}/{len(self._proposed[pool]):06}")
            self._state[key] = pack(proposal.decision)
            return None
        parts = [unpack(self._state.pop(key), Decision) for key in self._proposed.pop(pool, ())]
        last = proposal.decision
        return [*parts, last] if last and last.households else []

    def keep(self, parts: Sequence[Decision]) -> None:
        name = parts[0].request.id
        keys = [*(f"{_PARTS}{name}/{number:06}" for number in range(len(parts) - 1)), _LAST + name]
        self._state.update(zip(keys, map(pack, parts), strict=True))
        self.unreleased += keys

    def release(self, admitted: Callable[[str], Activation | None]) -> Iterator[Outgoing]:
        """The next few parts' dispatches. A request's activation follows its last."""
        for key in self.unreleased[:_PARTS_A_ROUND]:
            decision = unpack(self._state.pop(key), Decision)
            self.unreleased.remove(key)
            yield from _dispatches(decision)
            if key.startswith(_LAST) and (activation := admitted(decision.request.id)):
                yield activation


def activation_of(parts: Sequence[Decision]) -> Activation:
    """It names its homes if a message has room for them, and else counts them."""
    request = parts[0].request
    households = [name for part in parts for name in part.households]
    room = limits.MAX_ACTIVATION_BYTES - limits.MAX_MESSAGE_BYTES
    few = len(households) <= limits.MAX_NAMED_HOUSEHOLDS
    named = few and len(msgspec.json.encode(households)) < room
    held = max(part.longest_held_minutes for part in parts)
    rebound_minutes = ceil(default_rebound(request.end - request.start) / timedelta(minutes=1))
    return Activation(
        id=request.id,
        pool=request.pool,
        start=request.start,
        end=request.end,
        direction="reduce" if request.kw > 0 else "increase",
        kw=abs(request.kw),
        rebound_minutes=rebound_minutes + held if held else None,
        rebound_kw=request.rebound_kw,
        households=tuple(households) if named else None,
        dispatched=None if named else len(households),
    )


def asked_homes(parts: Sequence[Decision], shards: int) -> Iterator[Routed]:
    for part in parts:
        by_shard = defaultdict(list)
        for name in part.households:
            by_shard[shard_of(name, shards)].append(name)
        for shard, own in by_shard.items():
            yield Routed("ledger", shard, AskedHomes(part.request.id, own))


def _dispatches(decision: Decision) -> Iterator[Dispatch]:
    request = decision.request
    held = decision.held_minutes or [0] * len(decision.kw)
    releases = {minutes: request.end + timedelta(minutes=minutes) for minutes in set(held)}
    for household, kw, minutes in zip(decision.households, decision.kw, held, strict=True):
        yield Dispatch(
            household=household,
            kw=kw,
            request=request.id,
            pool=request.pool,
            start=request.start,
            end=request.end,
            of=decision.of or len(decision.households),
            cost=decision.cost,
            probability=decision.probability,
            expected_kw=decision.expected_kw,
            p5_kw=decision.p5_kw,
            release_at=releases[minutes],
            rebound_peak_kw=decision.rebound_peak_kw,
        )
