import json
from contextlib import suppress

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from flexwatch import Pipeline, PoolInterval, Rejection, Settings
from schemas import codec
from schemas.internal import LedgerMessage
from schemas.outputs import Source
from tests.support.pools import of

VALID = {
    "readings": {"household": "h", "start": "2025-01-06T00:00:00Z", "kwh": 1},
    "memberships": {"household": "h", "pool": "p"},
    "weather": {"time": "2025-01-06T00:00:00Z", "temperature_c": 1},
    "activations": {
        "id": "a",
        "pool": "p",
        "start": "2025-01-06T00:00:00Z",
        "end": "2025-01-06T01:00:00Z",
        "direction": "reduce",
    },
}
SPAN = {"pool": "p", "start": "2025-01-06T00:00:00Z", "end": "2025-01-06T01:00:00Z"}
VALID["bounds"] = SPAN | {
    "household": "h",
    "min_kw": 0,
    "max_kw": 1,
    "cost_per_kwh": 0,
    "error_std_kw": 0,
}
VALID["requests"] = SPAN | {"id": "r", "kw": 1}
VALID["device-readings"] = {"device": "d", "start": SPAN["start"], "kwh": 1}
VALID["charges"] = {"household": "h", "plug_in": SPAN["start"], "plug_out": SPAN["end"], "kwh": 1}
VALID["prices"] = {"start": SPAN["start"], "spot_per_mwh": 50}
VALID["samples"] = {"household": "h", "time": SPAN["start"], "import_kwh": 1}
OPTIONAL = [
    "minutes",
    "quality",
    "revision",
    "from",
    "until",
    "site",
    "irradiance_wm2",
    "kw",
    "limit_kw",
]
OPTIONAL += [
    "lead_minutes",
    "rebound_minutes",
    "rebound_kw",
    "households",
    "cancelled",
    "programID",
]


def encoded(topic, **changes):
    return json.dumps(VALID[topic] | changes).encode()


def outcome(topic, raw):
    """What one message leads to, between valid ones."""
    pipeline = Pipeline(Settings(shards=1))
    pipeline.send_json("memberships", [encoded("memberships")])
    pipeline.send_json(topic, [raw, encoded(topic)])
    pipeline.send_json("readings", [encoded("readings")])
    return pipeline.poll() + pipeline.finish()


@pytest.mark.parametrize(
    ("topic", "raw", "code", "cause"),
    [
        ("readings", b"", "unreadable", "A tombstone deletes nothing"),
        ("readings", b'{"household"', "unreadable", "truncated"),
        ("readings", b"\0\0\0\0\x07\x02h", "unreadable", "only JSON is read"),
        ("readings", b"\xff\xfe", "unreadable", "malformed"),
        (
            "readings",
            b'{"household":"\xff","start":"2025-01-06T00:00:00Z","kwh":1}',
            "unreadable",
            "UTF-8",
        ),
        ("readings", encoded("readings", kwh=float("nan")), "unreadable", "malformed"),
        ("readings", encoded("readings", kwh="1"), "invalid", "$.kwh"),
        ("readings", encoded("readings", kwh=1e9), "invalid", "$.kwh"),
        ("readings", encoded("readings", household="x" * 129), "invalid", "128"),
        ("readings", encoded("readings", start="2025-01-06T00:00:00"), "invalid", "timezone"),
        ("readings", encoded("readings", start="2025-01-06T00:07:00Z"), "off_grid", "15-minute"),
        (
            "readings",
            encoded("readings", start="9999-12-31T23:45:00-12:00"),
            "in_the_future",
            "future",
        ),
        ("readings", encoded("readings", start="0001-01-01T00:00:00+12:00"), "too_old", "1970"),
        ("readings", encoded("readings", minutes=45), "wrong_interval", "divide the hour"),
        (
            "readings",
            encoded("readings", start="2025-01-06T00:15:00Z", minutes=30),
            "off_grid",
            "minutes",
        ),
        ("samples", encoded("samples", import_kwh=None), "invalid", "or else `kw`"),
        ("samples", encoded("samples", import_kwh=-1), "invalid", "$.import_kwh"),
        ("samples", encoded("samples", time="2199-01-01T00:00:00Z"), "in_the_future", "future"),
        ("samples", encoded("samples", time="1969-01-01T00:00:00Z"), "too_old", "1970"),
        ("readings", encoded("readings", note="x" * 5000), "too_large", "4096"),
        ("readings", b'{"x":' + b"[" * 2000 + b"]" * 2000 + b"}", "too_large", "16 levels"),
        ("memberships", encoded("memberships", pool="a\x1fb"), "invalid", "$.pool"),
        ("memberships", encoded("memberships", until="1960-01-01T00:00:00Z"), "invalid", "after"),
        ("weather", encoded("weather", temperature_c=275), "invalid", "$.temperature_c"),
        ("weather", encoded("weather", time="2199-01-01T00:00:00Z"), "in_the_future", "16 days"),
        ("activations", encoded("activations", end="2025-01-05T00:00:00Z"), "invalid", "after"),
        ("activations", encoded("activations", end="2025-02-05T00:00:00Z"), "invalid", "72 hours"),
        ("activations", encoded("activations", households=["h"] * 20_001), "invalid", "20000"),
        ("activations", encoded("activations", direction="down"), "invalid", "$.direction"),
    ],
    ids=lambda value: value[:20] if isinstance(value, bytes) else None,
)
def test_bad_input_is_rejected_with_its_cause_and_the_stream_goes_on(topic, raw, code, cause):
    outputs = outcome(topic, raw)
    [rejected] = of(Rejection, outputs)
    assert (rejected.code, rejected.source.topic) == (code, topic)
    assert cause in rejected.reason
    assert (rejected.original_base64 or rejected.original.encode()) == raw
    assert of(PoolInterval, outputs)[-1].measured_kw == 4


