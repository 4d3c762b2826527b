from datetime import date
from decimal import Decimal

import pytest
from pytest import approx

from flexwatch import HouseholdShare, Settings, UnusableError
from operators.settlement.period_shares import period_shares
from operators.settlement.statement import statement
from tests.support.pools import Plain, asked, at, run
from tests.support.results import result, season

JANUARY = {"first": date(2025, 1, 1), "last": date(2025, 1, 31)}


def stated(results, **options):
    records, settlements = zip(*results, strict=True) if results else ((), ())
    return statement(records, settlements, Settings(), **options)


def margin(totals):
    return totals.response_kwh.high - totals.response_kwh.value


def test_totals_hold_the_standing_finals_of_the_period():
    made = stated(
        [
            result("a", 0, 8.0),
            result("a", 0, 9.0, revision=2),
            result("a", 0, 9.0, revision=2),
            result("failed", 5, 0.0),
            result("faulty", 6, None),
            result("open", 7, 9.0, status="provisional"),
            result("cancelled", 8, 9.0),
            result("cancelled", 8, None, status="cancelled", revision=2),
            result("february", 40, 9.0),
            result("b", 10, 12.0, pool="q"),
        ],
        **JANUARY,
    )
    p, q = made.pools
    assert (p.activations, p.without_verdict, p.provisional) == (3, 1, 1)
    assert (p.response_kwh.value, p.rebound_kwh.value, p.energy_kwh) == (9, 4.5, 9)
    assert (p.payment, p.penalty, p.amount, q.amount) == (4.5, 2, 2.5, 5)
    assert (made.portfolio.response_kwh.value, made.portfolio.due) == (21, {"EUR": 7.5})


@pytest.mark.parametrize(("zone", "count"), [("UTC", 1), ("Asia/Tokyo", 0)])
def test_a_period_is_of_local_dates_with_both_ends_included(zone, count):
    assert stated([result("a", 25, 9.0, timezone=zone)], **JANUARY).portfolio.activations == count


def test_independent_errors_add_in_squares_and_shared_ones_in_full():
    assert margin(stated(season(16, 9.0)).portfolio) == approx(4, abs=0.01)
    assert margin(stated(season(16, 9.0, shared=1.0)).portfolio) == approx(16)
    # Half of each variance is shared: 16 halves, and the square of 16 roots of a half.
    assert margin(stated(season(16, 9.0, shared=0.5)).portfolio) == approx(136**0.5, abs=0.01)


def test_pools_that_are_activated_together_err_together():
    made = stated(season(4, 9.0) + season(4, 9.0, "t", pool="q"))
    assert [margin(one) for one in (*made.pools, made.portfolio)] == approx([2, 2, 4], abs=0.01)


def test_a_daily_programme_shares_more_of_its_error_than_a_varied_one():
    daily = [asked(f"d{day}", day) for day in range(10, 18)]
    standing = run(Plain(days=21, minutes=60).feed(*daily, asked("once", 18, hour=5))).standing
    shared = [standing[name].shared_error for name in ("d10", "d17", "once")]
    assert shared == [0.02, 0.82, 0.02]


def test_currencies_are_never_added():
    made = stated([result("a", 0, 10.0), result("b", 1, 10.0, pool="q", currency="CHF")])
    assert (made.portfolio.amount, made.portfolio.amounts) == (None, {"CHF": 5, "EUR": 5})


@pytest.mark.parametrize(
    ("kwh", "changes", "verdict", "energy", "amount"),
    [
        # Each is within its margin of 1, and the total of 16 is beyond its margin of 4.
        (0.5, {"kw": 0.5}, "delivered", 8, "4.00"),
        (0.5, {"kw": None}, "delivered", 8, "4.00"),
        (0.75, {"kw": 0.5}, "delivered", 8, "4.00"),
        (0.75, {"kw": 0.5, "pay_overdelivery": True}, "delivered", 12, "6.00"),
        (0.5, {"kw": 0.5, "settle_rebound": True}, "delivered", 4, "2.00"),
        (0.5, {"kw": 2.0}, "partial", 8, "-0.80"),
        (0.125, {"kw": 0.25}, "inconclusive", 0, "0.00"),
        (0.125, {"kw": 0.5}, "not_delivered", 0, "-1.60"),
    ],
)
def test_by_period_the_total_is_proved_and_paid(kwh, changes, verdict, energy, amount):
    results = season(16, kwh, **changes)
    [pool] = stated(results).pools
    assert (pool.period_verdicts, pool.energy_kwh) == ({"EUR": verdict}, energy)
    assert pool.amount == Decimal(amount)
    assert {(one.amount, one.energy_kwh, one.shortfall_kwh) for _, one in results} == {(0, 0, 0)}


def test_by_period_an_activation_that_went_the_wrong_way_counts_against_the_rest():
    wrong = result("wrong", 100, -6.0, settle_by="period")
    assert stated([*season(4, 9.0), wrong]).portfolio.energy_kwh == 30


