"""`flexwatch bridge mqtt`, between mosquitto and Kafka."""

import json
import signal
import subprocess
import sys

import msgspec
import pytest
import yaml
from pytest import approx

from flexwatch import Sample
from tests.support.forms import by_minute, registers, time_of
from tests.support.mosquitto import Mosquitto
from tests.support.pools import Plain, asked, at
from tests.support.processes import PASSWORD, ROOT, end, free_port, get, until

SERVICE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]["bridge"]


@pytest.fixture
def mosquitto(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


def as_sent(sample):
    """The first homes have a Shelly, and the others DSMR-reader."""
    if sample.household < "h02":
        values = {"total_act": 1000 * sample.import_kwh, "total_act_ret": 0}
        content = {"params": {"ts": sample.time.timestamp(), "emdata:0": values}}
        return f"{sample.household}/events/rpc", json.dumps(content)
    content = {f"electricity_{way}_{n}": "0.000" for way in ("delivered", "returned") for n in "12"}
    content["electricity_delivered_2"] = f"{sample.import_kwh:.3f}"
    return f"dsmr/{sample.household}/json", json.dumps(
        content | {"timestamp": sample.time.isoformat()}
    )


def test_a_verdict_comes_of_every_message_though_the_bridge_is_killed(site, kafka, mosquitto):
    pool = Plain(homes=4, days=12, minutes=60).change(at(9, 17), at(9, 18), -1.0)
    samples = [one for name, kw in by_minute(pool) for one in registers(name, kw, 900)]
    messages = list(map(as_sent, sorted(samples, key=time_of)))
    site.values |= mosquitto.login | {"timezone": "UTC", "interval_minutes": 60}
    port = free_port()

    def healthy():
        check = SERVICE["healthcheck"]["test"][-1].replace("9464", str(port))
        return not subprocess.run([sys.executable, "-c", check], capture_output=True).returncode

    def start():
        command = [
            part.replace("/etc/flexwatch", f"{ROOT}/deploy/mqtt") for part in SERVICE["command"]
        ]
        bridge = site.spawn(*command, metrics_port=port)
        until(healthy, what="the subscription")
        return bridge

    def on_kafka():
        made = (msgspec.json.decode(value, type=Sample) for value in site.raw("samples"))
        return {(one.household, one.time) for one in made}

    site.worker(ready=False)
    bridge = start()
    site.send([*pool.members, asked(day=9, kw=4)])
    mosquitto.publish([*messages[:1000], ("dsmr/h02/json", "not json")])
    until(lambda: len(on_kafka()) == 1000)

    # It dies with messages in hand that Kafka has not got, and more come while it is away.
    kafka.process.send_signal(signal.SIGSTOP)
    try:
        mosquitto.publish(messages[1000:2000])
        until(lambda: 'outcome="sample"} 1000.0' not in get(port, "/metrics")[1])
        end(bridge)
    finally:
        kafka.process.send_signal(signal.SIGCONT)
    mosquitto.publish(messages[2000:3000])
    bridge = start()

    mosquitto.stop()
    until(lambda: not healthy(), what="the lost connection")
    mosquitto.start()
    mosquitto.publish(messages[3000:])
    until(lambda: len(on_kafka()) == len(samples), what="every sample")
    until(lambda: site.finals(1)["a"].coverage == 1)
    one = site.finals(1)["a"]
    assert (one.verdict, one.flags) == ("delivered", ())
    assert one.response_kwh.value == approx(4, abs=0.3)
    assert {one.source.topic for one in site.read("rejected")} == {"mqtt:dsmr/h02/json"}
    assert end(bridge, signal.SIGTERM) == 0
    assert PASSWORD not in site.log + repr(site.settings)


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        ({"mqtt_password": "not-the-word"}, "refused the connection: Not authorized"),
        ({"mqtt_tls_ca_file": ""}, "certificate verify failed"),
        ({"mqtt_tls": False, "mqtt_tls_ca_file": ""}, "Check the login and TLS settings"),
        ({"mqtt_broker": f"127.0.0.1:{free_port()}"}, "cannot reach MQTT at"),
    ],
    ids=["login", "certificate", "no TLS", "address"],
)
def test_a_broker_that_cannot_be_used_gives_one_clear_line(site, mosquitto, wrong, cause):
    result = site.run("bridge", "mqtt", "--preset", "shelly-em", **mosquitto.login | wrong)
    [line] = result.stderr.splitlines()
    assert (result.returncode, cause in line, "-word" in line) == (2, True, False)
