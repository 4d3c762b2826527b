"""When offers and schedules go out, and that devices hold up nothing else."""

import json
from datetime import timedelta

import pytest
from pytest import approx

from flexwatch import (
    Charge,
    DeviceReading,
    Erasure,
    FlexOffer,
    Pipeline,
    PlugIn,
    Rejection,
    Schedule,
    Settings,
)
from operators.core.routing import Routed
from operators.devices import daily
from schemas.devices import Slice
from tests.support.devices import charges, dishwasher, heat_pump, prices
from tests.support.pools import Plain, asked, at, everything, of
from tests.support.processes import until
from tests.support.tables import keys_with

PLUG_IN = PlugIn("car", at(12, 9), at(13, 7), 7.2)


def sent(pipeline, *messages):
    pipeline.send(messages)
    return pipeline.poll()


def days(outputs, device="car"):
    return [(one.id[-2:], one.after_gate) for one in of(FlexOffer, outputs) if one.device == device]


def tick(day, hour):
    """A record that ends then."""
    return DeviceReading("lamp", at(day, hour - 1), 0.0, 60)


@pytest.mark.parametrize(
    ("zone", "gate", "due"), [("UTC", "12:00", 11), ("Europe/Oslo", "10:30", 8.5)]
)
def test_tomorrows_offers_go_out_an_hour_before_the_gate(zone, gate, due):
    pipeline = Pipeline(Settings(timezone=zone, gate_closure=gate))
    assert days(sent(pipeline, *charges())) == [("18", True)]
    assert days(sent(pipeline, tick(12, due - 0.1))) == []
    outputs = sent(pipeline, tick(12, due))
    assert days(outputs) == [("19", False)]
    assert of(FlexOffer, outputs)[0].earliest_start == at(13, 18)
    assert days(sent(pipeline, tick(12, 20))) == []


def test_a_pool_that_is_quiet_all_morning_keeps_the_gate_by_the_wall_clock():
    pipeline, now = Pipeline(), at(12, 8)
    pipeline.wall_clock = lambda: now.timestamp()
    assert days(sent(pipeline, *charges())) == [("18", True)]
    now = at(12, 11)
    assert days(pipeline.poll()) == [("19", False)]


def test_too_little_history_has_a_reason_and_an_offer_waits_past_the_next_for_its_prices():
    pipeline = Pipeline()
    [early] = of(FlexOffer, sent(pipeline, *charges(3)))
    assert (early.slices, "too little history" in early.reason) == ((), True)
    pipeline = Pipeline(pipeline.settings, pipeline.tables)
    outputs = sent(pipeline, *charges(10), tick(10, 11))
    assert (days(outputs), of(Schedule, outputs)) == ([("16", True), ("17", False)], [])
    assert {one.start for one in of(Schedule, sent(pipeline, *prices()))} == {at(11, 2), at(12, 2)}


def test_offers_that_are_made_over_several_rounds_and_restarts_are_the_same(monkeypatch):
    cars = [Charge(f"car{n}", c.plug_in, c.plug_out, 5 + n) for n in range(5) for c in charges()]
    messages = [*cars, *dishwasher(), *prices()]
    whole = sent(Pipeline(), *messages)
    monkeypatch.setattr(daily, "_OFFERS_A_ROUND", 2)
    monkeypatch.setattr(daily, "_SCHEDULES_A_ROUND", 1)
    pipeline, outputs = Pipeline(), []
    pipeline.send(messages)
    for _ in range(6):
        pipeline._flush(pipeline.now)
        outputs.append(pipeline._take())
        pipeline = Pipeline(tables=pipeline.tables)
    assert [one for part in outputs for one in part] == whole
    assert len(whole) > 12 and all(outputs[:5])


def test_a_plug_in_waits_for_the_prices_before_it_and_a_repeat_changes_nothing():
    pipeline = Pipeline()
    pipeline.send([PLUG_IN])
    [one] = of(Schedule, sent(pipeline, *prices()))
    assert (one.offer, one.pool, one.start) == ("car/2025-01-18T09:00:00Z", "devices", at(13, 2))
    pipeline = Pipeline(tables=pipeline.tables)
    assert of(Schedule, sent(pipeline, PLUG_IN)) == []
    [sooner] = of(Schedule, sent(pipeline, PlugIn("car", at(12, 9), at(13, 3), 3.6)))
    assert (sooner.offer, sooner.kwh) == (one.offer, (3.6,))


