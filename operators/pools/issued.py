"""The verifications that a pool has issued, and when a new result replaces one."""

import msgspec
from msgspec import Struct

from operators.core.routing import Outgoing, to_all
from operators.core.store import PoolStore
from operators.settlement.money import settle
from operators.settlement.shares import shares
from schemas.internal import ContributionQuery, Contributions
from schemas.outputs import HouseholdShare, Settlement, Status, Verification
from schemas.settings import PoolSettings


class _Issued(Struct):
    """Once its activation expires only the revision is kept, so that it is never used again."""

    revision: int = 0
    verification: Verification | None = None
    settlement: Settlement | None = None
    released: bool = True
    was_final: bool = False
    shares_owed: bool = False


class IssuedResults:
    """A verification leaves only after it is stored, so a crash cannot reuse its revision."""

    def __init__(self, store: PoolStore, contract: PoolSettings, shards: int) -> None:
        self._store = store
        self._contract = contract
        self._shards = shards
        self.status: dict[str, Status] = {}
        self._unreleased: list[_Issued] = []
        for record in store.all(_Issued, "issued"):
            if (verification := record.verification) is not None:
                self.status[verification.activation] = verification.status
                if not record.released:
                    self._unreleased.append(record)

    def offer(self, new: Verification) -> bool:
        """Store a result as the next revision, if it differs enough from the last."""
        held = self._get(new.activation)
        materiality = self._contract.materiality_kwh
        if held.verification and not differs(held.verification, new, materiality):
            return False
        new = msgspec.structs.replace(new, revision=held.revision + 1)
        # Shares that were once given out must be replaced, even by a cancellation.
        final = held.was_final or new.status == "final"
        settlement = settle(new, self._contract, held.settlement)
        record = _Issued(new.revision, new, settlement, False, final, shares_owed=final)
        self._store.put(record, "issued", new.activation)
        self._drop_parts(new.activation)
        self.status[new.activation] = new.status
        self._unreleased.append(record)
        return True

    def release(self) -> list[Outgoing]:
        outgoing: list[Outgoing] = []
        for record in self._unreleased:
            if (one := record.verification) is not None and record.settlement is not None:
                outgoing += [one, record.settlement]
                if (held := self._get(one.activation)).revision == one.revision:
                    held.released = True
                    self._store.put(held, "issued", one.activation)
                    if held.shares_owed:
                        query = ContributionQuery(one.pool, one.activation, one.revision)
                        outgoing += to_all("ledger", self._shards, query)
        self._unreleased = []
        return outgoing

    def collect(self, part: Contributions) -> list[HouseholdShare]:
        """The households' shares, once this is the last part that they waited for."""
        name = part.enquiry.activation
        held = self._get(part.enquiry.activation)
        if not held.shares_owed or held.revision != part.enquiry.revision:
            return []
        self._store.put(part, "part", name, str(part.shard), str(part.part))
        self._store.put(part.parts, "parts", name, str(part.shard))
        counts = [self._store.get(int, "parts", name, str(shard)) for shard in range(self._shards)]
        keys = [(name, str(s), str(n)) for s, count in enumerate(counts) for n in range(count or 1)]
        if not {*keys} <= {*self._store.parts("part")} or not (
            held.verification and held.settlement
        ):
            return []
        parts = [one for key in keys if (one := self._store.get(Contributions, "part", *key))]
        held.shares_owed = False
        self._store.put(held, "issued", name)
        self._drop_parts(name)
        return shares(held.verification, held.settlement, parts)

    def expire(self, name: str) -> None:
        if self.status.pop(name, None):
            self._store.put(_Issued(self._get(name).revision), "issued", name)
            self._drop_parts(name)

    def _get(self, name: str) -> _Issued:
        return self._store.get(_Issued, "issued", name) or _Issued()

    def _drop_parts(self, name: str) -> None:
        for kind in ("part", "parts"):
            for key in self._store.parts(kind):
                if key[0] == name:
                    self._store.drop(kind, *key)


def differs(old: Verification, new: Verification, materiality_kwh: float) -> bool:
    """With a materiality of zero, any change counts, even of the digest."""
    terms = ("status", "start", "end", "direction", "requested_kw", "limit_kw")
    if any(getattr(old, name) != getattr(new, name) for name in terms):
        return True
    if new.status == "cancelled" and materiality_kwh:
        return False
    if not materiality_kwh:
        return msgspec.structs.replace(new, revision=old.revision) != old
    outcome = ("verdict", "responded", "baseline", "households", "flags")
    if any(getattr(old, name) != getattr(new, name) for name in outcome):
        return True
    for name in ("response_kwh", "rebound_kwh", "lead_kwh"):
        before = getattr(old, name)
        after = getattr(new, name)
        if before is None or after is None:
            if before is not after:
                return True
        elif abs(before.value - after.value) > materiality_kwh:
            return True
    return False
