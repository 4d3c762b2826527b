"""The verifications that a pool has issued, and when a new result replaces one."""

import msgspec
from msgspec import Struct

from operators.pools.shelf import Shelf
from schemas.outputs import Status, Verification


class _Record(Struct):
    """Once its activation expires only the revision is kept, so that it is never used again."""

    revision: int
    verification: Verification | None
    released: bool


class Records:
    """A verification leaves only after it is stored, so a crash cannot reuse its revision."""

    def __init__(self, shelf: Shelf, materiality_kwh: float) -> None:
        self._shelf, self._materiality_kwh = shelf, materiality_kwh
        self.status: dict[str, Status] = {}
        self._unreleased: list[Verification] = []
        for record in shelf.all(_Record, "issued"):
            if (verification := record.verification) is not None:
                self.status[verification.activation] = verification.status
                if not record.released:
                    self._unreleased.append(verification)

    def offer(self, new: Verification) -> bool:
        """Store a result as the next revision, if it differs enough from the last."""
        held = self._shelf.get(_Record, "issued", new.activation) or _Record(0, None, True)
        if held.verification and not differs(held.verification, new, self._materiality_kwh):
            return False
        new = msgspec.structs.replace(new, revision=held.revision + 1)
        self._shelf.put(_Record(new.revision, new, False), "issued", new.activation)
        self.status[new.activation] = new.status
        self._unreleased.append(new)
        return True

    def release(self) -> list[Verification]:
        released, self._unreleased = self._unreleased, []
        for record in released:
            self._shelf.put(_Record(record.revision, record, True), "issued", record.activation)
        return released

    def expire(self, name: str) -> None:
        if self.status.pop(name, None) and (held := self._shelf.get(_Record, "issued", name)):
            self._shelf.put(_Record(held.revision, None, True), "issued", name)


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
        before, after = getattr(old, name), getattr(new, name)
        if before is None or after is None:
            if before is not after:
                return True
        elif abs(before.value - after.value) > materiality_kwh:
            return True
    return False
