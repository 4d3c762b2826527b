"""Have the devices' work give way to all that leads to a verdict.

Threads share one interpreter. One that computes without a pause makes the others wait for it at
each call to Kafka or numpy, and a verdict then takes ten times as long.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

# Each short step of the devices waits so long at most, so that they never stand still.
MOST_WAIT_SECONDS = 0.25


class Foreground:
    """Counts the urgent work that is under way, in any thread."""

    def __init__(self) -> None:
        self._count = 0
        self._changed = threading.Condition()

    @property
    def idle(self) -> bool:
        return not self._count

    @contextmanager
    def working(self) -> Iterator[None]:
        self._add(1)
        try:
            yield
        finally:
            self._add(-1)

    def give_way(self) -> None:
        """Blocks the calling thread."""
        with self._changed:
            self._changed.wait_for(lambda: self.idle, MOST_WAIT_SECONDS)

    def _add(self, step: int) -> None:
        with self._changed:
            self._count += step
            if self.idle:
                self._changed.notify_all()
