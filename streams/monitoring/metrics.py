"""Prometheus metrics, `/healthz` and `/readyz`."""

import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import get_args

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from schemas.inputs import INPUTS
from schemas.outputs import DetectionKind, RejectionCode, Status, Verdict
from schemas.settings import UnusableError
from streams.monitoring.status import WorkerStatus

# Of a pool's latest interval: the metric, its field, what that is multiplied by, and its help.
_POOL_GAUGES = (
    ("load_watts", "measured_kw", 1000, "Load, with silent meters estimated."),
    ("baseline_watts", "baseline_kw", 1000, "Baseline, or the expected load between activations."),
    ("band_low_watts", "low_kw", 1000, "Lower edge of the baseline's 95% band."),
    ("band_high_watts", "high_kw", 1000, "Upper edge of the baseline's 95% band."),
    ("delivered_watts", "delivered_kw", 1000, "Change in the requested direction, in a window."),
    ("promised_watts", "promised_kw", 1000, "Change that was promised, during a response."),
    ("limit_watts", "limit_kw", 1000, "Capacity limit, during a response."),
    ("rebound_limit_watts", "rebound_limit_kw", 1000, "Most rebound allowed, during a rebound."),
    ("coverage_ratio", "coverage", 1, "Share of households that were measured."),
    ("households", "households", 1, "Members of the pool."),
)
_LATENCY_BUCKETS = (0.1, 0.25, 0.5, 1, 2.5, 5, 15, 60, 300)


class Metrics(Collector):
    """Built at each scrape from the pools that the worker then holds, so lost ones drop out."""

    def __init__(self, status: WorkerStatus) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        yield from self._pools()
        yield from self._activations()
        yield from self._pipeline()

    def _pools(self) -> Iterator[Metric]:
        status = self._status
        latest = [one for pool in status.pools() if (one := pool.timeline.latest) is not None]

        def family(name: str, text: str, values: list[float | None]) -> Metric:
            gauge = GaugeMetricFamily(f"flexwatch_pool_{name}", text, labels=["pool"])
            for interval, value in zip(latest, values, strict=True):
                if value is not None:
                    gauge.add_metric([interval.pool], value)
            return gauge

        for name, field, factor, text in _POOL_GAUGES:
            values = (getattr(one, field) for one in latest)
            yield family(name, text, [None if one is None else one * factor for one in values])
        ages = [status.event_time() - one.start.timestamp() - 60 * one.minutes for one in latest]
        yield family("data_age_seconds", "Time since the latest closed interval ended.", [*ages])
        faults = [status.fault_at.get(one.pool) for one in latest]
        yield family("last_fault_timestamp_seconds", "When a data fault was last raised.", faults)
        text = "1 while an unforeseen error holds the pool back."
        held = GaugeMetricFamily("flexwatch_pool_held", text, labels=["pool"])
        for pool in sorted(status.held()):
            held.add_metric([pool], 1)
        yield held

    def _activations(self) -> Iterator[Metric]:
        now = self._status.event_time()
        text = "How long the pool's longest-awaited result has been due."
        overdue = GaugeMetricFamily("flexwatch_pool_overdue_seconds", text, labels=["pool"])
        text = "Activations that name this pool, which has no members."
        unknown = GaugeMetricFamily("flexwatch_unknown_pool_activations", text, labels=["pool"])
        for pool in self._status.pools():
            states = list(pool.states.open.values())
            if strays := sum(one.waiting_for == "unknown_pool" for one in states):
                unknown.add_metric([pool.facts.pool], strays)
            elif dues := [one.due.timestamp() for one in states if one.due]:
                overdue.add_metric([pool.facts.pool], max(now - min(dues), 0.0))
        yield overdue
        yield unknown

    def _pipeline(self) -> Iterator[Metric]:
        status = self._status
        for name, text, label, keys, counts in (
            ("messages", "Input messages read.", "topic", list(INPUTS), status.messages),
            (
                "rejections",
                "Input rejected.",
                "reason",
                get_args(RejectionCode),
                status.rejections,
            ),
            (
                "detections",
                "Detections emitted.",
                "kind",
                get_args(DetectionKind),
                status.detections,
            ),
        ):
            counter = CounterMetricFamily(f"flexwatch_{name}", text, labels=[label])
            for key in keys:
                counter.add_metric([key], counts[key])
            yield counter
        labels = ["verdict", "status"]
        issued = CounterMetricFamily("flexwatch_verifications", "Revisions issued.", labels=labels)
        for state in get_args(Status):
            for verdict in ["none"] if state == "cancelled" else get_args(Verdict):
                issued.add_metric([verdict, state], status.verifications[verdict, state])
        yield issued
        yield GaugeMetricFamily("flexwatch_lag_messages", "Input waiting in Kafka.", status.backlog)
        text = "Age of the oldest input that a partition of the stage may not have seen."
        lag = GaugeMetricFamily("flexwatch_lag_seconds", text, labels=["stage"])
        watermarks = sorted(dict(status.watermarks).items(), key=lambda item: -item[1])
        for stage, oldest in {stage: stamp for (stage, _), stamp in watermarks}.items():
            lag.add_metric([stage], max(time.time() - oldest, 0.0))
        yield lag
        ready = status.not_ready() is None
        yield GaugeMetricFamily("flexwatch_ready", "1 if /readyz succeeds.", ready)


@contextmanager
def serving_metrics(status: WorkerStatus, host: str, port: int) -> Iterator[None]:
    registry = CollectorRegistry()
    registry.register(Metrics(status))
    ProcessCollector(registry=registry)
    text = "From reading an input to having published what follows from it."
    latency = Histogram(
        "flexwatch_latency_seconds", text, buckets=_LATENCY_BUCKETS, registry=registry
    )
    status.latency = latency.observe
    checks: dict[str, Callable[[], str | None]] = {
        "/healthz": status.not_healthy,
        "/readyz": status.not_ready,
    }

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            if (path := self.path.partition("?")[0]) == "/metrics":
                code = 200
                body = generate_latest(registry)
            elif path in checks:
                problem = checks[path]()
                code = 503 if problem else 200
                body = f"{problem or 'ok'}\n".encode()
            else:
                code, body = 404, b"see /metrics, /healthz or /readyz\n"
            self.send_response(code)
            self.send_header("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_: object) -> None:
            """A line for every scrape would bury the rest of the log."""

    class Server(ThreadingHTTPServer):
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET

    try:
        server = Server((host, port), Handler)
    except OSError as error:
        raise UnusableError(f"cannot serve metrics on {host}:{port}: {error.strerror}") from None
    threading.Thread(target=server.serve_forever, daemon=True).start()
    try:
        yield
    finally:
        server.shutdown()
        server.server_close()
