"""Hand the device stage what a partition of pools kept for it up to format 2."""

from operators.core.routing import Outgoing, Routed, State
from operators.core.store import COMMON, SEPARATOR
from schemas.internal import Handover

_MOVED = ("device", "device-day", "device-days", "device-waiting", "unscheduled", "prices")
_MESSAGE_BYTES = 500_000
_MESSAGES_A_ROUND = 16


class DeviceHandover:
    """Each key is deleted in the transaction that sends it. Every start sends the last message."""

    def __init__(self, number: int, state: State) -> None:
        self._number = number
        self._state = state
        keys = {key: key.split(SEPARATOR)[:2] for key in state}
        self.staying = [key for key, (_, kind) in keys.items() if kind not in _MOVED]
        self._moving = set(keys) - set(self.staying)
        # The weather is copied, since both stages need it.
        weather = [key for key in self.staying if keys[key] == [COMMON, "weather"]]
        self._left = [*sorted(self._moving), *weather] if self._moving else []
        self.busy = True

    def flush(self) -> list[Outgoing]:
        outgoing: list[Outgoing] = []
        while self.busy and len(outgoing) < _MESSAGES_A_ROUND:
            entries = self._next_entries()
            self.busy = bool(self._left)
            outgoing.append(Routed("devices", self._number, Handover(entries, last=not self.busy)))
        return outgoing

    def _next_entries(self) -> dict[str, bytes]:
        entries: dict[str, bytes] = {}
        size = 0
        while self._left:
            value = self._state.get(key := self._left[-1])
            size += len(key) + len(value or b"")
            if entries and size > _MESSAGE_BYTES:
                break
            if value is not None:
                entries[key] = value
            if self._left.pop() in self._moving:
                del self._state[key]
        return entries
