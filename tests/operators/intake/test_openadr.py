import json

import pytest
from openadr3.entities.raw import RawEvent, RawReport
from pytest import approx

from flexwatch import Rejection, openadr_report
from operators.intake.decoding import decode
from schemas.outputs import Source
from tests.support.pools import Plain, asked, at


def event(kind="DISPATCH_SETPOINT_RELATIVE", values=(-20, -20), **changes):
    return {
        "objectType": "EVENT",
        "id": "e1",
        "programID": "winter",
        "createdDateTime": "2025-01-18T08:00:00Z",
        "modificationDateTime": "2025-01-18T08:00:00Z",
        "targets": ["p"],
        "payloadDescriptors": [
            {"objectType": "EVENT_PAYLOAD_DESCRIPTOR", "payloadType": kind, "units": "KW"}
        ],
        "intervalPeriod": {"start": "2025-01-18T18:00:00+01:00", "duration": "PT30M"},
        "intervals": [
            {"id": n, "payloads": [{"type": kind, "values": [v]}]} for n, v in enumerate(values)
        ],
    } | changes


def decoded(message):
    return decode("activations", json.dumps(message).encode(), Source())


def test_the_example_is_an_event_to_a_public_implementation():
    assert RawEvent.model_validate(event()).program_id == "winter"


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        (event(), [asked("e1", kw=20)]),
        (event(targets=[{"type": "GROUP", "values": ["p"]}]), [asked("e1", kw=20)]),
        (event(targets=None), [asked("e1", pool="winter", kw=20)]),
        (event(targets=["p", "q"]), [asked("e1@p", kw=20), asked("e1@q", pool="q", kw=20)]),
        (event(values=[5, 5]), [asked("e1", direction="increase", kw=5)]),
        (event("IMPORT_CAPACITY_LIMIT", [30, 30]), [asked("e1", limit_kw=30)]),
        (event("SIMPLE", [0, 1, 3, 0]), [asked("e1", hour=17.5)]),
        (
            event(values=[-5, -9]),
            [asked("e1", hours=0.5, kw=5), asked("e1#2", hour=17.5, hours=0.5, kw=9)],
        ),
        (event(modificationDateTime="2025-01-18T08:01:00Z"), [asked("e1", kw=20, revision=60)]),
        (
            {"objectType": "EVENT", "operation": "DELETE", "object": event()},
            [asked("e1", kw=20, revision=1, cancelled=True)],
        ),
    ],
)
def test_events_of_3_0_and_3_1_become_activations(message, expected):
    assert decoded(message) == expected


def test_an_event_cut_to_no_length_is_cancelled():
    [one] = decoded(event(intervalPeriod={"start": "0001-01-01", "duration": "PT0S"}))
    assert (one.id, one.cancelled) == ("e1", True)


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (event("PRICE"), "asks for no change"),
        (event(intervalPeriod=None), "no start"),
        (event(values=["much"]), "float"),
        (
            event(
                payloadDescriptors=[{"payloadType": "DISPATCH_SETPOINT_RELATIVE", "units": "KVAR"}]
            ),
            "KVAR",
        ),
        (event(intervalPeriod={"start": "9999-12-31T23:45:00Z", "duration": "PT30M"}), "range"),
    ],
)
def test_an_event_that_cannot_be_verified_is_rejected_with_its_cause(message, cause):
    result = decoded(message)
    assert isinstance(result, Rejection)
    assert cause in result.reason


def test_a_report_holds_the_four_payloads_in_kwh():
    pool = (
        Plain()
        .change(at(12, 17), at(12, 18), -1.0)
        .change(at(12, 18), at(12, 18.25), float("nan"), 0)
    )
    report = RawReport.model_validate(
        openadr_report(pool.verify(*decoded(event(targets=["p", "q"]))[:1]))
    )
    intervals = [
        {p.type: p.values[0] for p in one.payloads} for one in report.resources[0].intervals
    ]
    assert (report.event_id, len(intervals)) == ("e1", 12)
    assert sum(one["DELTA_USAGE"] for one in intervals[:4]) == approx(-20, abs=1)
    assert intervals[0]["USAGE"] - intervals[0]["BASELINE"] == approx(
        intervals[0]["DELTA_USAGE"], abs=0.002
    )
    assert [one["DATA_QUALITY"] for one in intervals[3:6]] == ["OK", "ESTIMATED", "OK"]
    assert {one.payload_type for one in report.payload_descriptors} == intervals[0].keys()
