import csv
import json
import shlex
import signal
import subprocess
import sys

import pandas as pd
import pytest
from pytest import approx

import flexwatch
import flexwatch.cli
from flexwatch import Membership, UnusableError, load_settings
from flexwatch.simulator.faults import FAULTS
from tests.support.docs import blocks
from tests.support.outputs import lines, tags_and_texts
from tests.support.pools import Plain, asked, at, quebec, real, run, simulated
from tests.support.processes import end, free_port, get, until


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    simulated().write(folder := tmp_path_factory.mktemp("pool"))
    names = ("readings", "activations", "weather")
    return [*(f"--{name}={folder / name}.csv" for name in names), "--timezone=Europe/Copenhagen"]


def test_the_demo_shows_detections_and_three_verdicts_and_the_docs_plan_from_it(call, tmp_path):
    code, out, _ = call("demo", "--out", "out/demo")
    assert code == 0
    assert (
        out.index("response_started")
        < out.index("rebound_started")
        < out.index("shortfall")
        < out.index("truth")
    )
    verdicts = [
        row["verdict"] for row in csv.DictReader((tmp_path / "out/demo/settlement.csv").open())
    ]
    assert verdicts == ["delivered", "partial", "not_delivered"]
    [shown] = blocks("README.md", "text")
    assert [part for part in shown.split("…\n") if part not in out] == []
    script = blocks("docs/planning.md", "sh")[0].replace("\\\n", "")
    code, out, _ = call(*shlex.split(script.splitlines()[-1])[1:])
    assert (code, out) == (0, blocks("docs/planning.md", "text")[0])


def test_the_demo_serves_metrics_and_the_console_until_it_is_stopped(tmp_path):
    port, console = free_port(), free_port()
    command = [
        sys.executable,
        "-m",
        "flexwatch",
        "demo",
        f"--metrics-port={port}",
        "--serve",
        f"--port={console}",
        "--pace=0.3",
        f"--out={tmp_path}",
    ]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    try:
        until(lambda: 'flexwatch_pool_promised_watts{pool="north"}' in get(port, "/metrics")[1])
        assert get(port, "/readyz")[0] == 200
        page = get(console, "/")[1]
        assert "north-delivered" in page and "promised" in page and "has been due" not in page
    finally:
        assert end(process, signal.SIGTERM) == 0


def test_replay_ignores_row_order_and_counts_rejected_rows(call, files, tmp_path):
    assert call("replay", *files, "--out", "a")[0] == 0
    header, *rows = open(files[0].partition("=")[2]).read().splitlines()  # noqa: SIM115
    (tmp_path / "r.csv").write_text("\n".join([header, "x,never,1", *reversed(rows)]))
    code, _, err = call("replay", "--readings=r.csv", *files[1:], "--out", "b")
    assert (code, "1 rows rejected" in err, "the interval is 15 minutes" in err) == (0, True, True)
    records = lines(tmp_path / "b/verifications.jsonl")
    assert records == lines(tmp_path / "a/verifications.jsonl")
    assert [one["status"] for one in records] == ["final"] * 3
    assert lines(tmp_path / "b/rejected.jsonl")[0]["source"] == {"file": "r.csv", "line": 2}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--readings=absent.csv"], "absent.csv: cannot be read"),
        (["--timezone=Mars/Olympus"], "unknown timezone"),
        (["--interval=7"], "use 5, 10, 15"),
        (["--interval=5"], "15 minutes apart"),
        (["--baseline=guess"], "unknown baseline 'guess'"),
        (["--baseline=control-group"], "--control-pool"),
        (["--config=bad.toml"], "unknown field `timzone`"),
        (["--out=bad.toml/x"], "cannot be written"),
    ],
)
def test_what_cannot_be_used_exits_2_with_its_cause(call, files, tmp_path, arguments, cause):
    (tmp_path / "bad.toml").write_text('timzone = "UTC"')
    code, _, err = call("replay", *files, "--out=out", *arguments)
    assert (code, cause in err) == (2, True), err


def test_several_pools_without_members_are_warned_of_everywhere(call, tmp_path):
    Plain(days=13).feed(asked(), asked("b", pool="q")).write(tmp_path)
    (tmp_path / "settings.toml").write_text("[pools.Q]\nprice_per_kwh = 1")
    inputs = ["--readings=readings.csv", "--activations=activations.csv", "--config=settings.toml"]
    code, _, err = call("replay", *inputs, "--out=out")
    warning = "each of the 2 pools is credited with all 20 households"
    assert (code, err.count(warning), "WARNING" in err.splitlines()[-1]) == (0, 1, True)
    assert "1 pools in the settings match no pool, such as 'Q'" in err
    for name in ("report.html", "statement.html", "statement.json"):
        assert warning in (tmp_path / "out" / name).read_text()
    with pytest.warns(UserWarning, match=warning):
        flexwatch.replay(tmp_path / "readings.csv", tmp_path / "activations.csv")


def test_help_lists_every_command_once_under_a_heading_and_on_one_line(call):
    listed = call("--help")[1].split("exit.\n\n")[1].splitlines()
    commands = [line.split(maxsplit=1) for line in listed if line.startswith(" ")]
    assert sorted(name for name, _ in commands) == sorted(flexwatch.cli.flexwatch.commands)
    assert all(summary.endswith(".") and "..." not in summary for _, summary in commands)
    assert max(map(len, listed)) <= 78


