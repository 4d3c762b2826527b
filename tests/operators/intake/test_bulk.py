"""The bulk parser must take no message otherwise than the decoder of single ones does."""

import json
import os
import random

import numpy as np
import pytest

from flexwatch import Pipeline, PoolInterval, Reading, Rejection, Settings
from operators.intake.bulk import parse_readings
from operators.intake.decoding import decode
from schemas.outputs import Source
from tests.support.pools import of

SEEDS = int(os.environ.get("BULK_SEEDS", 20))
START = "2025-01-06T00:00:00Z"
PLAIN = {"household": "h", "start": START, "kwh": 1.5}
NESTED = [b"[" * depth + b"]" * depth for depth in (15, 16, 1500)]
ANY = [
    *b'null true 0 -0 -1 15 15.0 1e2 1E+400 1e-400 01 1. .5 +1 0x1 "" "1" [] {} {"a":[1]}'.split(),
    *b"NaN -NaN nan Inf -Inf Infinity -Infinity 2147483646 2147483647 1440 1441".split(),
    *(b"100000", b"100000.001", b"9" * 30, b"0.1234567890123456789012", *NESTED),
    *(rb'"\ud83d\ude00"', rb'"\ud83d"', rb'"\uDC00"', rb'"\u0000"', rb'"\u00fc\/"', rb'"\x"'),
    *(b'"\xff"', b'"\xed\xa0\x80"', b'"\xc0\x80"', b'"\t"', b'"\x7f"', b'"}"', b'"{"', b'"\0"'),
    *(json.dumps("ü" * count, ensure_ascii=False).encode() for count in (128, 129, 2100)),
    *(b'"measured"', b'"estimated"', b'"Estimated"'),
]
TIMES = [
    *("2025-01-06T01:00:00+01:00", "2025-01-06 00:00:00z", "2025-01-06T00:00:00.0000004Z"),
    *("2025-01-06T00:00:00", "2025-01-06", "2025-02-30T00:00:00Z", "2025-01-06T24:00:00Z"),
    *("0001-01-01T00:00:00+23:59", "9999-12-31T23:59:59.9999999Z", "2025-01-06T00:00:00+0100"),
]
KEYS = [b"household", b"start", b"kwh", b"minutes", b"quality", b"revision", b"x", rb"k\u0077h"]
JUNK = [
    *(bytes([one]) for one in b'{}[]",:\\ \n\r\t\0\f\xff/-.e0'),
    b"}{",
    b"} null {",
    b"\xef\xbb\xbf",
]


def odd_message(rng):
    fields = [(name.encode(), json.dumps(value).encode()) for name, value in PLAIN.items()]
    for _ in range(rng.randint(0, 2)):
        key = rng.choice(KEYS)
        if rng.random() < 0.9:
            fields = [one for one in fields if one[0] != key]
        timely = key == b"start" and rng.random() < 0.7
        fields.append((key, json.dumps(rng.choice(TIMES)).encode() if timely else rng.choice(ANY)))
    rng.shuffle(fields)
    raw = b"{" + b",".join(b'"%s":%s' % one for one in fields[rng.random() < 0.05 :]) + b"}"
    while rng.random() < 0.3:
        at = rng.choice([0, len(raw), rng.randrange(len(raw) + 1)])
        raw = raw[:at] + rng.choice([*JUNK, raw]) + raw[at + rng.randint(0, 1) :]
    return b"\0\0\0\0\n" + raw if rng.random() < 0.05 else raw


def as_rows(columns):
    names = np.array(columns.households.names(), object)[columns.codes]
    rest = columns.seconds, columns.kwh, columns.minutes, columns.revision, columns.measured
    return list(zip(names, *rest, strict=True))


def as_row(one):
    assert isinstance(one, Reading), one
    optional = one.minutes or 0, one.revision or 0, one.quality != "estimated"
    return one.household, one.start.timestamp(), one.kwh, *optional


