"""Other stream processors, adding up the same readings by pool and interval."""

import json
import secrets
import shutil
import subprocess
import sys
import venv
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from benchmarks.figures import say
from benchmarks.fleet import Fleet
from benchmarks.processes import ROOT
from streams.kafka.client import TopicKeyValue

_HERE = Path(__file__).parent
_QUIX = "quixstreams==3.28.1"

Command = list[str | Path]


def _python() -> Command:
    return [sys.executable, "-I", _HERE / "in_python.py"]


def _quix() -> Command:
    folder = ROOT / ".venv" / "quix"
    if not (folder / "installed").exists():
        say(f"Installing {_QUIX} in an environment of its own")
        venv.create(folder, with_pip=True)
        subprocess.run([folder / "bin/pip", "install", "-q", _QUIX], check=True, stdout=sys.stderr)
        (folder / "installed").touch()
    return [folder / "bin/python", *_python()[1:]]


def _java() -> Command:
    if shutil.which("javac") is None:
        sys.exit("the Kafka Streams rival needs a JDK, 17 or later: javac is missing")
    classpath = _HERE / "target" / "classpath"
    resolve = ["dependency:build-classpath", f"-Dmdep.outputFile={classpath}"]
    subprocess.run(
        ["mvn", "-B", "-q", "-Djansi.noreset=true", *resolve],
        cwd=_HERE,
        check=True,
        stdout=sys.stderr,
    )
    return ["java", "-cp", classpath.read_text(), _HERE / "PoolSums.java"]


@dataclass(frozen=True)
class Rival:
    """It takes `warm_up` readings before the clock starts, and then the `timed` ones.

    Input that is `keyed` by pool spares it the shuffle that flexwatch does.
    """

    command: Callable[[], Command]
    warm_up: int
    timed: int
    keyed: bool = True


RIVALS = {
    # It runs at half its speed until the JIT compiler is done, and gains nothing after 2 million.
    "kafka_streams": Rival(_java, 2_000_000, 2_000_000, keyed=False),
    "kafka_streams_keyed": Rival(_java, 2_000_000, 2_500_000),
    "faust_per_event": Rival(_python, 4_000, 20_000),
    "quix": Rival(_quix, 100_000, 500_000),
    "ceiling": Rival(_python, 500_000, 2_500_000),
}


class Rivals:
    """Each with its input in a topic of its own."""

    def __init__(self, address: str, folder: Path, households: int, pools: int) -> None:
        self._commands = {name: rival.command() for name, rival in RIVALS.items()}
        self._inputs: dict[str, tuple[Fleet, int]] = {}
        for name, rival in RIVALS.items():
            count = rival.warm_up + rival.timed
            fleet = Fleet(address, folder, min(households, count), pools)
            steps = range(count // fleet.households)
            batches = fleet.by_interval(steps)
            fleet.send((_by_pool(one, pools) for one in batches) if rival.keyed else batches)
            self._inputs[name] = fleet, sum(int(fleet.wh(step).sum()) for step in steps)

    def rate(self, name: str) -> float:
        """Each run reads its topic from the start, with no state."""
        fleet, wh = self._inputs[name]
        rival, group = RIVALS[name], f"{name}-{secrets.token_hex(3)}"
        places = [group, fleet.address, fleet.prefix + "readings", fleet.folder / group]
        command = [*self._commands[name], *places, rival.warm_up, rival.timed]
        done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=240)
        if done.returncode:
            sys.exit(done.stderr)
        result = json.loads(done.stdout.splitlines()[-1])
        if name != "ceiling" and result["wh"] != wh:
            sys.exit(f"{name} summed {result['wh']} Wh, not {wh}")
        return float(result["rate"])


def _by_pool(batch: list[TopicKeyValue], pools: int) -> list[TopicKeyValue]:
    return [(topic, b"%d" % (n % pools), value) for n, (topic, _, value) in enumerate(batch)]
