"""The payloads follow Shelly's API reference, and what DSMR-reader's source writes."""

import json
import re
from datetime import UTC, datetime

import pytest

from flexwatch import Rejection, Sample, UnusableError, load_settings
from streams.bridges.mqtt_samples import SampleMaker
from tests.support.docs import blocks

NOON = datetime(2025, 1, 6, 12, tzinfo=UTC)
TELEGRAM = {
    "id": 7,
    "timestamp": "2025-01-06T13:00:00+01:00",
    "electricity_delivered_1": "100.250",
    "electricity_returned_1": "0.000",
    "electricity_delivered_2": "200.500",
    "electricity_returned_2": "3.125",
    "extra_device_delivered": None,
}


def maker(*sources, **settings):
    return SampleMaker(load_settings(mqtt={"sources": sources, **settings}).mqtt)


def made(one, topic, content, received=NOON):
    payload = content if isinstance(content, bytes) else json.dumps(content).encode()
    return one.made_of(topic, payload, received)


def notification(component, **values):
    params = {"ts": NOON.timestamp() + 0.25, component: {"id": 0, **values}}
    return {"src": "shelly-1", "dst": "shelly-1/events", "method": "NotifyStatus", "params": params}


@pytest.mark.parametrize(
    "content",
    [
        notification("emdata:0", a_total_act_energy=5.0, total_act=2500.5, total_act_ret=40),
        notification("em1data:0", total_act_energy=2500.5, total_act_ret_energy=40),
    ],
)
def test_a_shellys_watt_hours_become_a_sample_of_its_household(content):
    one = maker({"preset": "shelly-3em"}, {"preset": "shelly-em"}, households={"shelly-1": "h"})
    time = NOON.replace(microsecond=250_000)
    assert made(one, "shelly-1/events/rpc", content) == Sample("h", time, 2.5005, 0.04)


def test_a_shelly_may_leave_out_what_has_not_changed_and_tell_of_other_things():
    one, topic = maker({"preset": "shelly-3em"}), "h/events/rpc"
    assert made(one, topic, notification("switch:0", output=True)) is None
    assert made(one, topic, {"method": "NotifyEvent", "params": {"events": []}}) is None
    assert made(one, topic, notification("emdata:0", total_act_ret=1000)) is None
    assert made(one, topic, notification("emdata:0", total_act=3000)).export_kwh == 1
    assert made(one, topic, notification("emdata:0", total_act_ret=2000)).import_kwh == 3


def test_dsmr_readers_tariffs_are_added():
    sample = Sample("h", NOON, 300.75, 3.125)
    assert made(maker({"preset": "dsmr-reader"}), "dsmr/h/json", TELEGRAM) == sample
    alone = maker({"preset": "dsmr-reader", "topic": "dsmr/json", "household": "h"})
    assert made(alone, "dsmr/json", TELEGRAM) == sample


def test_a_bare_number_has_the_time_of_its_arrival_unless_it_was_retained():
    one = maker({"topic": "+/{household}/#", "kw": [""], "factor": 0.001})
    assert made(one, "homes/h/power/now", b"-1500") == Sample("h", NOON, kw=-1.5)
    assert made(one, "homes/h/power/now", b"-1500", received=None) is None


def test_the_settings_in_the_docs_map_a_message(tmp_path):
    (tmp_path / "bridge.toml").write_text(blocks("docs/meters.md", "toml")[0])
    one = SampleMaker(load_settings(tmp_path / "bridge.toml").mqtt)
    content = {"meter": 17, "at": 1000 * NOON.timestamp(), "phases": [{"w": 100}, {"w": 250}]}
    assert made(one, "site/a/power", content) == Sample("17", NOON, kw=0.35)


@pytest.mark.parametrize(
    ("content", "code", "cause"),
    [
        (b"{", "unreadable", "truncated"),
        (b"[" * 100_000, "unreadable", "recursion"),
        (b" " * 1_000_000, "too_large", "1000000 bytes"),
        (TELEGRAM | {"electricity_delivered_2": None}, "invalid", "_delivered_2` is missing"),
        (TELEGRAM | {"electricity_returned_1": "n/a"}, "invalid", "_returned_1` is no number"),
        (TELEGRAM | {"electricity_returned_1": "nan"}, "invalid", "export_kwh"),
        (TELEGRAM | {"timestamp": "2025-01-06T13:00:00"}, "invalid", "timezone"),
        (TELEGRAM | {"timestamp": 1e300}, "invalid", "time"),
        (TELEGRAM | {"timestamp": [1]}, "invalid", "`timestamp` is missing"),
        ([], "invalid", "is missing"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_message_is_rejected_with_its_topic_and_its_cause(content, code, cause):
    one = made(maker({"preset": "dsmr-reader"}), "dsmr/h/json", content)
    assert isinstance(one, Rejection) and cause in one.reason
    assert (one.code, one.source.topic) == (code, "mqtt:dsmr/h/json")


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ({"kw": ["w"]}, "a source needs a `preset`"),
        ({"topic": "a/#/{household}", "kw": ["w"]}, "a valid `topic`"),
        ({"topic": "meter-{household}", "kw": ["w"]}, "a valid `topic`"),
        ({"topic": "a/+", "kw": ["w"]}, "just one of {household}"),
        ({"preset": "dsmr-reader", "household": "h"}, "just one of {household}"),
        ({"preset": "dsmr-reader", "kw": ["w"]}, "or else `kw`"),
    ],
)
def test_a_source_that_cannot_work_is_refused(source, cause):
    with pytest.raises(UnusableError, match=re.escape(cause)):
        maker(source)