@pytest.mark.parametrize("seed", range(SEEDS))
def test_whatever_is_taken_in_bulk_is_what_the_decoder_makes_of_it(seed):
    rng = random.Random(seed)
    taken = 0
    for _ in range(60):
        raws = [odd_message(rng) for _ in range(rng.randint(1, 3))]
        columns = parse_readings(raws)
        expected = [as_row(decode("readings", raws[at], Source())) for at in columns.places]
        assert as_rows(columns) == expected, raws
        taken += len(expected)
    assert taken


@pytest.mark.parametrize(
    "halves",
    [
        (b'{"household":"a}', b'{","start":"%s","kwh":1}{}'),
        (b'{"household":"a","x":[{}', b'{}],"start":"%s","kwh":1}{}'),
        (b'{"household":"a","x":{}', b'{},"start":"%s","kwh":1}{}'),
    ],
)
def test_two_broken_messages_do_not_make_a_reading_together(halves):
    assert not len(parse_readings([halves[0], halves[1] % START.encode()]).places)


@pytest.mark.parametrize(
    "end",
    [b',"x":NaN}', b',"x":[-Infinity ]}', rb',"x":"\uDC00"}', b',"x":"\xff"}', b"}\0}", b"} {}"],
)
def test_what_a_lenient_parser_would_pass_is_left_to_the_decoder(end):
    assert not len(parse_readings([json.dumps(PLAIN).encode()[:-1] + end]).places)


FORMS = {
    "with spaces": json.dumps(PLAIN).encode(),
    "on several lines": json.dumps(PLAIN, indent=2).encode() + b"\r\n",
    "behind a schema id": b"\0\0\0\0\7" + json.dumps(PLAIN).encode(),
    "with every field": json.dumps(PLAIN | {"minutes": 5, "quality": "estimated"}).encode(),
    "with other fields": json.dumps(PLAIN | {"meter": {"tags": ["a"]}, "revision": None}).encode(),
    "in another script": json.dumps(PLAIN | {"household": "Žižkov"}, ensure_ascii=False).encode(),
    "with escapes": json.dumps(PLAIN | {"household": "INFRA/Zürich"}).encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_usual_forms_are_taken_in_bulk(form):
    assert parse_readings([FORMS[form]] * 3).places.tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    "bad",
    [
        *(b"", b"{", b"[1]", b"\xff", b"{}", b'{"x":"\0"}', rb'{"x":"\uD800"}'),
        json.dumps(PLAIN | {"kwh": float("nan")}).encode(),
    ],
)
def test_a_message_that_is_plainly_bad_takes_no_other_out_of_the_bulk(bad):
    raws = [FORMS["with spaces"], bad, FORMS["with spaces"]]
    assert parse_readings(raws).places.tolist() == [0, 2]


def test_an_error_within_a_message_leaves_most_of_its_batch_in_the_bulk():
    raws = [FORMS["with spaces"]] * 40_000
    raws[17_000] = json.dumps(PLAIN | {"kwh": "1"}).encode()
    assert 36_000 <= len(parse_readings(raws).places) < 40_000


@pytest.mark.parametrize("order", [1, -1])
def test_the_later_reading_stands_whichever_way_each_was_parsed(order):
    doubtful = json.dumps(PLAIN | {"kwh": 2, "note": "NaN"}).encode()
    raws = [FORMS["with spaces"], b"?", doubtful][::order]
    assert len(parse_readings(raws).places) == 1
    pipeline = Pipeline(Settings())
    pipeline.send_json("memberships", [b'{"household":"h","pool":"p"}'])
    pipeline.send_json("readings", raws)
    outputs = pipeline.finish()
    assert [one.measured_kw for one in of(PoolInterval, outputs)] == [8 if order == 1 else 6]
    assert [(one.original, one.source.offset) for one in of(Rejection, outputs)] == [("?", 2)]
