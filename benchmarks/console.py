"""The console on Kafka, with 1,000 pools and 50,000 activations: each page and route's time."""

import sys
import time
import urllib.request
from collections.abc import Iterator
from datetime import timedelta
from statistics import median
from typing import Any

import msgspec
from msgspec.structs import replace

from benchmarks.figures import report
from benchmarks.processes import broker, free_port, memory_mb, running
from flexwatch import ActivationState, Pipeline, PoolStatus, Replay, Scenario, Settings, simulate
from schemas.topics import KEYS, TOPIC_OF
from streams.kafka import client, topics

POOLS, EACH = 1000, 50
# Every activation has so many shares, but for one that has those of a very large pool.
SHARES, MOST_SHARES = 20, 100_000
RUNS = 7
PATHS = (
    "/",
    "/pools",
    "/pools?q=pool-9&troubled=true&offset=10",
    "/activations",
    "/activations?offset=49950",
    "/activations?q=no-such-thing",
    "/activations?state=final&verdict=delivered&from=2025-02-01&offset=30000",
    "/activations?troubled=true",
    "/activation?id=a-500-49",
    "/activation?id=a-0-0&offset=99950",
    "/api/pools?limit=500",
    "/api/activations?limit=500&offset=25000",
    "/api/activations?pool=pool-999",
    "/api/activations/a-0-0?limit=500&offset=50000",
    "/openapi.json",
)


def records() -> Iterator[list[Any]]:
    """Copies of one real result. Each pool's last activation is running."""
    feed = simulate(Scenario(homes=SHARES))
    pipeline = Pipeline(replace(feed.settings, price_per_kwh=0.4))
    statuses: list[Any] = []
    pipeline.on_status = statuses.append
    pipeline.send([*feed.opening(), *(one for _, batch in feed.arrivals() for one in batch)])
    run = Replay.of(pipeline.settings, pipeline.finish())
    result, paid, share = run.verifications[0], run.settlements[0], run.shares[0]
    final = next(one for one in statuses if getattr(one, "state", None) == "final")
    status = next(one for one in statuses[::-1] if isinstance(one, PoolStatus))
    live: ActivationState = replace(
        final, state="running", waiting_for="readings", due=result.end, revision=0
    )
    for pool in range(POOLS):
        batch: list[Any] = [replace(status, pool=f"pool-{pool}", silent_meters=pool % 2)]
        for number in range(EACH):
            names = {"activation": f"a-{pool}-{number}", "pool": f"pool-{pool}"}
            start = result.start + timedelta(days=number)
            times = {"start": start, "end": start + timedelta(hours=1)}
            if number == EACH - 1:
                figures = {"delivered_kw": pool / 50, "promised_kw": 20.0}
                batch.append(replace(live, intervals=result.intervals, **figures, **names, **times))
                continue
            batch += [replace(one, **names, **times) for one in (final, result)]
            batch.append(replace(paid, **names))
            homes = range(SHARES if pool or number else MOST_SHARES)
            batch += (replace(share, household=f"home-{pool}-{n}", **names) for n in homes)
        yield sorted(batch, key=lambda one: TOPIC_OF[type(one)])


def fetch(port: int, path: str) -> tuple[float, bytes]:
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    began = time.perf_counter()
    with opener.open(f"http://127.0.0.1:{port}{path}") as response:
        body: bytes = response.read()
    return 1000 * (time.perf_counter() - began), body


def wait_until_read(port: int, unread: bytes) -> None:
    while True:
        time.sleep(1)
        try:
            if unread not in fetch(port, "/pools?limit=1")[1]:
                return
        except OSError:
            continue


def main() -> None:
    with broker() as (address, folder):
        settings = msgspec.convert({"kafka": {"broker": address}}, Settings)
        topics.create_public(settings)

        def encoded(record: Any) -> client.TopicKeyValue:
            topic = TOPIC_OF[type(record)]
            key = getattr(record, KEYS[topic]).encode()
            return settings.kafka.topic_prefix + topic, key, msgspec.json.encode(record)

        client.write(settings.kafka, (list(map(encoded, batch)) for batch in records()))
        port = free_port()
        command = [
            sys.executable,
            "-m",
            "flexwatch",
            "serve",
            "--broker",
            address,
            f"--port={port}",
        ]
        began = time.time()
        figures: dict[str, Any] = {}
        with running(command, {}, folder / "console.log") as process:
            for name, unread in (("results_s", b"verifications,"), ("shares_s", b"still being")):
                wait_until_read(port, unread)
                figures[name] = round(time.time() - began)
            counted = msgspec.json.decode(fetch(port, "/api/activations")[1])["total"]
            if counted != POOLS * EACH:
                sys.exit(f"the console has {counted} activations")
            times = {path: [fetch(port, path)[0] for _ in range(RUNS)] for path in PATHS}
            figures["rss_mb"] = memory_mb(process.pid)
    figures["median_ms"] = {path: round(median(own)) for path, own in times.items()}
    figures["slowest_ms"] = round(max(map(max, times.values())))
    report(figures)


if __name__ == "__main__":
    main()
