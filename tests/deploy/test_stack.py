"""The compose file's flexwatch commands, with Kafka, PostgreSQL and Prometheus, outside Docker."""

import json
import os
import re
import shutil
import subprocess
import sys
from datetime import timedelta
from itertools import product
from types import SimpleNamespace
from urllib.parse import urlencode

import psycopg
import pytest
import yaml
from pytest import approx

from flexwatch import Membership, Reading
from flexwatch.jobs.simulate import HISTORY_DAYS, live_scenario
from flexwatch.simulator.scenario import simulate
from streams.sink.database import migrate
from tests.support.pools import Plain, asked, at, everything
from tests.support.postgres import Postgres
from tests.support.processes import ROOT, free_port, get, require, until
from tests.support.site import Site

SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
DASHBOARDS = {
    path.stem: json.loads(path.read_text())
    for path in (ROOT / "deploy/grafana/dashboards").iterdir()
}
NASTY = "=1+1\"<b>'; DROP TABLE shares;--\\"


@pytest.fixture(scope="module")
def stack(kafka, tmp_path_factory):
    prometheus = require(shutil.which("prometheus"), "Prometheus")
    folder, metrics, web = tmp_path_factory.mktemp("stack"), free_port(), free_port()
    with Postgres() as postgres, Site(kafka, folder, interval_minutes=5, shards=4) as site:
        here = {
            "kafka:9092": kafka.address,
            "postgres:5432/flexwatch": f"127.0.0.1:{postgres.port}/postgres",
            "0.0.0.0": "127.0.0.1",
            "9464": str(metrics),
            "8080": str(free_port()),
        }

        def local(value):
            """With the variables' defaults, and this machine's addresses."""
            text = re.sub(
                r"\$\{\w+:(?:-(.*)|\?.*)\}", lambda m: m[1] or "a chosen secret", str(value)
            )
            return re.sub("|".join(map(re.escape, here)), lambda m: here[m[0]], text)

        def variables(name):
            own = {key: local(value) for key, value in SERVICES[name]["environment"].items()}
            return os.environ | own | {"FLEXWATCH_TOPIC_PREFIX": site.values["topic_prefix"]}

        def healthy(name):
            command = [sys.executable, *map(local, SERVICES[name]["healthcheck"]["test"][2:])]
            return subprocess.run(command, env=variables(name), capture_output=True).returncode == 0

        checked = ("worker", "sink", "console")
        assert not any(map(healthy, checked))
        for name, more in {**dict.fromkeys(checked, ()), "feed": ["--homes", "40"]}.items():
            command = [
                sys.executable,
                "-m",
                "flexwatch",
                *map(local, SERVICES[name]["command"]),
                *more,
            ]
            site.launch(command, variables(name))
        config = yaml.safe_load((ROOT / "deploy/prometheus/prometheus.yml").read_text())
        config["scrape_configs"] = [
            {"job_name": "flexwatch", "static_configs": [{"targets": [f"127.0.0.1:{metrics}"]}]}
        ]
        config |= {
            "global": {"scrape_interval": "1s"},
            "rule_files": [str(ROOT / "deploy/prometheus/alerts.yml")],
        }
        (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
        flags = [f"--web.listen-address=127.0.0.1:{web}", f"--storage.tsdb.path={folder / 'tsdb'}"]
        site.launch([prometheus, "--config.file=prometheus.yml", *flags])
        until(lambda: all(map(healthy, checked)), what="healthy services")

        # A pool with a nasty name, in the middle of delivering 9 of 12 kW.
        pool = (
            Plain(homes=10, minutes=5)
            .change(at(9, 17), at(9, 18), -0.9)
            .change(at(12, 17), at(13), -0.9)
        )
        pool.members = [Membership(name, NASTY) for name in pool.names]
        activations = asked(NASTY, day=9, pool=NASTY, kw=9), asked("running", pool=NASTY, kw=12)
        messages = everything(pool.feed(*activations))
        site.send(
            [one for one in messages if not isinstance(one, Reading) or one.start < at(12, 17.5)]
        )
        final = "SELECT count(DISTINCT activation) FROM standing_shares"
        until(lambda: postgres.rows(final) >= [(4,)], 200, "the final settlements")
        yield SimpleNamespace(site=site, postgres=postgres, metrics=metrics, web=web)


def answer(stack, query, pool):
    """Run a panel's query, with variables and macros filled in as Grafana does."""
    if "expr" in query:
        text = (
            query["expr"]
            .replace("${pool:doublequote}", json.dumps(pool))
            .replace("$__rate_interval", "5m")
        )
        reply = json.loads(get(stack.web, "/api/v1/query?" + urlencode({"query": text}))[1])
        assert reply["status"] == "success", reply
        return [
            float(one["value"][1]) for one in reply["data"]["result"] if one["value"][1] != "NaN"
        ]
    return stack.postgres.rows(filled(query, "'" + pool.replace("'", "''") + "'"))


def filled(query, pools):
    text = re.sub(r"\$__timeFilter\((\w+)\)", r"\1 BETWEEN '2020-01-01' AND now()", query["rawSql"])
    text = text.replace("$__timeFrom()", "'2020-01-01T00:00:00Z'").replace("$__timeTo()", "now()")
    return text.replace("${pool:sqlstring}", pools)


def queries_of(name):
    board = DASHBOARDS[name]
    queries = [target for one in board["panels"] for target in one["targets"]]
    queries += [one["target"] for one in board["annotations"]["list"]]
    return queries + [{"rawSql": one["query"]} for one in board["templating"]["list"]]


def panel(stack, dashboard, title, pool):
    [found] = [one for one in DASHBOARDS[dashboard]["panels"] if one["title"] == title]
    return until(lambda: answer(stack, found["targets"][0], pool), 30, title)


@pytest.mark.parametrize("name", DASHBOARDS)
def test_every_query_of_every_dashboard_returns_data(stack, name):
    for query in queries_of(name):
        assert until(lambda query=query: answer(stack, query, NASTY), 30, str(query))


def test_every_sql_query_runs_on_an_empty_database(postgres):
    """Grafana writes a list of no pools as nothing at all, and no single choice as ''."""
    queries = [one for name in DASHBOARDS for one in queries_of(name) if "rawSql" in one]
    with psycopg.connect(postgres.dsn, autocommit=True) as connection:
        migrate(connection)
        for query, pools in product(queries, ("", "''")):
            assert connection.execute(filled(query, pools)).fetchall() in ([], [(0,)])


def test_the_control_room_shows_the_running_activation(stack):
    assert panel(stack, "control-room", "Delivering", NASTY) == approx([0.75], abs=0.04)
    assert panel(stack, "control-room", "Coverage", NASTY) == [1]
    assert panel(stack, "control-room", "Delivery", NASTY)[-1][1:] == approx((9, 12), abs=0.8)
    assert panel(stack, "pipeline", "Households", NASTY) == [50]


def test_the_dashboards_show_the_simulators_truth(stack):
    began = stack.postgres.rows("SELECT min(start) FROM pool_intervals WHERE pool = 'north'")[0][0]
    now = began + timedelta(days=HISTORY_DAYS)
    feed = simulate(live_scenario({"homes": 40, "pool": "north"}, now, days=7))
    loads = panel(stack, "control-room", "Load, baseline and band", "north")
    sent = feed.readings.groupby("slot")["kwh"].sum().to_numpy() * 12
    assert [row[1] for row in loads[:3000]] == approx(sent[:3000].tolist())
    rows = panel(stack, "settlement", "Response and its 95% interval", "north")
    assert len(rows) >= 3
    for name, low, response, high, _ in rows:
        assert abs(float(response) - feed.truth[name].response_kwh) < high - low


def test_metrics_follow_the_conventions_and_hold_what_the_alerts_use(stack):
    text = get(stack.metrics, "/metrics")[1]
    subprocess.run(["promtool", "check", "metrics"], input=text, text=True, check=True)
    used = re.findall(r"flexwatch_\w+", (ROOT / "deploy/prometheus/alerts.yml").read_text())
    assert all(f"# TYPE {name} " in text for name in used)
    assert set(re.findall(r'[{,](\w+)="', text)) == {
        "pool",
        "topic",
        "reason",
        "kind",
        "verdict",
        "status",
        "stage",
        "le",
    }


def test_a_nasty_id_stays_text_in_sql_and_in_metrics(stack):
    stored = stack.postgres.rows(
        "SELECT pool, verdict FROM standing_verifications WHERE activation = %s", NASTY
    )
    assert stored == [(NASTY, "delivered")]
    assert answer(
        stack, {"expr": "flexwatch_pool_households{pool=${pool:doublequote}}"}, NASTY
    ) == [10]


def test_grafanas_login_can_read_and_not_write(stack):
    script = [
        stack.postgres.bin / "psql",
        stack.postgres.dsn,
        "-v",
        "ON_ERROR_STOP=1",
        "-f",
        ROOT / "deploy/postgres/reader.sql",
    ]
    subprocess.run(script, env=os.environ | {"READER_PASSWORD": "it's"}, check=True)
    with psycopg.connect(stack.postgres.dsn, user="grafana") as reader:
        assert reader.execute("SELECT 1 FROM standing_verifications").fetchone()
        with pytest.raises(psycopg.errors.InsufficientPrivilege):
            reader.execute("DELETE FROM shares")
