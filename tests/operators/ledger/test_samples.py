"""Registers and power at any instant become the energy of intervals."""

import random
from datetime import timedelta

import numpy as np
import pytest
from msgspec.structs import replace
from pytest import approx

from flexwatch import Membership, Pipeline, PoolInterval, Reading, Rejection, Sample, Settings
from tests.support.forms import by_minute, power, registers, replayed
from tests.support.pools import Plain, asked, at, holds, of

# Three hours whose quarters are at 1, 2, … 12 kW.
STAIRS = np.arange(1.0, 13).repeat(15)


def shown(*batches, **settings):
    """The kW and the coverage of each quarter of the first day, and the rejections."""
    pipeline, outputs = Pipeline(Settings(shards=1, **settings)), []
    pipeline.send([Membership("h", "p")])
    for batch in batches:
        pipeline.send(batch)
        outputs += pipeline.poll()
        pipeline = Pipeline(pipeline.settings, pipeline.tables)
    latest = {one.start: one for one in of(PoolInterval, outputs)}
    quarters = {
        (start - at(0)) // timedelta(minutes=15): (one.measured_kw, one.coverage)
        for start, one in latest.items()
        if one.measured_kw is not None
    }
    return quarters, [one.reason for one in of(Rejection, outputs)]


def stairs(*but, until=12):
    return {n: (approx(n + 1, abs=0.01), 1) for n in range(until) if n not in but}


@pytest.mark.parametrize("seconds", [10, 60, 900])
def test_registers_give_the_energy_of_each_interval(seconds):
    assert shown(registers("h", STAIRS, seconds)) == (stairs(), [])


@pytest.mark.parametrize(("seconds", "first"), [(10, 0), (60, 0), (300, 0), (900, 0), (60, 31.4)])
def test_power_gives_the_energy_of_each_interval_that_a_later_sample_closes(seconds, first):
    assert shown(power("h", STAIRS, seconds, first)) == (stairs(*[0][: first > 0], until=11), [])


def test_export_counts_against_import():
    quarters, _ = shown(registers("h", 6 - STAIRS, 60))
    assert [quarters[n][0] for n in range(12)] == approx(np.arange(5, -7, -1), abs=0.05)


def test_a_register_between_the_edges_of_intervals_is_interpolated():
    quarters, _ = shown(registers("h", np.full(180, 2.0), 437, first=5))
    assert quarters == {n: (approx(2, abs=0.01), 1) for n in range(1, 11)}


def test_a_roll_over_is_carried():
    samples = registers("h", STAIRS, 60, opening_kwh=99_995)
    rolled = [replace(one, import_kwh=round(one.import_kwh % 100_000, 3)) for one in samples]
    assert shown(rolled) == (stairs(), [])


@pytest.mark.parametrize("new_kwh", [-4300, 50_000])
@pytest.mark.parametrize(("seconds", "first"), [(60, 70), (900, 5)])
def test_a_swap_costs_its_interval_and_is_named(new_kwh, seconds, first):
    samples = registers("h", STAIRS, seconds)
    samples[first:] = [replace(o, import_kwh=o.import_kwh + new_kwh) for o in samples[first:]]
    assert shown(samples) == (stairs(4), ["the register jumped, as when a meter is swapped"])


@pytest.mark.parametrize("wrong", [0.0, 17.0, 77_777.0])
def test_a_momentary_zero_or_leap_is_bridged_and_named(wrong):
    samples = registers("h", np.full(180, 2.0), 60)
    samples[60] = replace(samples[60], import_kwh=wrong)
    quarters, [reason] = shown(samples[:50], samples[50:])
    assert quarters == {n: (approx(2, abs=0.01), 1) for n in range(12)}
    assert reason == "the register fell or leapt, and then came back"


def test_a_register_that_reads_zero_for_an_hour_leaves_a_gap_and_no_zero():
    samples = registers("h", STAIRS, 60)
    samples[61:120] = [replace(one, import_kwh=0.0) for one in samples[61:120]]
    assert shown(samples)[0] == stairs() | dict.fromkeys(range(4, 8), (approx(6.5, abs=0.01), 0))


