import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from operators.planning.forecast import HomeForecast, forecast
from operators.planning.home import Battery, Home, VehicleStay, cost_of, flexibility, schedule
from operators.planning.program import InfeasibleError
from operators.planning.pv import Roof
from schemas.inputs import ERROR_LEVELS

NO_BATTERY = Battery(0, 0, 1, 0)


def home(load, pv=0, price=1, **rest):
    return Home(
        *(np.broadcast_to(np.array(v, float), len(load)) for v in (load, pv, price)), 1.0, **rest
    )


def test_surplus_is_stored_for_the_dear_hour_less_its_losses():
    planned = schedule(home([0, 3, 3], [5, 0, 0], [1, 1, 4], battery=Battery(9, 12, 0.8, 0)))
    # 5 kWh store 4, and give back 3.2. What the dear hour leaves is worth more kept than used.
    assert planned.grid_kw == approx([0, 3, 0], abs=1e-3)
    assert planned.stored_kwh[-1] == approx(0.25, abs=1e-3)
    assert planned.objectives[0] == approx(3 - 2 * 0.25 * 0.64, abs=1e-4)
    assert (planned.self_consumption, planned.autarchy) == approx((1, 0.5), abs=1e-3)


@pytest.mark.parametrize(("trades", "grid"), [(False, [0, 2]), (True, [2, 0])])
def test_the_battery_buys_from_the_grid_only_if_allowed(trades, grid):
    planned = schedule(
        home([0, 2], price=[1, 5], battery=Battery(2, 2, 1, 0), battery_trades=trades)
    )
    assert planned.grid_kw == approx(grid, abs=1e-3)


def test_a_vehicle_takes_the_cheap_hours_and_never_less_than_its_minimum():
    charge = VehicleStay(0, 3, 5, 5, min_kw=2, max_kw=4, efficiency=1)
    planned = schedule(home([0, 0, 0], price=[1, 2, 9], battery=NO_BATTERY, charges=[charge]))
    assert planned.vehicles_kw[0] == approx([3, 2, 0], abs=1e-3)


def test_at_one_price_a_vehicle_charges_in_one_flat_block():
    charge = VehicleStay(1, 5, 8, 8, efficiency=1)
    planned = schedule(home([1] * 6, battery=NO_BATTERY, charges=[charge]))
    assert planned.vehicles_kw[0] == approx([0, 2, 2, 2, 2, 0], abs=0.03)
    assert planned.objectives[1:3] == approx((4, 2), abs=0.05)


def test_bounds_and_cost_of_flexibility():
    own = home([1, 1], battery=Battery(3, 10, 0.8, 5))
    planned = schedule(own)
    room = flexibility(own, planned, range(1))
    assert planned.grid_kw[0] - np.array([room.max_kw, room.min_kw]) == approx([-2, 4], abs=1e-3)
    # Exporting 2 kWh earns nothing, and drains 2.5 kWh that are worth 0.64 each.
    assert cost_of(own, planned, range(1), planned.grid_kw[0] + 2) == approx(1.6, abs=1e-3)


def test_an_impossible_charge_is_refused():
    with pytest.raises(InfeasibleError):
        schedule(home([0, 0], charges=[VehicleStay(0, 1, 30, 30)]))


