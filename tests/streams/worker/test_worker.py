"""`flexwatch worker` on Apache Kafka."""

import json
import signal
from collections import Counter

import pytest

from flexwatch import Membership, Reading
from streams.kafka.topics import prepare
from tests.support.pools import (
    Plain,
    asked,
    at,
    everything,
    quebec,
    real,
    replayed_folder,
    simulated,
    unnumbered,
)
from tests.support.processes import end, free_port, get, until


def files(folder):
    names = ("readings", "activations", "weather", "members")
    return [part for name in names for part in (f"--{name}", folder / f"{name}.csv")]


def test_a_backlog_gives_the_verifications_of_replay_and_no_early_verdict(site, tmp_path):
    simulated().write(tmp_path)
    assert site.run("publish", *files(tmp_path)).returncode == 0
    worker, expected = site.worker(), replayed_folder(tmp_path, "Europe/Copenhagen")
    assert unnumbered(site.finals(3)) == unnumbered(expected.standing)
    printed = site.run("tail", "verifications", "--until-idle", "0").stdout.splitlines()
    assert [json.loads(line)["status"] for line in printed] == ["final"] * 3
    assert Counter(site.read("detections")) == Counter(expected.detections)
    until(lambda: Counter(site.read("shares")) == Counter(expected.shares), what="the shares")
    assert end(worker, signal.SIGTERM) == 0
    assert "worker stopped" in site.log and "Traceback" not in site.log


def test_the_real_activations_of_quebec_give_the_verifications_of_replay(site):
    folder = real("quebec")
    site.values |= {"timezone": "America/Toronto", "interval_minutes": 60, "settle_seconds": 5}
    site.worker()
    assert site.run("publish", *files(folder)).returncode == 0
    expected = quebec()
    assert unnumbered(site.finals(105)) == unnumbered(expected)


def test_a_response_is_announced_before_its_later_readings_are_sent(site):
    messages = everything(Plain().change(at(12, 17), at(12, 18), -1.0).feed(asked(kw=20)))
    later = [one for one in messages if isinstance(one, Reading) and one.start > at(12, 17)]
    site.worker(timezone="UTC")
    site.send_raw("readings", b"not json")
    site.send(messages[: -len(later)])
    [started] = until(lambda: site.read("detections"), what="a detection")
    assert (started.kind, started.at) == ("response_started", at(12, 17))
    assert not site.read("verifications")
    [rejected] = site.read("rejected")
    assert (rejected.original, rejected.source.offset) == ("not json", 0)

    site.send([one for one in later if one.start < at(12, 20)])
    [provisional] = until(lambda: site.read("verifications"), what="a verification")
    assert (provisional.status, provisional.verdict) == ("provisional", "delivered")


def test_a_pools_series_leave_the_worker_that_loses_it(site):
    def pools(worker):
        lines = get(worker.port, "/metrics")[1].splitlines()
        return {
            line.split('"')[1] for line in lines if line.startswith("flexwatch_pool_load_watts{")
        }

    names = {f"pool{number}" for number in range(8)}
    first = site.worker()
    site.send(
        [Membership(name, name) for name in names] + [Reading(name, at(0), 1.0) for name in names]
    )
    until(lambda: pools(first) == names, what="every pool on the first worker")
    second = site.worker()
    until(lambda: pools(second) and pools(first) == names - pools(second), what="the pools' move")
    assert pools(first)
    assert get(first.port, "/healthz") == (200, "ok\n")


@pytest.mark.parametrize("change", [{"interval_minutes": 30}, {"shards": 3}])
def test_a_worker_refuses_a_layout_that_is_not_that_of_the_stored_state(site, change):
    prepare(site.settings)
    result, [(name, value)] = site.run("worker", **change), change.items()
    assert result.returncode == 2
    assert f"{name} is {value}, but the stored state was written with" in result.stderr


@pytest.mark.parametrize("command", [["worker"], ["tail", "readings"], ["simulate"]])
def test_a_broker_that_cannot_be_reached_gives_one_clear_line(site, command):
    address = f"127.0.0.1:{free_port()}"
    result = site.run(*command, broker=address, connect_seconds=0.5)
    assert result.returncode == 2
    [line] = result.stderr.splitlines()
    assert line.startswith(f"flexwatch: cannot reach Kafka at {address}")
