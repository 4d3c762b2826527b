"""The life of a worker process: start, run until told to stop or something fails, and stop."""

import asyncio
import fcntl
import gc
import logging
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from aiokafka.errors import KafkaError

from operators.detection.expected import ExpectedLoad
from schemas.codec import StoredFormError
from schemas.settings import Settings, UnusableError
from streams.kafka import topics
from streams.kafka.agents import Agents
from streams.kafka.intake import IntakeService
from streams.kafka.producer import Producer
from streams.monitoring.metrics import serving
from streams.monitoring.status import WorkerStatus

log = logging.getLogger(__name__)

_STOP_SECONDS = 20
_MOST_WORKERS_A_FOLDER = 64


def run(settings: Settings) -> None:
    """Run until SIGTERM or SIGINT. Any error stops the worker; no input is lost by that."""
    layout = topics.prepare(settings)
    status = WorkerStatus()
    # Importing river takes seconds, which would otherwise hold up the first interval.
    ExpectedLoad(24)
    # A batch is tens of thousands of short-lived objects, and none of them is in a cycle.
    gc.freeze()
    gc.set_threshold(200_000, 20, 20)
    # Every hop between the event loop and a stage's thread can wait this long.
    sys.setswitchinterval(0.001)
    with _own_folder(Path(settings.data_dir, layout.identity)) as folder, ExitStack() as stack:
        if settings.metrics_port is not None:
            stack.enter_context(serving(status, settings.metrics_host, settings.metrics_port))
        try:
            asyncio.run(_serve(settings, folder, status))
        except KafkaError as error:
            raise UnusableError(f"Kafka at {settings.kafka.broker} failed: {error}") from None
        except StoredFormError as error:
            raise UnusableError(f"cannot open the stored state: {error}") from None


async def _serve(settings: Settings, folder: Path, status: WorkerStatus) -> None:
    stopping = asyncio.Event()
    failures = list[BaseException]()

    def fail(error: BaseException) -> None:
        failures.append(error)
        stopping.set()

    def ended(task: asyncio.Task[None]) -> None:
        if not task.cancelled() and (error := task.exception()) is not None:
            fail(error)

    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stopping.set)
    producer = Producer(settings.kafka, status.emitted)
    await producer.client.start()
    agents = Agents(settings, folder, producer, status, fail)
    intake = asyncio.create_task(IntakeService(settings, producer, status).run(stopping))
    faust_app = asyncio.create_task(_run_agents(agents))
    for task in (intake, faust_app):
        task.add_done_callback(ended)
    log.info("worker started on %s, with its tables in %s", settings.kafka.broker, folder)

    await stopping.wait()
    faust_app.cancel()
    # With the broker away nothing can be finished, and nothing needs to be.
    with suppress(TimeoutError):
        async with asyncio.timeout(_STOP_SECONDS):
            await asyncio.wait([intake])
            await agents.stop()
            await producer.client.stop()
    if failures:
        raise failures[0]
    log.info("worker stopped")


async def _run_agents(agents: Agents) -> None:
    await agents.app.start()
    while not agents.app.crashed:
        await asyncio.sleep(0.5)
    raise agents.app.crash_reason or RuntimeError("Faust stopped")


@contextmanager
def _own_folder(parent: Path) -> Iterator[Path]:
    """The first numbered folder that no other worker holds, so that several can share one."""
    for number in range(_MOST_WORKERS_A_FOLDER):
        folder = parent / str(number)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            lock = (folder / "lock").open("w")
        except OSError as error:
            raise UnusableError(f"cannot use the data folder {parent.parent}: {error}") from None
        with lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                continue
            yield folder
            return
    raise UnusableError(f"{parent.parent} is in use by {_MOST_WORKERS_A_FOLDER} workers already")