@settings(max_examples=30)
@given(st.integers(0, 2**32), st.booleans())
def test_no_schedule_breaks_a_constraint(seed, trades):
    rng, slack = np.random.default_rng(seed), 1e-4
    battery = Battery(rng.uniform(1, 9), 12, rng.uniform(0.7, 1), rng.uniform(0, 12))
    charges = [
        VehicleStay(first, first + 3, rng.uniform(0, 12), 20)
        for first in rng.integers(0, 5, rng.integers(3))
    ]
    own = home(
        rng.uniform(0, 4, 8),
        rng.uniform(0, 8, 8) * (rng.random(8) < 0.5),
        rng.uniform(0.1, 1, 8),
        battery=battery,
        charges=charges,
        import_kw=15,
        export_kw=8,
        battery_trades=trades,
    )
    planned = schedule(own)
    net = own.load_kw - own.pv_kw + planned.vehicles_kw.sum(axis=0)
    assert planned.grid_kw == approx(net + planned.battery_kw, abs=slack)
    assert -8 - slack <= planned.grid_kw.min() and planned.grid_kw.max() <= 15 + slack
    flow = planned.battery_kw * np.where(
        planned.battery_kw > 0, battery.efficiency, 1 / battery.efficiency
    )
    assert planned.stored_kwh == approx(battery.initial_kwh + flow.cumsum(), abs=1e-3)
    assert -slack <= planned.stored_kwh.min() and planned.stored_kwh.max() <= 12 + slack
    assert np.abs(planned.battery_kw).max() <= battery.kw + slack
    assert trades or (planned.battery_kw * planned.grid_kw <= 1e-3).all()
    for charge, kw in zip(charges, planned.vehicles_kw, strict=True):
        on = np.flatnonzero(kw > slack)
        assert set(on) <= set(range(charge.first, charge.stop))
        assert all(1.4 - slack <= kw[at] <= 11 + slack for at in on)
        assert charge.needed_kwh - slack <= 0.9 * kw.sum() <= 20 + slack
    assert planned.objectives[0] == approx(schedule(own, 1).objectives[0], abs=slack)