def test_by_period_each_kwh_gets_the_price_of_its_own_activation():
    dear = result("dear", 100, 1.0, settle_by="period", price_per_kwh=10.0, penalty_per_kwh=0)
    assert stated([*season(4, 10.0, penalty_per_kwh=0), dear]).portfolio.amount == 40 * 0.5 + 10


def test_what_was_paid_by_activation_is_not_paid_again_by_period():
    [pool] = stated([*season(16, 0.125, kw=0.25), result("own", 100, 10.0)]).pools
    assert (pool.energy_kwh, pool.period_verdicts) == (10, {"EUR": "inconclusive"})


def test_a_capacity_limit_is_settled_by_itself_whatever_the_setting():
    pool = Plain(minutes=60).change(at(12, 17), at(12, 18), -1.0)
    [one] = run(pool.feed(asked(limit_kw=12)), settle_by="period").settlements
    assert (one.settle_by, one.energy_kwh) == ("activation", approx(20, abs=1))


def test_revisions_since_an_earlier_statement_are_adjustments_and_are_billed_once():
    january = [result(name, 0, 10.0) for name in ("kept", "revised", "moved")]
    january.append(result("late", 24, 6.0, margin=4.0, status="provisional"))
    first = stated(january, **JANUARY)
    since = [
        result("revised", 0, 9.0, revision=2),
        result("moved", 0, None, status="cancelled", revision=2),
        result("moved", 0, 8.0, margin=2.0, pool="q", revision=3),
        result("late", 24, 6.0, margin=4.0, revision=2),
        result("february", 30, 10.0),
    ]
    second = stated(january + since, previous=first)
    assert {
        (a.pool, a.activation): (a.was_revision, a.revision, a.amount_change)
        for a in second.adjustments
    } == {
        ("p", "revised"): (1, 2, -0.5),
        ("p", "moved"): (1, None, -5),
        ("q", "moved"): (None, 3, 4),
        ("p", "late"): (None, 2, 3),
    }
    assert (second.period.first, second.portfolio.amount) == (date(2025, 2, 1), 5)
    assert [one.due for one in (*second.pools, second.portfolio)] == [
        {"EUR": n} for n in (2.5, 4, 6.5)
    ]
    third = stated(january + since, previous=second)
    assert (third.adjustments, third.portfolio.due) == ([], {})
    fourth = stated([*january, *since, result("kept", 0, 9.0, revision=2)], previous=third)
    assert fourth.portfolio.due == {"EUR": -0.5}


def test_a_season_that_takes_over_its_months_pays_only_what_they_did_not():
    results = season(16, 0.375, kw=0.375)
    months = stated(results, previous=stated(results, **JANUARY))
    assert months.portfolio.due == {"EUR": Decimal("1.88")}
    whole = stated(results, first=date(2025, 1, 1), previous=months)
    assert (whole.portfolio.amount, whole.portfolio.due) == (3, {"EUR": Decimal("1.12")})


@pytest.mark.parametrize(
    ("results", "options", "cause"),
    [
        (
            [result("a", 0, 9.0)],
            {"first": date(2025, 1, 15), "last": date(2025, 2, 15)},
            "all of those days",
        ),
        ([result("b", 30, 9.0)], {}, "no record here"),
        ([result("a", 0, 9.0), result("a", 0, 8.0)], {}, "two different records"),
        (
            [result("a", 0, 9.0)],
            {"first": date(2025, 3, 2), "last": date(2025, 3, 1)},
            "before it begins",
        ),
    ],
)
def test_what_could_bill_wrongly_is_refused(results, options, cause):
    with pytest.raises(UnusableError, match=cause):
        stated(results, previous=stated([result("a", 0, 9.0)], **JANUARY), **options)


def share(line, household, kwh, noise=0.0, amount="0", energy=0.0):
    return HouseholdShare(
        activation=line.activation,
        pool=line.pool,
        revision=line.revision,
        household=household,
        of=3,
        response_kwh=kwh,
        energy_kwh=energy,
        amount=Decimal(amount),
        noise_kwh=noise,
        mean_kw=1.0,
    )


def test_a_home_is_netted_over_the_period_and_its_noise_earns_nothing():
    lines = stated(season(4, 10.0)).lines
    shares = [share(line, "steady", 9.0) for line in lines]
    shares += [share(line, "swings", 5.0 * (-1) ** n) for n, line in enumerate(lines)]
    shares += [share(line, "noisy", 1.0, noise=2.0) for line in lines]
    rows = period_shares(lines, shares + shares)
    assert [(one.household, one.energy_kwh, one.amount) for one in rows] == [
        ("noisy", 0, 0),
        ("steady", 40, 20),
        ("swings", 0, 0),
    ]


def test_shares_that_have_not_come_leave_their_money_on_no_household():
    first, _ = lines = stated([result("a", 0, 10.0), result("b", 1, 10.0)]).lines
    rows = period_shares(lines, [share(first, "h", 10.0, amount="5.00", energy=10.0)])
    assert [(one.household, one.energy_kwh, one.amount) for one in rows] == [
        ("h", 10, 5),
        ("", 10, 5),
    ]
