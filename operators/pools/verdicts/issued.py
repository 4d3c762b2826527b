"""The verifications that a pool has issued, and when a new result replaces one."""

from msgspec import Struct
from msgspec.structs import replace

from operators.core.routing import Outgoing, to_all
from operators.core.store import PoolStore
from operators.settlement.money import settle
from operators.settlement.shares import shares
from operators.verification.revisions import (
    FactsDigest,
    asks_otherwise,
    differs,
    noting_erasure,
    noting_new_method,
)
from schemas.inputs import Activation, alias_of
from schemas.internal import ContributionQuery, Contributions
from schemas.outputs import HouseholdShare, Settlement, Status, Verification
from schemas.terms import Terms


class _Issued(Struct):
    """Once its activation is gone only the revision is kept, so that it is never used again."""

    revision: int = 0
    verification: Verification | None = None
    settlement: Settlement | None = None
    released: bool = True
    was_final: bool = False
    shares_owed: bool = False
    terms: Terms | None = None
    # The facts that the record was last found to stand for, which may be later than its own.
    checked: FactsDigest | None = None
    # By the key of each group of shared households, the activation's share of their change.
    credits: dict[str, float] = {}
    # While a household's erasure is yet to be worked into a final.
    erasing: bool = False
    # What the final came to without that household. Only a change from this is a revision.
    after_erasure: Verification | None = None


class IssuedResults:
    """A verification leaves only after it is stored, so a crash cannot reuse its revision.

    `owed` has the activations whose latest revision, or its shares, are still to be published.
    """

    def __init__(self, store: PoolStore, shards: int) -> None:
        self._store = store
        self._shards = shards
        self.status: dict[str, Status] = {}
        self.owed: set[str] = set()
        self._unreleased: list[tuple[str, _Issued]] = []
        for record in store.all(_Issued, "issued"):
            if (verification := record.verification) is not None:
                self.status[verification.activation] = verification.status
                if not record.released or record.shares_owed:
                    self._unreleased.append((verification.activation, record))
                    self.owed.add(verification.activation)

    def standing(self, name: str) -> Verification | None:
        return self._get(name).verification if name in self.status else None

    def of_window(self, asked: Activation) -> Verification | None:
        """The standing verification, if it is of the activation's present times and is whole."""
        held = self.standing(asked.id)
        if held is None or not held.intervals or "window_incomplete" in held.flags:
            return None
        return held if (held.start, held.end) == (asked.start, asked.end) else None

    def settlement(self, name: str) -> Settlement | None:
        return self._get(name).settlement

    def unreleased(self, name: str) -> bool:
        return any(name == waiting for waiting, _ in self._unreleased)

    def outlived_erasure(self, name: str) -> bool:
        """Whether the standing record counts a household that has been erased."""
        return self._get(name).after_erasure is not None

    def note_erasure(self, name: str) -> None:
        if self.status.get(name) == "final":
            self._store.put(replace(self._get(name), erasing=True), "issued", name)

    def end_erasure(self, name: str) -> None:
        if (held := self._get(name)).erasing:
            self._store.put(replace(held, erasing=False), "issued", name)

    def erase(self, household: str) -> None:
        """From the answers that wait for those of other shards."""
        for key in self._store.parts("part"):
            part = self._store.get(Contributions, "part", *key)
            if part is not None and household in part.households:
                part.households[part.households.index(household)] = alias_of(household)
                self._store.put(part, "part", *key)

    def revision(self, name: str) -> int:
        return self._get(name).revision

    def stands_for(self, name: str, facts: FactsDigest) -> bool:
        """Whether the standing record has been checked against just these facts."""
        checked = self._get(name).checked
        if checked is not None and checked.surroundings is None and checked.own == facts.own:
            self.note_checked(name, facts)
            return True
        return checked == facts

    def note_checked(
        self, name: str, facts: FactsDigest | None, terms: Terms | None = None
    ) -> None:
        held = self._get(name)
        noted = replace(held, checked=facts, terms=terms or held.terms)
        if noted != held:
            self._store.put(noted, "issued", name)

    def offer(
        self, new: Verification, terms: Terms, credits: dict[str, float], after_revision: int
    ) -> bool:
        """Store a result as the next revision, if it or its terms differ enough from the last."""
        name = new.activation
        held = self._get(name)
        if held.verification is not None:
            new_terms = terms != held.terms and new.status != "cancelled"
            if held.erasing and not (new_terms or asks_otherwise(held.verification, new)):
                self._store.put(replace(held, after_erasure=new), "issued", name)
                return False
            last = held.after_erasure or held.verification
            if not (new_terms or differs(last, new, terms.materiality_kwh)):
                return False
            new = noting_new_method(held.verification, new)
            if held.erasing or held.after_erasure:
                new = noting_erasure(new)
        new = replace(new, revision=max(held.revision, after_revision) + 1)
        # Shares that were once given out must be replaced, even by a cancellation.
        final = held.was_final or new.status == "final"
        record = _Issued(
            revision=new.revision,
            verification=new,
            settlement=settle(new, terms, held.settlement),
            released=False,
            was_final=final,
            shares_owed=final,
            terms=terms,
            credits=credits,
        )
        self._store.put(record, "issued", name)
        self._drop_parts(name)
        self.status[name] = new.status
        self.owed.add(name)
        self._unreleased.append((name, record))
        return True

    def release(self) -> list[Outgoing]:
        outgoing: list[Outgoing] = []
        for name, record in self._unreleased:
            if record.verification is None or record.settlement is None:
                continue
            if not record.released:
                outgoing += [record.verification, record.settlement]
            if (held := self._get(name)).revision != record.revision:
                continue
            self._store.put(replace(held, released=True), "issued", name)
            if held.shares_owed:
                query = ContributionQuery(record.verification.pool, name, record.revision)
                outgoing += to_all("ledger", self._shards, query)
            else:
                self.owed.discard(name)
        self._unreleased = []
        return outgoing

    def collect(self, part: Contributions) -> list[HouseholdShare]:
        """The households' shares, once this is the last part that they waited for."""
        name = part.enquiry.activation
        held = self._get(name)
        if held.verification is None or held.settlement is None:
            return []
        if not held.shares_owed or held.revision != part.enquiry.revision:
            return []
        self._store.put(part, "part", name, str(part.shard), str(part.part))
        self._store.put(part.parts, "parts", name, str(part.shard))
        counts = [self._store.get(int, "parts", name, str(shard)) for shard in range(self._shards)]
        keys = [(name, str(s), str(n)) for s, count in enumerate(counts) for n in range(count or 1)]
        if not {*keys} <= {*self._store.parts("part")}:
            return []
        parts = [one for key in keys if (one := self._store.get(Contributions, "part", *key))]
        self._store.put(replace(held, shares_owed=False), "issued", name)
        self._drop_parts(name)
        if held.released:
            self.owed.discard(name)
        return shares(held.verification, held.settlement, parts, held.credits)

    def forget(self, name: str) -> None:
        if self.status.pop(name, None):
            self._store.put(_Issued(self.revision(name)), "issued", name)
            self._drop_parts(name)
            self.owed.discard(name)

    def _get(self, name: str) -> _Issued:
        return self._store.get(_Issued, "issued", name) or _Issued()

    def _drop_parts(self, name: str) -> None:
        for kind in ("part", "parts"):
            for key in self._store.parts(kind):
                if key[0] == name:
                    self._store.drop(kind, *key)
