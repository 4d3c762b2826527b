"""From an OpenADR server to a verdict, and back. `make interop` runs these with openleadr-vtn."""

import json
import re
import signal

import pytest
from pytest import approx

from flexwatch import Reading
from tests.support.events import RELATIVE, event
from tests.support.pools import Plain, at, everything
from tests.support.processes import end, free_port, get, until
from tests.support.site import Site
from tests.support.vtn import CLIENT, SECRET, StandIn, server


@pytest.fixture
def vtn(tmp_path):
    with server(tmp_path) as made:
        yield made


def program(vtn, units="KW"):
    descriptor = event()["payloadDescriptors"][0] | {"units": units}
    body = {"programName": units, "payloadDescriptors": [descriptor]}
    return vtn.call("POST", "programs", body)["id"]


def bridge(site, vtn, run=False, **changes):
    settings = {"url": vtn.url, "client_id": CLIENT, "client_secret": SECRET, "poll_seconds": 0.2}
    named = {f"openadr_{name}": value for name, value in (settings | changes).items()}
    site.port = free_port()
    return (site.run if run else site.spawn)("bridge", "openadr", metrics_port=site.port, **named)


def payloads(report, kind):
    intervals = report["resources"][0]["intervals"]
    return {
        one["id"]: p["values"][0] for one in intervals for p in one["payloads"] if p["type"] == kind
    }


def test_an_event_is_created_amended_and_verified_and_its_reports_are_on_the_server(
    kafka, vtn, tmp_path
):
    pool = Plain(minutes=60, days=16).change(at(12, 17), at(12, 19), -1.0)
    in_watts = {"programID": program(vtn, "W"), "payloadDescriptors": None}
    asked = event(values=[-20_000] * 4, each="PT1H", **in_watts)
    name = vtn.call("POST", "events", asked)["id"]
    with Site(kafka, tmp_path, interval_minutes=60, price_per_kwh=1, penalty_per_kwh=1) as site:
        running = bridge(site, vtn)
        site.worker()
        site.await_log(f"event {name!r} is new or changed")
        vtn.call("PUT", f"events/{name}", asked | {"duration": "PT2H"})
        until(lambda: len(site.raw("activations")) == 2)
        site.send(everything(pool.feed()))
        final = site.finals(1)[name]
        first = f"{name} revision {final.revision} (final)"
        report = until(lambda: vtn.reports().get(first))
        assert (final.verdict, final.requested_kw, report["eventID"]) == ("delivered", 20, name)
        assert payloads(report, "DELTA_USAGE") == approx({70: -20, 69: -20}, abs=1)
        assert float(site.read("settlements")[-1].amount) == approx(40, abs=1)

        # It loses its memory too, so the server must tell it what it has posted.
        end(running)
        next((tmp_path / "data").glob("openadr-*.sqlite")).unlink()
        site.send([Reading("h00", at(12, 18), 6.0, revision=1)])
        bridge(site, vtn)
        second = until(lambda: vtn.reports().get(f"{name} revision {final.revision + 1} (final)"))
        assert payloads(second, "DELTA_USAGE")[69] > -17
        assert len(vtn.call("GET", "reports")) == len(site.read("verifications"))
        assert site.read("rejected") == []


def test_pages_deletions_and_outages_across_a_restart(site, vtn):
    def published():
        return [json.loads(one) for one in site.raw("activations")]

    own = {"programID": program(vtn)}
    names = [vtn.call("POST", "events", event(**own))["id"] for _ in range(53)]
    running = bridge(site, vtn)
    until(lambda: site.log.count("is published") == 53)
    assert {one["id"] for one in published()} == {*names}
    assert published()[0]["intervalPeriod"]["duration"] == "P0Y0M0DT0H30M0S"
    assert "another bridge runs" in bridge(site, vtn, run=True).stderr
    assert end(running, signal.SIGTERM) == 0

    vtn.call("DELETE", f"events/{names[0]}")
    vtn.call("PUT", f"events/{names[1]}", event(values=[-5], **own))
    bridge(site, vtn)
    site.await_log("was deleted after its end, and is cancelled")
    until(lambda: len(published()) == 55)
    changed, deleted = published()[53:]
    assert (changed["id"], deleted["operation"], deleted["object"]["id"]) == (
        names[1],
        "DELETE",
        names[0],
    )

    vtn.stop()
    until(lambda: site.log.count("cannot be reached") >= 3)
    assert "flexwatch_bridge_connected 0.0" in get(site.port, "/metrics")[1]
    vtn.start()
    vtn.call("PUT", f"events/{names[2]}", event(values=[-7], **own))
    until(lambda: len(published()) == 56)
    first, _, third, *_ = map(float, re.findall(r"tried again in ([\d.]+) s", site.log))
    assert third > 2 * first
    assert not re.search(f"{SECRET}|Bearer|eyJ|Traceback", site.log)


def test_a_wrong_secret_stops_it_by_name(site, vtn):
    result = bridge(site, vtn, run=True, client_secret="wrong-s3cret")
    assert (result.returncode, "refused the login of 'ven-1'" in result.stderr) == (2, True)
    assert "s3cret" not in result.stderr


def test_a_server_that_fails_or_hides_events_cancels_none(site):
    with StandIn() as vtn:
        name = vtn.call("POST", "events", event(programID=program(vtn)))["id"]
        bridge(site, vtn, keep_ended=True)
        site.await_log("is published")
        asked = []
        answers = [(503, f"no {vtn.token}", ("Retry-After", "1")), (200, "<html>"), (200, [])]

        def fault(_, path):
            asked.append(path)
            return answers.pop(0) if answers and path.startswith("/events?") else None

        vtn.fault = fault
        until(lambda: f"/events/{name}" in asked and "events?" in asked[-1])
        assert "tried again in 1.0 s: GET /events gave 503" in site.log
        assert "what is not OpenADR's JSON" in site.log
        assert vtn.token not in site.log
        vtn.call("DELETE", f"events/{name}")
        site.await_log("was deleted after its end, and stands")
        [only] = map(json.loads, site.raw("activations"))
        assert only["intervals"][0]["payloads"][0]["type"] == RELATIVE
