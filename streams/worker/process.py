"""The life of a worker process: start, run until told to stop or something fails, and stop."""

import asyncio
import ctypes
import gc
import logging
import platform
import signal
import sys
from contextlib import ExitStack, suppress
from itertools import count
from pathlib import Path
from typing import Any

import pyarrow
from aiokafka.errors import KafkaError

from operators.detection.expected import ExpectedLoad
from schemas.codec import StoredFormError
from schemas.settings import Settings, UnusableError
from streams.kafka import topics
from streams.kafka.folder import own_folder
from streams.monitoring.metrics import serving_metrics
from streams.monitoring.settings import UnmatchedPools
from streams.monitoring.status import WorkerStatus
from streams.worker.agents import Agents
from streams.worker.intake import run_intake
from streams.worker.priority import Foreground
from streams.worker.producer import Producer
from streams.worker.watchdog import causes, watch

log = logging.getLogger(__name__)

_STOP_SECONDS = 20
# Memory that is given back has to be faulted in again, so not more often, nor in a backlog.
_TRIM_SECONDS = 5
# By their numbers in glibc's malloc.h. Its defaults leave 200 MB of holes at 100,000 homes.
_MALLOC_OPTIONS = {
    -8: 1,  # M_ARENA_MAX: one heap, so that each thread can use what another has freed
    -3: 9 * 2**19,  # M_MMAP_THRESHOLD: what is larger than a fetch goes back once it is freed
    -1: 2**25,  # M_TRIM_THRESHOLD: room that is kept for the next batch
}


def run(settings: Settings) -> None:
    """Run until SIGTERM or SIGINT. An error that is no one pool's stops it, and loses nothing."""
    layout = topics.prepare(settings)
    status = WorkerStatus()
    # Importing river takes seconds, which would otherwise hold up the first interval.
    ExpectedLoad(24)
    _tune_runtime()
    with own_folder(settings, layout.identity) as folder, ExitStack() as stack:
        if settings.metrics_port is not None:
            stack.enter_context(
                serving_metrics(status, settings.metrics_host, settings.metrics_port)
            )
        try:
            asyncio.run(_serve(settings, folder, status))
        except KafkaError as error:
            failure = f"Kafka at {settings.kafka.broker} failed: {error}"
            raise UnusableError("; ".join([failure, *causes(settings)])) from None
        except StoredFormError as error:
            raise UnusableError(f"cannot open the stored state: {error}") from None


def _tune_runtime() -> None:
    # A batch is tens of thousands of short-lived objects, and none of them is in a cycle.
    gc.freeze()
    gc.set_threshold(200_000, 20, 20)
    # Every hop between the event loop and a stage's thread can wait this long.
    sys.setswitchinterval(0.001)
    if platform.libc_ver()[0] == "glibc":
        for option, value in _MALLOC_OPTIONS.items():
            ctypes.CDLL(None).mallopt(option, value)


def _give_back_memory() -> None:
    """What is free within the heaps, so that a peak does not stay, nor add to the next."""
    pyarrow.default_memory_pool().release_unused()
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(_MALLOC_OPTIONS[-1])


async def _serve(settings: Settings, folder: Path, status: WorkerStatus) -> None:
    stopping = asyncio.Event()
    failures = list[BaseException]()

    def fail(error: BaseException) -> None:
        failures.append(error)
        stopping.set()

    def ended(task: asyncio.Task[None]) -> None:
        if not task.cancelled() and (error := task.exception()) is not None:
            fail(error)

    asyncio.get_running_loop().set_exception_handler(_unless_kafkas)
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stopping.set)
    producer = Producer(settings.kafka, status.emitted)
    await producer.client.start()
    foreground = Foreground()
    agents = Agents(settings, folder, producer, status, foreground, fail)
    intake = asyncio.create_task(run_intake(settings, producer, status, foreground, stopping))
    faust_app = asyncio.create_task(_run_agents(agents))
    watchdog = asyncio.create_task(watch(settings, status))
    housekeeping = asyncio.create_task(_keep_house(settings, status))
    for task in (intake, faust_app, watchdog, housekeeping):
        task.add_done_callback(ended)
    log.info("worker started on %s, with its tables in %s", settings.kafka.broker, folder)

    await stopping.wait()
    faust_app.cancel()
    watchdog.cancel()
    housekeeping.cancel()
    # With the broker away nothing can be finished, and nothing needs to be.
    with suppress(TimeoutError):
        async with asyncio.timeout(_STOP_SECONDS):
            await asyncio.wait([intake])
            await agents.stop()
            await producer.client.stop()
    status.journal.sum_rejections(now=True)
    if failures:
        raise failures[0]
    log.info("worker stopped")


async def _keep_house(settings: Settings, status: WorkerStatus) -> None:
    unmatched = UnmatchedPools(settings, status)
    for second in count(1):
        await asyncio.sleep(1)
        if second % _TRIM_SECONDS == 0 and not status.backlog:
            await asyncio.to_thread(_give_back_memory)
        status.journal.sum_rejections()
        unmatched.check()


def _unless_kafkas(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """A fenced producer fails all its futures, and the one that was awaited has told of it."""
    if not isinstance(context.get("exception"), KafkaError):
        loop.default_exception_handler(context)


async def _run_agents(agents: Agents) -> None:
    await agents.app.start()
    while not agents.app.crashed:
        await asyncio.sleep(0.5)
    raise agents.app.crash_reason or RuntimeError("Faust stopped")
