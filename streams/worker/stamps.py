"""Keep stamps that a wrong wall clock has made from holding a stage up once the clock is right."""

import logging

from msgspec.structs import replace

from schemas.internal import Message, Watermark

log = logging.getLogger(__name__)

# A smaller step back is waited out.
_STEP_SECONDS = 2.0
# Clocks that are kept in time differ by far less.
_SKEW_SECONDS = 10.0


class StampFilter:
    """No stamp that lies ahead of this worker's clock reaches the stage. `now` is that clock."""

    def __init__(self, now: float) -> None:
        # Earlier watermarks cannot vouch for what the stage had taken before it was built.
        self.born = self._latest = now
        self._early: dict[str, Watermark] = {}
        self._warned = False

    def stepped_back(self, now: float) -> bool:
        """If so, the stage holds stamps that are still to come, and must be built again."""
        self._latest = max(self._latest, now)
        return now < self._latest - _STEP_SECONDS

    def passed(self, message: Message, now: float) -> list[Message]:
        """What the stage gets for this message."""
        self._latest = max(self._latest, now)
        if isinstance(message, Watermark):
            return list(self._watermarks(message, now))
        # Its input was read by now at the latest.
        return [replace(message, stamp=now) if getattr(message, "stamp", now) > now else message]

    def _watermarks(self, new: Watermark, now: float) -> list[Watermark]:
        """One that is early waits for its time, unless its source goes back on it."""
        due = []
        for source in new.sources:
            waiting = self._early.get(source)
            if waiting is not None and not now < waiting.stamp <= new.stamp:
                del self._early[source]
                if waiting.stamp <= now:
                    due.append(waiting)
            if new.stamp > now:
                self._early.setdefault(source, replace(new, sources=[source]))
        if new.stamp > now + _SKEW_SECONDS and not self._warned:
            self._warned = True
            log.warning(
                "results wait: input is stamped %.0f s ahead of this clock", new.stamp - now
            )
        return [*due, new] if self.born <= new.stamp <= now else due
