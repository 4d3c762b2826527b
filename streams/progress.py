"""What the parts of a worker report about their work."""

import time
from collections import Counter

from operators.routing import StageName


class Progress:
    def __init__(self) -> None:
        self.messages: Counter[str] = Counter()
        self.backlog = 0
        self.intake_at: float | None = None
        self.flushed_at: dict[tuple[StageName, int], float] = {}

    def read(self, kind: str, count: int) -> None:
        self.messages[kind] += count

    def intake_moved(self, backlog: int) -> None:
        self.backlog, self.intake_at = backlog, time.monotonic()

    def flushed(self, stage: StageName, partition: int) -> None:
        self.flushed_at[stage, partition] = time.monotonic()
