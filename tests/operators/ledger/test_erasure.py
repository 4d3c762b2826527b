"""An erased household leaves no id and no reading in any table, and changes no final."""

from datetime import UTC, datetime

import numpy as np
import pytest
from msgspec.structs import replace
from pytest import approx

from flexwatch import (
    Bounds,
    Erased,
    Erasure,
    HouseholdShare,
    Membership,
    PoolInterval,
    Reading,
    Settlement,
    Verification,
)
from operators.ledger import erasures
from operators.pools.intervals.timeline import Timeline
from schemas.inputs import alias_of
from tests.support import forms
from tests.support.devices import charges
from tests.support.installation import Installation
from tests.support.pools import Plain, asked, at, of
from tests.support.tables import keys_with

NAME = "who-left"
ERASED = Erased(alias=alias_of(NAME), found=True)


def site(**settings):
    """Ten homes cut 1 kW each in `a`, and the first three in `named`. Both are final."""
    pool = Plain(homes=10, days=19).change(at(12, 17), at(12, 18), -1.0)
    pool.change(at(11, 7), at(11, 8), -1.0, slice(3)).change(at(17, 17), at(17, 18), -1.0)
    pool.names[0] = NAME
    pool.members[0] = Membership(NAME, "p")
    made = Installation(pool, price_per_kwh=1.0, **settings)
    made.send(asked(kw=10), asked("named", 11, 7, kw=3, households=tuple(pool.names[:3])))
    made.read_until(16)
    made.waiting = [one for one in made.waiting if one.household != NAME]
    assert [one.status for one in made.standing.values()] == ["final"] * 2
    return made


def traces(made, text):
    return keys_with(made.pipeline.tables.values(), text)


def stored_cells(made):
    logs = [log for ledger in made.pipeline.ledgers for log in ledger._recorder.logs]
    return sum(np.count_nonzero(log.get(n).rank) for log in logs for n in log.numbers())


def test_no_table_keeps_the_id_or_anything_that_the_meter_sent():
    made = site()
    made.send(
        *forms.registers(NAME, np.full(60, 2.0), 600, start=at(16)),
        *forms.power(NAME, np.full(60, 2.0), 600, start=at(16, 1)),
        *forms.readings(NAME, np.full(60, 2.0), 5, start=at(16, 2)),
        Reading(NAME, at(15, 0.1), 1.0),
        Bounds(NAME, "p", at(17), at(17, 1), 0, 1, 0.1, 0.1),
        *(replace(one, household=who) for one in charges() for who in (NAME, "h01")),
    )
    assert len(traces(made, NAME)) >= 7
    assert of(Erased, made.send(Erasure(NAME))) == [ERASED]
    assert traces(made, NAME) == []
    assert NAME not in repr(made.pools)
    made.restart()
    assert stored_cells(made) == 9 * 16 * 96
    sums = made.pipeline.facts()["p"].evidence("a").load
    assert sums.members.tolist() == [9] * 12


@pytest.mark.parametrize("materiality_kwh", [0.0, 0.1])
def test_finals_and_past_intervals_stand_through_the_erasure_a_restart_and_a_repeat(
    materiality_kwh,
):
    made = site(materiality_kwh=materiality_kwh)
    outputs = made.send(Erasure(NAME)) + made.restart()
    outputs += made.send(asked("named", 11, 7, kw=3, households=tuple(made.pool.names[:3])))
    assert of(Verification | Settlement | HouseholdShare | PoolInterval, outputs) == []
    assert traces(made, NAME) == []


def test_only_a_material_correction_revises_such_a_final_and_says_that_a_home_is_missing():
    made = site()
    made.send(Erasure(NAME))
    assert of(Verification, made.send(made.correction(at(12, 17), 0.01, home=5))) == []
    outputs = made.send(made.correction(at(12, 17), 0.5, home=6))
    [revised] = of(Verification, outputs)
    assert (revised.households, revised.flags) == (9, ("household_erased",))
    assert revised.response_kwh.value == approx(8.5, abs=0.4)
    assert len(of(HouseholdShare, outputs)) == 9


def test_a_final_can_still_be_cancelled_or_repriced_in_the_same_moment():
    made = site()
    made.send(
        Erasure(NAME),
        asked(kw=10, revision=1, price_per_kwh=2.0),
        asked("named", 11, 7, cancelled=True, revision=1),
    )
    assert (made.settled["a"].price_per_kwh, made.settled["named"].status) == (2.0, "cancelled")


def test_later_activations_are_verified_on_the_others_with_no_false_drop():
    made = site()
    made.send(Erasure(NAME), asked("later", 17, kw=9))
    made.read_until(18)
    later = made.standing["later"]
    assert (later.verdict, later.households, later.flags) == ("delivered", 9, ())
    assert later.response_kwh.value == approx(9, abs=0.4)


def test_the_only_home_of_a_pool_leaves_no_sums_and_a_pool_that_it_controlled_keeps_its_final():
    pool = Plain(homes=10, days=16).change(at(12, 17), at(12, 18), -1.0, slice(9))
    pool.members[9] = Membership("h09", "controls")
    made = Installation(pool, control_pool="controls", materiality_kwh=0)
    made.send(asked(kw=9))
    made.read_until(16)
    assert of(Verification, made.send(Erasure("h09")) + made.restart()) == []
    facts = made.pipeline.facts()
    assert not facts["controls"].sums.exist
    assert np.isnan(facts["p"].evidence("a").controls).all()


def test_readings_sent_before_it_go_too_and_an_unknown_household_is_told_of():
    made = site()
    outputs = made.send(Reading(NAME, at(16), 1.0), Erasure(NAME), Erasure("nobody"))
    assert set(of(Erased, outputs)) == {ERASED, Erased(alias=alias_of("nobody"), found=False)}
    assert traces(made, NAME) + traces(made, "nobody") == []


def test_a_long_history_is_purged_over_several_rounds_and_across_a_restart(monkeypatch):
    made = site()
    monkeypatch.setattr(erasures, "_CELLS_A_ROUND", 1)
    assert of(Erased, made.send(Erasure(NAME)) + made.restart()) == []
    assert of(Erased, [one for _ in range(10) for one in made.send()]) == [ERASED]
    assert stored_cells(made) == 9 * 16 * 96


def test_a_stray_reading_of_1970_does_not_have_every_day_since_looked_at(monkeypatch):
    made = Installation(Plain(homes=3, days=3))
    made.send(Reading("h00", datetime(1970, 1, 2, tzinfo=UTC), 1.0))
    made.read_until(2)
    looked, show = [], Timeline._show
    monkeypatch.setattr(Timeline, "_show", lambda *a, **k: looked.append(a) or show(*a, **k))
    made.send(Erasure("h01"))
    assert 0 < len(looked) < 10
