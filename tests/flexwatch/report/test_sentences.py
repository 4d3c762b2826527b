"""A verdict's reason in a sentence, and the hours that show the baseline's fit."""

import re

import numpy as np
import pytest
from pytest import approx

from flexwatch.report.sentences import FLAGS, reason
from tests.support.pools import Plain, asked, at, run
from tests.support.processes import ROOT


@pytest.mark.parametrize(
    ("kw_each", "terms", "sentence"),
    [
        (-1.0, {"kw": 20}, r"The homes cut \S+ kWh \(95% .*\) against a promise of 20.0 kWh, and "),
        (-0.5, {"kw": 20}, r"The homes cut .*, but the performance of \S+ is under the 0.80 req"),
        (-1.0, {}, r"The homes cut .*, and the activation promised no figure"),
        (1.0, {"kw": 20, "direction": "increase"}, r"The homes added "),
        (0.02, {"kw": 20}, r"No cut is proved .* falls short of the promised 20.0 kWh"),
        (0.0, {"kw": 0.05}, r"No cut is proved .*, and neither is a miss of the promised"),
        (-1.0, {"limit_kw": 15}, r"The load kept to its limit of 15 kW: "),
        (0.02, {"limit_kw": 15}, r"The load passed its limit of 15 kW: .* No cut is proved"),
        (np.nan, {"kw": 20}, r"There is no verdict, because too few of the homes were measured"),
        (0.0, {"cancelled": True}, r"It was cancelled"),
    ],
)
def test_each_verdict_has_its_reason(kw_each, terms, sentence):
    made = run(Plain(days=13).change(at(12, 17), at(12, 18), kw_each).feed(asked(**terms)))
    assert re.match(sentence, reason(made.verifications[-1], made.settlements[-1]))


def test_every_documented_flag_is_explained():
    table = (ROOT / "docs/messages.md").read_text().split("## Flags")[1].split("## ")[0]
    assert {*re.findall(r"`(\w+)`", table)} - {"faults", "online", "rebound_kw"} == FLAGS.keys()


@pytest.mark.parametrize("baseline", ["online", "caiso", "hybrid"])
def test_the_hours_before_are_forecast_without_their_own_load(baseline):
    pool = Plain().change(at(12, 15), at(12, 16), -0.5)
    before = pool.verify(asked(), baseline=baseline).before
    assert [one.start for one in before] == [at(12, 13 + n / 4) for n in range(16)]
    errors = [one.baseline_kw - one.measured_kw for one in before]
    assert errors == approx([0] * 8 + [10] * 4 + [0] * 4, abs=1.0)
