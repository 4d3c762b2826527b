"""A broker, and the processes that a benchmark starts and measures."""

import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


@contextmanager
def running(
    command: list[Any], env: dict[str, str], log: Path, folder: Path = ROOT
) -> Iterator[subprocess.Popen[bytes]]:
    with log.open("ab") as output:
        process = subprocess.Popen(
            command, env=os.environ | env, stdout=output, stderr=output, cwd=folder
        )
    try:
        yield process
    finally:
        process.kill()
        process.wait()


@contextmanager
def broker() -> Iterator[tuple[str, Path]]:
    """Apache Kafka's address, and a scratch folder."""
    with tempfile.TemporaryDirectory(prefix="flexwatch-bench-") as name:
        port = free_port()
        folder = Path(name)
        command = [ROOT / "deploy/kafka/run.sh", str(port), folder / "kafka"]
        with running(
            command, {"CONTROLLER_PORT": str(free_port())}, folder / "kafka.log"
        ) as process:
            while socket.socket().connect_ex(("127.0.0.1", port)):
                if process.poll() is not None:
                    sys.exit((folder / "kafka.log").read_text())
                time.sleep(0.2)
            yield f"127.0.0.1:{port}", folder


@dataclass(frozen=True)
class Worker:
    process: subprocess.Popen[bytes]
    port: int
    folder: Path

    def await_ready(self) -> None:
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        while self.process.poll() is None:
            try:
                opener.open(f"http://127.0.0.1:{self.port}/readyz").close()
            except OSError:
                time.sleep(0.1)
            else:
                return
        sys.exit("the worker stopped")

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Let input pile up, so that the sender does not compete for the two cores."""
        self.process.send_signal(signal.SIGSTOP)
        yield
        self.process.send_signal(signal.SIGCONT)

    def memory_mb(self, peak: bool = True) -> float:
        return memory_mb(self.process.pid, peak)

    def processor_seconds(self) -> float:
        fields = Path(f"/proc/{self.process.pid}/stat").read_text().rpartition(") ")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def disk_bytes(self) -> int:
        return sum(path.stat().st_size for path in self.folder.rglob("*") if path.is_file())


def memory_mb(pid: int, peak: bool = True) -> float:
    status = Path(f"/proc/{pid}/status").read_text()
    return round(int(status.split("VmHWM:" if peak else "VmRSS:")[1].split()[0]) / 1024)