def test_flags_beat_variables_which_beat_the_file_and_pools_override(tmp_path, monkeypatch):
    config = tmp_path / "settings.toml"
    config.write_text(
        'shards = 2\nhistory_days = 20\nbaseline = "pjm"\n[pools.p]\nbaseline = "caiso"\n'
    )
    for name, value in {"SHARDS": "3", "HISTORY_DAYS": "30", "BROKER": "a:1"}.items():
        monkeypatch.setenv(f"FLEXWATCH_{name}", value)
    settings = load_settings(config, shards=5)
    assert (settings.shards, settings.history_days, settings.kafka.broker) == (5, 30, "a:1")
    assert (settings.of("p").baseline, settings.of("q").baseline) == ("caiso", "pjm")
    with pytest.raises(UnusableError, match="pool 'p'"):
        load_settings(pools={"p": {"shards": 1}})


def test_audit_confirms_a_record_and_catches_a_changed_figure_or_reading(call, files, tmp_path):
    call("replay", *files, "--out", ".")
    code, out, _ = call("audit", "--verifications=verifications.jsonl", *files)
    assert (code, out.splitlines()[-1]) == (0, "3 of 3 confirmed")

    record = lines(tmp_path / "verifications.jsonl")[0]
    record["response_kwh"]["value"] += 1
    (tmp_path / "forged.json").write_text(json.dumps(record, indent=2))
    code, out, _ = call("audit", "--verifications=forged.json", *files)
    assert (code, "response_kwh.value: issued" in out) == (1, True)

    record["baseline"]["version"] = 1
    (tmp_path / "older.json").write_text(json.dumps(record))
    code, out, _ = call("audit", "--verifications=older.json", *files)
    assert (code, "made by version 1 of online" in out, "are those it" in out) == (1, True, True)

    (tmp_path / "fix.csv").write_text(
        "household,start,kwh,revision\nnorth-0000,2025-01-10T00:00Z,0.001,1\n"
    )
    code, out, _ = call(
        "audit", "--verifications=verifications.jsonl", *files, "--readings=fix.csv"
    )
    assert (code, "are not those it was made of" in out) == (1, True)

    code, out, _ = call("openadr-report", "--verifications=verifications.jsonl", "--program-id=w")
    assert [json.loads(line)["programID"] for line in out.splitlines()] == ["w"] * 3


def test_backtest_ranks_methods_and_shows_what_coarse_meters_hide(call, files, tmp_path):
    code, out, _ = call(
        "backtest", *files, "--methods=similar-day,online", "--windows=8", "--out=."
    )
    [result] = json.loads((tmp_path / "backtest.json").read_text())
    names = [one["method"] for one in result["scores"]]
    assert (code, names[-1], "moving-average floor" in names) == (0, "similar-day", True)
    assert "similar-day" in out and result["recommendation"] in out
    assert result["recommended"] == "online"
    per_home = [one["rmse_kw"] / int(size) for size, one in result["by_size"].items()]
    assert per_home[0] > 2 * per_home[-1]
    peaks = [
        one["peak_kw"] for one in result["activations"] if one["activation"] == "north-delivered"
    ]
    assert peaks == sorted(peaks, reverse=True) and peaks[-1] < 0.7 * peaks[0]
    assert (tmp_path / "backtest.html").read_text().count("<svg") == 2


def test_backtest_measures_a_known_noise(call, tmp_path):
    Plain(days=24, minutes=60).feed().write(tmp_path)
    assert (
        call("backtest", "--readings=readings.csv", "--methods=same-as-yesterday", "--out=.")[0]
        == 0
    )
    scores = pd.read_csv(tmp_path / "backtest.csv", index_col="method")
    # Two days' noise of 0.06 kW in each of 20 homes.
    assert scores.rmse_kw["same-as-yesterday"] == approx(0.06 * 40**0.5, rel=0.2)


def test_simulate_can_switch_on_every_fault(call, tmp_path):
    small = ["simulate", "--out=.", "--homes=5", "--days=6", "--interval=60"]
    assert call(*small, *(f"--fault={name}" for name in FAULTS))[0] == 0
    assert call(*small, "--fault=spike")[0] == 0
    assert pd.read_csv(tmp_path / "readings.csv")["kwh"].min() == -5000
    assert call("simulate", "--out=.", "--fault=gremlins")[0] == 2


def test_a_nasty_id_stays_text_in_the_report_and_the_tables(tmp_path):
    nasty, pool = '=cmd|"<script>alert(1)</script>', Plain().change(at(12, 17), at(12, 18), -1)
    pool.names[0] = "@" + nasty
    pool.members = [Membership(name, nasty) for name in pool.names]
    run(pool.feed(asked(nasty, pool=nasty))).write(tmp_path)
    tags, texts = tags_and_texts(tmp_path / "report.html")
    assert nasty in texts
    assert "svg" in tags and not tags & {"script", "link", "img"}
    for name in ("settlement.csv", "shares.csv"):
        row = next(csv.DictReader((tmp_path / name).open()))
        assert row["activation"] == row["pool"] == "'" + nasty
    assert row["household"] == "'@" + nasty


def test_the_real_activations_of_quebec():
    standing = quebec()
    setback = pd.read_csv(real("quebec/setbacks.csv"), index_col="id")["setpoint_drop_c"]
    deep = [
        one for name, one in standing.items() if name[2:] >= "2023-12-21" and setback[name] >= 3
    ]
    assert len(standing) == 105
    assert sum(one.responded for one in deep) >= 0.9 * len(deep)
    assert sum(one.response_kwh.value for one in deep) == approx(40_900, rel=0.15)
    assert sum(one.lead_kwh.value for one in deep) > 0 < sum(one.rebound_kwh.value for one in deep)
    assert [standing[f"{pool}-2024-02-27T22"].responded for pool in "ABC"] == [False] * 3


def test_every_public_name_loads_and_help_loads_nothing_heavy():
    assert all(getattr(flexwatch, name).__name__ == name for name in flexwatch.__all__)
    code = "import sys, flexwatch.cli; print(sorted({'numpy', 'pandas', 'faust'} & {*sys.modules}))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"