def test_forecasts_and_their_errors():
    rng, hours = np.random.default_rng(0), np.arange(24 * 200)
    load = 1 + (hours // 24 % 7 == 0) + rng.normal(0, 0.1, len(hours)) * (hours % 24 == 18)
    sun = np.repeat(rng.uniform(100, 800, 201), 24) * (np.arange(24 * 201) % 24 == 12)
    pv = sun[:-24] * 0.004
    weekly, daily = (
        forecast(load, pv, 24, "similar-day", sun),
        forecast(load, pv, 24, "same-as-yesterday"),
    )
    assert (daily.load_kw, daily.pv_kw) == (approx(load[-24:]), approx(pv[-24:]))
    assert weekly.pv_kw[12] == approx(0.004 * sun[-12])
    assert daily.error_std_kw[3] == approx((2 / 7) ** 0.5, abs=0.02)
    assert weekly.errors[30:, 18].std() == approx(0.1 * 1.25**0.5, rel=0.15)


def test_the_kernel_density_keeps_a_long_tail_on_its_own_side():
    errors = 1 - np.random.default_rng(0).exponential(size=(4000, 1))
    quantiles = HomeForecast(np.zeros(1), np.zeros(1), errors).error_quantiles_kw(0)
    assert quantiles == approx(1 + np.log(ERROR_LEVELS), abs=0.3)


def warming_roof(days):
    """Panels lose 1% for each degree, which a slope on irradiance cannot follow."""
    rng = np.random.default_rng(0)
    noon = np.maximum(np.sin((np.arange(24 * days) % 24 - 9) * np.pi / 6), 0).round(6)
    sun = noon * rng.uniform(200, 900, days).repeat(24)
    warmth = rng.uniform(0, 40, days).repeat(24)
    return sun * 0.005 * (1 - 0.01 * warmth), sun, warmth


def test_the_lstm_learns_what_the_slope_cannot_and_sees_no_later_day():
    kw, sun, warmth = warming_roof(90)
    roof = Roof(kw, sun, warmth, 24)
    lstm, later = roof.lstm(60), slice(24 * 60, None)
    assert np.std((lstm - kw)[later]) < 0.5 * np.std((roof.slope - kw)[later])
    assert Roof(kw[: 24 * 60], sun, warmth, 24).lstm(60)[later][:24] == approx(lstm[later][:24])


def test_bounds_from_files_feed_dispatch(call, tmp_path):
    starts = pd.date_range("2025-06-01", periods=24 * 10, freq="h", tz="UTC")
    rows = [
        (name, start, 1.0, 3.0 * (10 <= start.hour < 14)) for name in ("a", "b") for start in starts
    ]
    pd.DataFrame(
        [*rows, ("new", starts[0], 1, 0)], columns=["household", "start", "load_kwh", "pv_kwh"]
    ).to_csv(tmp_path / "m.csv", index=False)
    (tmp_path / "c.csv").write_text(
        "household,plug_in,plug_out,kwh\nb,2025-06-10T16:00Z,2025-06-11T06:00Z,10\n"
    )
    code, out, err = call(
        "bounds", "--meters=m.csv", "--charges=c.csv", "--start=2025-06-10T17:00Z", "--charged=0.5"
    )
    first, second = map(json.loads, out.splitlines())
    assert (code, "new: no bounds" in err, first["error_std_kw"]) == (0, True, 0)
    # The battery can give 6 × 0.9 kWh in the hour, or take 6 / 0.9.
    assert first["max_kw"] - first["min_kw"] == approx(5.4 + 6 / 0.9, abs=0.01)
    assert second["min_kw"] < first["min_kw"] - 5
    (tmp_path / "b.jsonl").write_text(out)
    assert sum(
        json.loads(call("dispatch", "--bounds=b.jsonl", "--request-kw=5", "--json")[1])[
            "kw"
        ].values()
    ) == approx(5)


def write_homes(folder, days, names="abc"):
    kw, sun, warmth = warming_roof(days + 1)
    starts = pd.date_range(end="2025-06-11T23:00", periods=len(kw), freq="h", tz="UTC")
    rows = {"start": starts, "load_kwh": 1.0, "pv_kwh": kw}
    meters = pd.concat([pd.DataFrame(rows | {"household": name}) for name in names])
    meters.to_csv(folder / "m.csv", index=False)
    weather = {
        "time": starts + pd.Timedelta("30min"),
        "irradiance_wm2": sun,
        "temperature_c": warmth,
    }
    pd.DataFrame(weather).to_csv(folder / "w.csv", index=False)


def test_each_home_has_its_own_battery_and_prices_and_a_cost_for_each_direction(
    call, site, tmp_path
):
    write_homes(tmp_path, 10)
    (tmp_path / "h.csv").write_text(
        "household,battery_kw,battery_kwh,charged\na,2,,\nb,0,0,0\nc,2,,\nd,1,1,1\ne,1,1,2\n"
    )
    (tmp_path / "p.csv").write_text("household,start,price_per_kwh\nc,2025-06-01T00:00Z,0.6\n")
    flags = ["--meters=m.csv", "--homes=h.csv", "--prices=p.csv", "--charged=0.5", "--publish"]
    kafka = [f"--broker={site.values['broker']}", f"--topic-prefix={site.values['topic_prefix']}"]
    code, out, err = call("bounds", *flags, *kafka, "--start=2025-06-10T17:00Z")
    assert code == 0 and "d is not in --meters" in err and "0 <= charged <= 1" in err
    a, b, c = sorted(site.read("bounds"), key=lambda one: one.household)
    assert [json.loads(line)["max_kw"] for line in out.splitlines()] == [a.max_kw, 0, c.max_kw]
    assert (a.max_kw - a.min_kw, b.max_kw - b.min_kw) == approx((4, 0), abs=0.01)
    assert a.cost_per_kwh == a.reduce_cost_per_kwh > a.increase_cost_per_kwh
    assert c.reduce_cost_per_kwh == approx(2 * a.reduce_cost_per_kwh, abs=0.002)


def test_the_lstm_narrows_the_error_that_bounds_give(call, tmp_path):
    write_homes(tmp_path, 80, names="a")
    flags = ["--meters=m.csv", "--weather=w.csv", "--start=2025-06-10T12:00Z", "--battery-kw=0"]
    slope, lstm = (json.loads(call("bounds", *flags, f"--pv={pv}")[1]) for pv in ("slope", "lstm"))
    assert 0 < lstm["error_std_kw"] < 0.6 * slope["error_std_kw"]
    assert np.ptp(lstm["error_quantiles_kw"]) < 0.6 * np.ptp(slope["error_quantiles_kw"])