def test_a_declared_power_is_remembered():
    pipeline = Pipeline()
    sent(pipeline, *prices(), PlugIn("car", at(11, 9), at(12, 7), 5, max_kw=11))
    assert of(Schedule, sent(pipeline, PLUG_IN))[0].kwh == (7.2,)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"departure": "2025-01-06T17:00:00Z"}, "`departure` must be after `time`"),
        ({"max_kw": 0}, "max_kw"),
        ({"time": "2199-01-01T00:00:00Z"}, "`time`"),
    ],
)
def test_a_bad_plug_in_is_rejected_by_name(fields, cause):
    pipeline, plain = Pipeline(), {"household": "h", "time": "2025-01-06T18:00:00Z"}
    pipeline.send_json("plug-ins", [json.dumps(plain | fields).encode()])
    assert [cause in one.reason for one in of(Rejection, pipeline.poll())] == [True]


class Lagging(Pipeline):
    """What intake sends its devices waits in `backlog`, while that is a list."""

    backlog = None

    def route(self, outgoing):
        for item in outgoing:
            waits = isinstance(item, Routed) and item.stage == "devices"
            if waits and self.backlog is not None and type(item.message).__name__ != "Erasing":
                self.backlog.append(item)
            else:
                super().route([item])


def test_an_erasure_also_takes_the_records_that_were_in_a_backlog():
    pipeline = Lagging()
    sent(pipeline, *prices(), PLUG_IN)
    pipeline.backlog = []
    sent(pipeline, *charges(), Erasure("car"))
    backlog, pipeline.backlog = pipeline.backlog, None
    pipeline.route(backlog)
    assert of(FlexOffer, pipeline.poll()) == []
    assert keys_with(pipeline.tables.values(), "car") == []


def test_on_kafka_devices_and_prices_lead_to_offers_and_a_plug_in_to_its_schedule(site):
    site.send([*prices(), *charges(), *dishwasher(), *heat_pump()])
    site.worker(timezone="UTC")
    plans = until(lambda: len(found := site.read("schedules")) == 6 and found, what="the schedules")
    offers, plans = ({one.device: one for one in own} for own in (site.read("flex-offers"), plans))
    car, dishes = offers["car"], offers["dishes"]
    assert (car.earliest_start, car.latest_start) == (at(12, 18), at(13, 5))
    assert car.slices == (Slice(3.6, 3.6),) * 2
    assert dishes.earliest_start == at(12, 20) == dishes.latest_start - timedelta(hours=23)
    assert (plans["car"].start, plans["car"].spot_saving) == (at(13, 2), approx(7.2 * 0.08))
    assert plans["dishes"].spot_saving == approx(1.2 * 0.08, abs=1e-3)
    assert plans["pump"].spot_saving > 0
    site.send([PLUG_IN])
    [plan] = until(
        lambda: [one for one in site.read("schedules") if one.free_from], what="its schedule"
    )
    assert (plan.start, plan.kwh) == (at(13, 2), (3.6, 3.6))


def test_on_kafka_a_verdict_comes_while_a_backlog_of_devices_stands_still(site, tmp_path):
    (switch := tmp_path / "stuck").touch()
    pool = Plain(homes=4, minutes=60).change(at(12, 17), at(12, 18), -1.0)
    site.values |= {"interval_minutes": 60, "timezone": "UTC"}
    site.worker(tamper=("devices", switch, "2000"))
    # These are many more records than Faust's queue holds.
    site.send(DeviceReading("m", at(0, n / 60), n, 1, f"pool{n % 300}") for n in range(18_000))
    site.send([*prices(), *charges(), *everything(pool.feed(asked(kw=4)))])
    assert site.finals(1)["a"].response_kwh.value == approx(4, abs=0.4)
    assert site.read("schedules") == []
    switch.unlink()
    until(lambda: "car" in [one.device for one in site.read("schedules")], what="the schedule")
