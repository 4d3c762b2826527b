import signal
import time
from decimal import Decimal

import msgspec
import numpy as np
import pytest
from msgspec.structs import astuple

from flexwatch import Detection, HouseholdShare, PoolInterval, Settings, Settlement, Verification
from operators.settlement.statement import statement
from schemas.outputs import OUTPUTS
from streams.kafka.topics import prepare
from tests.support.pools import of, simulated, stream
from tests.support.postgres import Postgres
from tests.support.processes import end, free_port, until
from tests.support.results import result


@pytest.fixture(scope="module")
def outputs():
    return stream(simulated("corrections"), every_hours=24, price_per_kwh=0.5)[1]


def publish(site, outputs):
    for topic, kind in OUTPUTS.items():
        site.send_raw(topic, *map(msgspec.json.encode, of(kind, outputs)))


def counts(postgres):
    tables = ("pool_intervals", "detections", "verifications", "settlements", "shares")
    return [(postgres.rows(f"SELECT count(*) FROM {table}") or [[0]])[0][0] for table in tables]


def test_killing_the_sink_or_the_database_loses_and_doubles_no_row(site, postgres, outputs):
    prepare(site.settings)
    copies = [f"pool{number}" for number in range(12)]
    intervals = {one.start: one for one in of(PoolInterval, outputs)}.values()
    many = [msgspec.structs.replace(one, pool=pool) for pool in copies for one in intervals]
    rest = [one for one in outputs if not isinstance(one, PoolInterval)]
    publish(site, many + rest + rest)

    def copied_more():
        before = counts(postgres)[0]
        return until(lambda: (now := counts(postgres)[0]) > before and now, what="more rows")

    sink = site.spawn("sink", "--postgres", postgres.dsn)
    copied_more()
    end(sink)
    assert counts(postgres)[0] < len(many), "the kill came too late to test anything"
    sink = site.spawn("sink", "--postgres", postgres.dsn)
    copied_more()
    postgres.stop()
    time.sleep(1)
    postgres.start()

    kinds = (Detection, Verification, Settlement, HouseholdShare)
    expected = [len(many), *(len(of(kind, outputs)) for kind in kinds)]
    until(lambda: counts(postgres) == expected, what="every row")
    [(total,)] = postgres.rows("SELECT sum(measured_kw) FROM pool_intervals")
    assert total == pytest.approx(sum(one.measured_kw for one in many))
    last = {one.activation: one for one in of(Verification, outputs)}
    standing = postgres.rows(
        "SELECT activation, revision, response_kwh FROM standing_verifications"
    )
    assert {*standing} == {
        (n, v.revision, Decimal(str(v.response_kwh.value))) for n, v in last.items()
    }
    by_shares = "SELECT activation, sum(amount), sum(energy_kwh) FROM standing_shares GROUP BY 1"
    settled = "SELECT activation, amount, energy_kwh FROM standing_settlements"
    assert {*postgres.rows(by_shares)} == {*postgres.rows(settled)}
    assert end(sink, signal.SIGTERM) == 0


def test_an_unreadable_record_is_kept_aside_and_the_rest_is_copied(site, postgres, outputs):
    prepare(site.settings)
    site.send_raw("detections", b"{broken", msgspec.json.encode(of(Detection, outputs)[0]))
    site.spawn("sink", "--postgres", postgres.dsn)
    until(lambda: counts(postgres)[1] and postgres.rows("SELECT 1 FROM sink_unreadable"))
    assert postgres.rows("SELECT original FROM sink_unreadable") == [(b"{broken",)]


@pytest.mark.parametrize(
    ("encoding", "copied"), [("SQL_ASCII", ["Århus", "東京"]), ("LATIN1", ["Århus"])]
)
def test_a_database_that_is_not_in_utf8_gets_all_that_it_can_hold(site, encoding, copied):
    prepare(site.settings)
    publish(site, [*result("a", 0, 9.0, pool="Århus"), *result("b", 0, 9.0, pool="東京")])
    with Postgres(encoding) as postgres:
        sink = site.spawn("sink", "--postgres", postgres.dsn)
        kept = (
            "SELECT pool FROM verifications UNION ALL "
            "SELECT NULL FROM sink_unreadable WHERE topic LIKE '%verifications'"
        )
        rows = until(lambda: len(found := postgres.rows(kept)) == 2 and found, what="the rows")
        assert sorted(pool for (pool,) in rows if pool) == copied
        assert end(sink, signal.SIGTERM) == 0


