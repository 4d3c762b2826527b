"""What an admitted request publishes: a dispatch for each home, and its activation."""

import msgspec

from schemas import limits
from schemas.inputs import Activation
from schemas.internal import Decision
from schemas.outputs import Dispatch


def dispatches_of(decision: Decision) -> list[Dispatch]:
    request = decision.request
    return [
        Dispatch(
            household=household,
            kw=kw,
            request=request.id,
            pool=request.pool,
            start=request.start,
            end=request.end,
            of=len(decision.households),
            cost=decision.cost,
            probability=decision.probability,
        )
        for household, kw in zip(decision.households, decision.kw, strict=True)
    ]


def activation_of(decision: Decision) -> Activation:
    """Too many homes to name are verified as the whole pool, to which the rest adds only noise."""
    request, households = decision.request, decision.households
    room = limits.MAX_ACTIVATION_BYTES - limits.MAX_MESSAGE_BYTES
    few = len(households) <= limits.MAX_NAMED_HOUSEHOLDS
    named = few and len(msgspec.json.encode(households)) < room
    return Activation(
        id=request.id,
        pool=request.pool,
        start=request.start,
        end=request.end,
        direction="reduce" if request.kw > 0 else "increase",
        kw=abs(request.kw),
        households=tuple(households) if named else None,
    )
