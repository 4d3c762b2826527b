"""Tell the log when a pool is held back, and when it is let go."""

import logging
from collections.abc import Mapping

from operators.core.holds import Hold

log = logging.getLogger(__name__)


class HoldLog:
    """For one partition of a stage. A try that fails in the same way again is not logged."""

    def __init__(self) -> None:
        self._causes: dict[str, str] = {}

    def update(self, held: Mapping[str, Hold]) -> None:
        for pool in self._causes.keys() - held.keys():
            log.info("pool %r is no longer held back", pool)
        for pool, hold in held.items():
            if self._causes.get(pool) != str(hold):
                log.error("pool %r is held back by %s", pool, hold, exc_info=hold.error)
        self._causes = {pool: str(hold) for pool, hold in held.items()}