@pytest.mark.parametrize("topic", VALID)
@pytest.mark.parametrize("schema_id", [b"\0\0\0\x07", b'[{"\0'])
def test_json_is_taken_behind_a_schema_registrys_prefix(topic, schema_id):
    prefixed = b"\0" + schema_id + encoded(topic)
    assert outcome(topic, prefixed) == outcome(topic, encoded(topic))


def test_a_rejection_fits_in_a_topic_with_kafkas_defaults():
    [rejected] = of(Rejection, outcome("activations", b"\x01" * 300_000 + b"\xff"))
    assert rejected.truncated and len(msgspec.json.encode(rejected)) < 1_000_000


def test_unknown_fields_and_nulls_are_ignored():
    assert not of(
        Rejection, outcome("readings", encoded("readings", meter={"a": [1]}, quality=None))
    )


TIMES = st.builds(
    "{}{}".format,
    st.datetimes().map(lambda t: t.isoformat()),
    st.sampled_from(["Z", "+14:00", "-23:59"]),
)
EDGES = st.sampled_from(
    [
        "1970-01-01T00:00:00Z",
        "2025-01-06T00:00:00.000001Z",
        "2199-12-31T23:59:59Z",
        0,
        1440,
        2**31 - 2,
    ]
)
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5) | TIMES | EDGES,
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2)
    ),
    max_leaves=3,
)


@st.composite
def damaged(draw, data):
    at, cut = draw(st.integers(0, len(data))), draw(st.integers(0, 3))
    return data[:at] + draw(st.binary(max_size=3)) + data[at + cut :]


@settings(max_examples=300)
@given(st.data(), st.sampled_from(list(VALID)))
def test_no_message_stops_the_stream(data, topic):
    changes = data.draw(
        st.dictionaries(st.sampled_from([*VALID[topic], *OPTIONAL]), VALUES, max_size=2)
    )
    raw = encoded(topic, **changes)
    outputs = outcome(topic, data.draw(st.just(raw) | damaged(raw)))
    # A valid membership can leave the one meter that reports in a minority.
    assert of(PoolInterval, outputs) or (topic == "memberships" and not of(Rejection, outputs))


def frame():
    pipeline = Pipeline(Settings(shards=1))
    routed = pipeline.intake.messages(
        "readings", [encoded("readings")] * 9, range(9), Source(), 2e9
    )
    return codec.pack([one.message for one in routed])


@settings(max_examples=500)
@given(damaged(frame()))
def test_a_damaged_frame_is_refused_or_unchanged(data):
    with suppress(codec.StoredFormError):
        assert codec.unpack(data, list[LedgerMessage]) == codec.unpack(frame(), list[LedgerMessage])
