"""Bring a pool's stored state from format 1 to format 2."""

import numpy as np
from msgspec.structs import replace

from operators.admission.decisions import activation_of
from operators.core.routing import Outgoing, to_admission
from operators.core.scopes import CONTROL_PREFIX
from operators.core.store import PoolStore
from operators.pools.pool import Pool
from operators.verification.evidence import Evidence
from operators.verification.revisions import FactsDigest
from schemas.internal import Claim, Decision, Proposal, Sums
from schemas.outputs import Source, Verification
from schemas.settings import PoolSettings, Settings

# Format 1 kept the sums of one control pool, whichever the settings named.
_CONTROL_SCOPE = "control"


class _StoredDecision(Decision, frozen=True):
    released: bool = False


def note_format_1(store: PoolStore) -> None:
    """Each pool is upgraded by itself, so that one that fails holds back no other."""
    store.put(1, "format")


def upgrade(pool: Pool, store: PoolStore) -> list[Outgoing]:
    """Returns what admission must hear of: the pool's ids, and requests not yet dispatched."""
    if not store.parts("format"):
        return []
    store.drop("format")
    for scope, shard, day in store.parts("sums"):
        if scope == _CONTROL_SCOPE:
            sums = store.get(bytes, "sums", scope, shard, day)
            store.put(sums, "sums", _control_scope(pool.facts.settings), shard, day)
            store.drop("sums", scope, shard, day)
    for name in pool.results.open():
        _adopt_result(pool, name)
    return _hand_over_ids(pool, store)


def upgraded_sums(sums: Sums, settings: Settings) -> Sums:
    if sums.scope != _CONTROL_SCOPE:
        return sums
    return replace(sums, scope=_control_scope(settings.of(sums.pool)))


def _control_scope(settings: PoolSettings) -> str:
    return CONTROL_PREFIX + (settings.control_pool or "")


def _adopt_result(pool: Pool, name: str) -> None:
    """A stored final stands for the facts as they now are, unless it was about to be revised."""
    if (held := pool.issued.standing(name)) is None:
        return
    digest = None
    if held.status != "provisional":
        evidence = pool.facts.evidence(name)
        if _is_current(held, evidence):
            digest = replace(FactsDigest.of(evidence, 0), surroundings=None)
        pool.facts.keep_weather_site(name)
    pool.issued.note_checked(name, digest, pool.facts.terms[name])
    own = pool.facts.windows[name]
    pool.restate(range(own.origin, own.stop), 0.0)


def _is_current(held: Verification, evidence: Evidence) -> bool:
    asked = evidence.activation
    was = (held.start, held.end, held.direction, held.requested_kw, held.limit_kw)
    if was != (asked.start, asked.end, asked.direction, asked.kw, asked.limit_kw):
        return False
    if held.status == "cancelled":
        return True
    measured = np.array([one.measured_kw for one in held.intervals], float)
    if len(measured) != len(evidence.load.kw):
        return False
    change_kw = np.nan_to_num(evidence.load.kw) - np.nan_to_num(measured)
    change_kwh = abs(change_kw[evidence.response].sum()) * evidence.grid.hours
    # The stored figures are rounded to the watt.
    return bool(change_kwh <= max(evidence.settings.materiality_kwh, 1e-3 * len(measured)))


def _hand_over_ids(pool: Pool, store: PoolStore) -> list[Outgoing]:
    facts = pool.facts
    decisions = {one.request.id: one for one in store.all(_StoredDecision, "decision")}
    outgoing: list[Outgoing] = []
    for name in sorted(
        {*facts.activations, *decisions, *(key for (key,) in store.parts("issued"))}
    ):
        decision = decisions.get(name)
        activation = facts.activations.get(name)
        if decision is not None and not decision.released and activation is None:
            outgoing.append(to_admission(Proposal(0.0, decision.request, Source(), decision)))
            continue
        if decision is not None and activation is None:
            # Format 1 verified too many homes to name as the whole pool.
            activation = replace(activation_of([decision]), dispatched=None)
        request = decision.request if decision else None
        outgoing.append(to_admission(Claim(0.0, facts.pool, name, activation, request)))
    for name in decisions:
        store.drop("decision", name)
    return outgoing