@pytest.mark.parametrize(("form", "kw"), [(registers, 5.5), (power, 6)])
def test_energy_over_a_gap_is_estimated_until_the_late_samples_come(form, kw):
    samples = form("h", STAIRS, 60)
    around, late = samples[:61] + samples[90:], samples[61:90]
    gap = dict.fromkeys((4, 5), (approx(kw, abs=0.01), 0))
    assert {n: one for n, one in shown(around)[0].items() if n < 11} == stairs(until=11) | gap
    assert shown(around, late)[0] == shown(samples)[0]


def test_an_hourly_register_is_a_coarse_meter_and_has_no_gap():
    quarters, _ = shown(registers("h", STAIRS, 3600))
    assert quarters == {n: (approx(n // 4 * 4 + 2.5, abs=0.01), 1) for n in range(12)}


def test_nothing_is_made_up_across_a_long_silence():
    later = [replace(one, time=one.time + timedelta(days=3)) for one in registers("h", STAIRS, 60)]
    assert len(shown(registers("h", STAIRS, 60, opening_kwh=4200), later)[0]) == 24
    assert shown(power("h", STAIRS, 60)[:31] + power("h", STAIRS, 60)[120:])[0] == stairs(
        *range(2, 8), until=11
    )


@pytest.mark.parametrize("order", [1, -1])
def test_a_reading_stands_over_samples_and_a_register_over_power(order):
    batches = [
        [Reading("h", at(0), 5.0)],
        registers("h", 2 * STAIRS[:30], 60),
        power("h", STAIRS, 60),
    ]
    assert shown(*batches[::order])[0] == stairs(until=11) | {0: (20, 1), 1: (4, 1)}


def test_what_is_kept_does_not_grow_with_the_sampling_rate():
    def stored(seconds):
        pipeline = Pipeline(Settings(shards=1))
        pipeline.send(registers("h", STAIRS, seconds) + power("g", STAIRS, seconds))
        pipeline.poll()
        return sum(map(len, pipeline.tables["ledger", 0].values()))

    assert stored(1) < 1.1 * stored(60)


def awkward(rng):
    """Two days of a register and of power, with all that can go wrong with them."""
    samples, seconds, totals = [], 0.0, [99_900.0, 0.0]
    while seconds < 2 * 86_400:
        seconds += rng.choice([0, 7, 60, 400, 900, 900, 1300, 3600, 3600] * 8 + [20_000])
        totals[rng.random() < 0.3] += rng.random()
        if rng.random() < 0.02:
            totals[0] = rng.uniform(0, 99_999)
        values = [round(total % 100_000, 3) for total in totals]
        if rng.random() < 0.25:
            values[rng.randrange(2)] = rng.choice([0, 0, 0, values[0] + 3, 5, 1e6])
        time = at(0) + timedelta(seconds=seconds)
        samples += [Sample("h", time, *values), Sample("g", time, kw=rng.uniform(-3, 9))]
    return samples


@pytest.mark.parametrize("seed", range(8))
def test_any_order_batching_and_repetition_of_samples_gives_the_same_readings(seed):
    def stored(batches):
        pipeline = Pipeline(Settings(shards=1))
        pipeline.send([Membership("h", "p"), Membership("g", "p")])
        for batch in batches:
            pipeline.send(batch)
            pipeline.facts()
            if rng.random() < 0.05:
                pipeline = Pipeline(pipeline.settings, pipeline.tables)
        days, cells = pipeline.ledgers[0]._recorder.days, (np.arange(96), np.arange(2))
        first = (at(0) - at(0).replace(year=1970, day=1)).days
        return np.array([days.usable(day, *cells) for day in range(first, first + 3)])

    rng = random.Random(seed)
    samples = awkward(rng)
    expected = stored([samples])
    assert {0, 1, 2} <= set(expected[:, 1].ravel().tolist())
    shuffled = rng.sample(samples + samples[::3], len(samples + samples[::3]))
    for order in (samples, samples[::-1], shuffled):
        assert (stored(order[at : at + 3] for at in range(0, len(order), 3)) == expected).all()


def test_registers_that_are_read_within_intervals_widen_the_response():
    pool = Plain(homes=10).change(at(12, 17), at(12, 18), -1.0)
    samples = [one for name, kw in by_minute(pool) for one in registers(name, kw, 900, first=450)]
    one = replayed(*pool.members, asked(kw=10), *samples).standing["a"]
    assert one.response_kwh.value < 9.2 and holds(one.response_kwh, 10)
    assert (one.verdict, one.flags) == ("delivered", ("coarse_readings",))