def test_results_that_expired_before_they_were_copied_are_reported(site, postgres):
    prepare(site.settings)
    publish(site, result("a", 0, 9.0))
    sink = site.spawn("sink", "--postgres", postgres.dsn)
    until(lambda: counts(postgres)[2] == 1)
    end(sink)
    publish(site, result("b", 1, 9.0))
    site.expire("verifications")
    publish(site, result("c", 2, 9.0))
    site.spawn("sink", "--postgres", postgres.dsn)
    until(lambda: counts(postgres)[2] == 2)
    assert "verifications no longer has offset 1, and is copied from 2" in site.log


def test_a_database_of_a_later_release_is_left_alone(site, postgres):
    postgres.rows("CREATE TABLE migrations AS SELECT 99 AS version")
    result = site.run("sink", "--postgres", postgres.dsn)
    assert (result.returncode, "migration 99" in result.stderr) == (2, True)


@pytest.mark.parametrize("dsn", ["postgresql://u:s3cret@127.0.0.1:{}/db", "s3cret {}"])
def test_an_unusable_database_is_a_clear_error_without_the_password(site, dsn):
    result = site.run("sink", "--postgres", dsn.format(free_port()))
    assert (result.returncode, len(result.stderr.splitlines())) == (2, 1)
    assert "s3cret" not in result.stderr


def test_a_second_record_of_one_revision_is_reported_and_kept(site, postgres):
    prepare(site.settings)
    first, other = result("a", 0, 9.0), result("a", 60, 5.0, pool="q")
    publish(site, [*first, *first, *other, *result("b", 1, 9.0)])
    site.spawn("sink", "--postgres", postgres.dsn)
    until(lambda: counts(postgres)[2:4] == [2, 2], what="the rows")
    clashes = postgres.rows("SELECT activation, revision, pool, original FROM sink_clashes")
    assert set(clashes) == {("a", 1, "q", msgspec.json.encode(one)) for one in other}
    assert postgres.rows("SELECT pool, amount FROM settlements WHERE activation = 'a'") == [
        ("p", 4.5)
    ]
    assert site.log.count("has two records as revision 1 of 'a'") == 2


def test_the_database_gives_the_totals_of_the_statement(site, postgres):
    prepare(site.settings)
    rng, results = np.random.default_rng(0), []
    for pool in range(24):
        size, promise = rng.choice([0.0, 0.3, 2.0]).item(), [None, 0.3, 2.0][pool % 3]
        for number in range(10):
            terms = {
                "settle_by": "period" if rng.random() < 0.8 else "activation",
                "price_per_kwh": round(rng.uniform(0.1, 3), 2),
                "currency": "CHF" if pool == 5 and number < 4 else "EUR",
                "settle_rebound": pool % 5 == 0,
                "pay_overdelivery": pool % 4 == 0,
                "status": "final" if rng.random() < 0.9 else "provisional",
                "shared": round(rng.uniform(0, 0.1), 3),
            }
            kwh = None if rng.random() < 0.1 else round(size + rng.normal(0, 0.3), 2)
            day = int(rng.integers(0, 200 if pool % 2 else 10))
            results.append(
                result(f"{pool}/{number}", day, kwh, 0.6, promise, f"p{pool:02}", **terms)
            )
    publish(site, [record for pair in results for record in pair])
    site.spawn("sink", "--postgres", postgres.dsn)
    until(lambda: counts(postgres)[2:4] == [240, 240], what="the rows")

    made = statement(*zip(*results, strict=True), Settings())
    assert len({verdict for one in made.pools for verdict in one.period_verdicts.values()}) == 4
    pools = [one.pool for one in made.pools]
    rows = postgres.rows("SELECT * FROM statement_totals('2025-01-01', '2026-01-01', %s)", pools)
    for row, totals in zip(rows, [*made.pools, made.portfolio], strict=True):
        energies = *astuple(totals.response_kwh), *astuple(totals.rebound_kwh)
        assert row[:2] == (getattr(totals, "pool", None), totals.activations)
        expected = [*energies, totals.energy_kwh, totals.shortfall_kwh]
        assert list(map(float, row[2:-1])) == pytest.approx(expected, abs=1.1e-3)
        assert row[-1] == ", ".join(f"{amount} {name}" for name, amount in totals.amounts.items())
