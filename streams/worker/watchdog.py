"""Kafka's clients retry in silence, so a worker that is stuck looks for the cause and logs it."""

import asyncio
import logging
import time

from schemas.settings import Settings, UnusableError
from streams.kafka.checks import problems
from streams.monitoring.status import WorkerStatus

log = logging.getLogger(__name__)

# Longer than a round, or than Kafka takes to replace a leader.
_PATIENCE_SECONDS = 10
_REPEAT_SECONDS = 60


async def watch(settings: Settings, status: WorkerStatus) -> None:
    moved_at = time.monotonic()
    stuck = False
    while True:
        await asyncio.sleep(1)
        if (reason := status.not_ready(_PATIENCE_SECONDS)) is None:
            if stuck:
                log.info("the worker is making progress again")
            moved_at, stuck = time.monotonic(), False
        elif time.monotonic() - moved_at > (_REPEAT_SECONDS if stuck else _PATIENCE_SECONDS):
            found = await asyncio.to_thread(causes, settings)
            log.log(logging.ERROR if found else logging.WARNING, "%s", "; ".join([reason, *found]))
            moved_at, stuck = time.monotonic(), True


def causes(settings: Settings) -> list[str]:
    """What is wrong with Kafka at present."""
    try:
        return [problem.text for problem in problems(settings) if problem.kind != "advice"]
    except UnusableError as error:
        return [str(error)]
