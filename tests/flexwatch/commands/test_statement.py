import csv
import json
from decimal import Decimal

import pytest
from pytest import approx

from flexwatch import Membership
from tests.support.outputs import tags_and_texts
from tests.support.pools import Plain, asked, at, everything, run
from tests.support.processes import until

DAYS = range(10, 26, 2)
NASTY = '=cmd|"<script>alert(1)</script>'


def small_cuts(name="p"):
    """Five homes cut 0.08 kW each time, which is less than any one activation can prove."""
    pool = Plain(days=29, minutes=60)
    pool.members = [Membership(home, name) for home in pool.names]
    for day in DAYS:
        pool.change(at(day, day % 7 + 10), at(day, day % 7 + 11), -0.08, slice(5))
    return pool.feed(*(asked(f"{name}{day}", day, day % 7 + 10, pool=name, kw=0.4) for day in DAYS))


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    made = run(small_cuts(NASTY), settle_by="period", price_per_kwh=10.0)
    assert sum(one.responded for one in made.verifications) < len(DAYS) / 2
    made.write(folder := tmp_path_factory.mktemp("results"))
    return folder


def rows(path):
    return list(csv.DictReader(path.open()))


def test_replay_writes_a_statement_that_pays_what_no_activation_could_prove(results):
    [pool] = json.loads((results / "statement.json").read_text())["pools"]
    assert 0 < pool["response_kwh"]["low"] < 3.2 < pool["response_kwh"]["high"]
    assert pool["energy_kwh"] == min(pool["response_kwh"]["value"], 3.2)
    assert float(pool["amount"]) == approx(10 * pool["energy_kwh"], abs=0.006)
    assert {one["amount"] for one in rows(results / "settlement.csv")} == {"0.00"}
    shares = rows(results / "statement-shares.csv")
    assert sum(Decimal(one["amount"]) for one in shares) == Decimal(pool["amount"])
    assert sum(Decimal(one["energy_kwh"]) for one in shares) == Decimal(str(pool["energy_kwh"]))
    assert sum(float(one["energy_kwh"]) for one in shares[:5]) > 0.85 * pool["energy_kwh"]


def test_the_command_gives_the_same_from_the_folder_and_names_stay_text(call, results, tmp_path):
    assert call("statement", "--results", results, "--out", "s")[0] == 0
    written = sorted((tmp_path / "s").iterdir())
    assert len(written) == 6
    for path in written:
        assert path.read_bytes() == (results / path.name).read_bytes()
    tags, texts = tags_and_texts(tmp_path / "s/statement.html")
    assert NASTY in texts and not tags & {"script", "link", "img"}
    for name in ("statement", "statement-shares", "statement-activations"):
        assert rows(tmp_path / f"s/{name}.csv")[0]["pool"] == "'" + NASTY


def test_statements_that_follow_each_other_add_up_to_the_whole(call, results, tmp_path):
    source = ["statement", "--results", results]
    call(*source, "--from=2025-01-01", "--to=2025-01-24", "--out=1")
    call(*source, "--previous=1", "--out=2")
    call(*source, "--previous=2/statement.json", "--from=2025-01-01", "--out=3")
    dues = [Decimal(rows(tmp_path / f"{n}/statement.csv")[-1]["due"]) for n in (1, 2, 3)]
    assert sum(dues) == Decimal(rows(results / "statement.csv")[-1]["amount"]) > 0


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "give --results or --broker"),
        (["--results=.", "--broker=a:1"], "not both"),
        (["--results=absent"], "settlements.jsonl: cannot be read"),
        (["--results=."], "settlements.jsonl, line 2: not one of settlements"),
        (["--results=.", "--from=soon"], "--from"),
        (["--results=.", "--previous=later.json"], "not a statement that this release reads"),
        (["--results=.", "--previous=out/statement.json"], "would overwrite"),
    ],
)
def test_what_cannot_be_used_exits_2_with_its_cause(call, tmp_path, arguments, cause):
    (tmp_path / "settlements.jsonl").write_text("\n{}\n")
    (tmp_path / "later.json").write_text('{"schema": 2}')
    code, _, err = call("statement", "--out=out", *arguments)
    assert (code, cause in err) == (2, True), err


def test_on_kafka_a_moved_activation_is_on_the_statement_of_its_new_pool_alone(site, tmp_path):
    pool = Plain(minutes=60).change(at(12, 17), at(12, 18), -1.0)
    pool.members[10:] = [Membership(name, "q") for name in pool.names[10:]]
    site.values |= {"timezone": "UTC", "interval_minutes": 60, "price_per_kwh": 1}
    site.send(everything(pool.feed(asked(kw=9))))
    site.worker()
    until(lambda: len(site.read("shares")) == 10, what="the first shares")
    assert site.run("statement", "--out", tmp_path / "1").returncode == 0

    site.send([asked(pool="q", kw=8, revision=1)])
    until(lambda: len(site.read("shares")) == 30, what="the shares after the move")
    site.send_raw("shares", b"not json")
    done = site.run(
        "statement", "--out", tmp_path / "2", "--previous", tmp_path / "1", "--from=2025-01-01"
    )
    assert "Due: -1.00 EUR" in done.stdout and "could not be read: 1" in done.stderr
    changes = rows(tmp_path / "2/statement-adjustments.csv")
    assert [(one["pool"], one["amount_change"]) for one in changes] == [
        ("p", "-9.00"),
        ("q", "8.00"),
    ]
    assert {one["pool"] for one in rows(tmp_path / "2/statement-shares.csv")} == {"q"}


def test_a_quadratic_cost_of_supply_values_each_activation(call, tmp_path):
    pool = Plain(homes=10, minutes=60)
    pool.kw[:] = 2.0
    pool.change(at(12, 17), at(12, 18), -1.0)
    run(pool.feed(asked(kw=10)), price_per_kwh=0.5).write(tmp_path)
    assert json.loads((tmp_path / "statement.json").read_text())["lines"][0]["value"] is None
    assert call("statement", "--results=.", "--supply-cost=0.1,1,5", "--out=valued")[0] == 0
    [row] = rows(tmp_path / "valued/statement-value.csv")
    # 20 kWh would have cost 40 + 20 + 5, and 10 did cost 10 + 10 + 5. The homes were paid 5.
    figures = [float(row[name]) for name in ("baseline_cost", "saving", "profit", "profit_share")]
    assert figures == approx([65, 40, 35, 35 / 65], abs=0.01)
    assert "Value on the cost of supply" in (tmp_path / "valued/statement.html").read_text()
    code, _, err = call("statement", "--results=.", "--supply-cost=1,2", "--out=valued")
    assert (code, "supply_cost" in err) == (2, True)
