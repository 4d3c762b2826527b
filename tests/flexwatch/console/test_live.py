"""One installation on Kafka, as an operator and then an auditor meet it."""

import json
import signal
from types import SimpleNamespace

import pytest

from flexwatch import Membership, Reading
from schemas.inputs import INPUTS, alias_of
from streams.worker.changelogs import stored_tables
from tests.support.browser import browser_page
from tests.support.pools import Plain, asked, at, everything
from tests.support.postgres import Postgres
from tests.support.processes import end, free_port, get, until
from tests.support.site import Site
from tests.support.tables import keys_with

NAME = "a/<b>"
LEAVER = "who-left"


@pytest.fixture(scope="module")
def live(kafka, tmp_path_factory):
    folder = tmp_path_factory.mktemp("live")
    (folder / "settings.toml").write_text("[pools.p]\nprice_per_kwh = 0.5\n[pools.nroth]\n")
    pool = Plain(homes=10, days=16).change(at(12, 17), at(12, 18), -0.9)
    pool.names[0] = LEAVER
    pool.members[0] = Membership(LEAVER, "p")
    waiting = [one for one in everything(pool.feed()) if isinstance(one, Reading)]
    with Site(kafka, folder, timezone="UTC", config=folder / "settings.toml") as site:

        def read_until(day, hour=0, without=None):
            due = [one for one in waiting if one.start < at(day, hour)]
            del waiting[: len(due)]
            site.send([one for one in due if one.household != without])

        # The console waits for the topics that the worker then creates.
        site.spawn("serve", "--port", port := free_port())
        until(lambda: "a worker creates it" in get(port, "/")[1], what="the console")
        worker = site.worker()
        site.send(pool.members)
        read_until(12, 16)
        yield SimpleNamespace(site=site, worker=worker, port=port, read_until=read_until)


@pytest.fixture
def settled(live):
    """With the final, which the first test watches coming about."""
    if not live.site.read("verifications"):
        live.site.send([asked(NAME, kw=12)])
        live.read_until(13)
        until(lambda: live.site.read("verifications"))
        live.read_until(15)
    until(lambda: live.site.raw("shares"))
    return live


def status(site):
    found = json.loads(site.run("status", "--json").stdout)
    return SimpleNamespace(
        states={
            one["activation"]: (one["state"], one["waiting_for"]) for one in found["activations"]
        },
        **found,
    )


def test_a_browser_watches_an_activation_from_scheduled_to_final_and_opens_its_page(live):
    with browser_page() as page:
        page.goto(f"http://127.0.0.1:{live.port}/")
        page.evaluate("window.neverReloaded = true")
        page.get_by_text("None is scheduled.").wait_for()

        def shows(where, *texts):
            found = page.locator(where, has_text=NAME)
            for text in texts:
                found = found.filter(has_text=text)
            found.wait_for()

        live.site.send([asked(NAME, kw=12)])
        shows("tr", "scheduled")
        live.read_until(12, 17.5)
        shows(".card", "running", "of 12.0 promised")
        assert float(page.inner_text(".delivery").split()[0]) == pytest.approx(9, abs=0.6)
        live.read_until(12, 19)
        shows(".card", "of rebound")
        live.read_until(13)
        shows("tr", "provisional", "partial")
        live.read_until(15)
        shows("tr", "final", "partial")
        assert page.evaluate("window.neverReloaded")

        page.get_by_role("link", name=NAME).click()
        assert "against a promise of 12.0 kWh, but the performance" in page.inner_text(".reason")
        assert page.locator(".chart .band").is_visible()
        page.get_by_text("1 to 10 of 10").wait_for()
        assert f"{live.site.read('settlements')[-1].amount} EUR" in page.inner_text(".figures")


def test_status_metrics_and_the_log_tell_of_a_mistyped_pool_a_silent_one_and_bad_meters(settled):
    site = settled.site
    site.send([asked("typo", 15, pool="P"), asked("waits", 15)])
    site.send_raw("readings", *[b'{"household": "h01", "kwh": "much"}'] * 500)
    settled.read_until(15, 1, without="h02")
    until(lambda: [one for one in site.read("pool-status") if one.silent and one.rejected])
    site.await_log("activation 'typo' of pool 'P' names a pool that has no members")
    found = status(site)
    assert found.states == {
        NAME: ("final", None),
        "typo": ("scheduled", "unknown_pool"),
        "waits": ("scheduled", "readings"),
    }
    assert found.warnings == ["The settings have [pools.nroth], but no such pool has members."]
    printed = site.run("status").stdout
    assert "silent in p: h02\nrejected in p: h01 (invalid)" in printed
    assert "It waits for readings. Its result has been due for" in printed
    metrics = get(settled.worker.port, "/metrics")[1]
    assert 'flexwatch_unknown_pool_activations{pool="P"} 1.0' in metrics
    assert 'flexwatch_pool_overdue_seconds{pool="p"}' in metrics
    for line in (
        "pools partitions: gained 0, 1; lost none",
        "the settings have [pools.nroth], but no such pool has members",
        f"activation {NAME!r} of pool 'p': revision 2 is final, partial",
        f"500 rejected as invalid; the first from {site.topic('readings')}",
    ):
        site.await_log(line)
    # The worker may have caught up before the members were sent.
    assert site.log.count("[pools.p]") == site.log.count("the pool 'p' has members now")


def test_tail_filters_and_starts_from_now(settled):
    def tail(*flags):
        result = settled.site.run("tail", *flags, "--until-idle", 0)
        return [json.loads(line) for line in result.stdout.splitlines()] or result.stderr

    settled.site.send([asked("other", 15, pool="q", cancelled=True)])
    assert [one["id"] for one in tail("activations", "--pool", "q")] == ["other"]
    assert [one["revision"] for one in tail("verifications", "--activation", NAME)] == [1, 2]
    assert tail("activations", "--from-now") == ""
    assert "name no pool to filter by" in tail("readings", "--pool", "p")


def test_a_second_worker_comes_and_goes_and_no_error_is_logged(settled):
    second = settled.site.worker()
    until(lambda: "lost 0" in settled.site.log or "lost 1" in settled.site.log)
    assert end(second, signal.SIGTERM) == 0
    assert " ERROR " not in settled.site.log


def test_with_the_input_topics_emptied_a_pack_confirms_the_verdict(settled, tmp_path):
    for topic in INPUTS:
        settled.site.expire(topic)
    assert settled.site.raw("readings") == []
    exported = settled.site.run("evidence", NAME, "--out", tmp_path / "pack.zip")
    assert (exported.returncode, exported.stderr) == (0, "")
    audited = settled.site.run("audit", "--evidence", tmp_path / "pack.zip", broker="127.0.0.1:1")
    digest = settled.site.finals(1)[NAME].inputs_digest
    assert (audited.returncode, audited.stdout) == (0, f"{NAME} revision 2: confirmed, {digest}\n")


def test_erase_clears_the_tables_the_database_and_the_console_and_leaves_the_final(
    settled, tmp_path
):
    site, alias = settled.site, alias_of(LEAVER)
    shares = "SELECT household, amount FROM shares ORDER BY amount, response_kwh"
    issued = site.finals(1)[NAME]
    with Postgres() as postgres:
        sink = site.spawn("sink", "--postgres", postgres.dsn)
        site.send_raw("shares", json.dumps({"household": LEAVER}).encode())
        until(lambda: len(postgres.rows(shares)) == 10 and postgres.rows("TABLE sink_unreadable"))
        before = postgres.rows(shares)
        printed = site.run("erase", LEAVER).stdout
        assert f"up to 14 days: {site.topic('readings')}" in printed
        assert f"with no limit: {site.topic('shares')}\n" in printed
        for stage in ("ledger", "pools"):
            tables = stored_tables(site.settings.kafka, stage, lambda _: True)
            assert keys_with(tables.values(), LEAVER) == []
        renamed = [(alias if name == LEAVER else name, amount) for name, amount in before]
        until(lambda: postgres.rows(shares) == renamed, what="the alias in the database")
        assert LEAVER not in str(postgres.rows("TABLE sink_unreadable"))

        # A database that is filled anew from the topics does not get the id back.
        end(sink)
        postgres.rows("TRUNCATE shares, sink_offsets, erased")
        site.spawn("sink", "--postgres", postgres.dsn)
        until(lambda: postgres.rows(shares) == renamed, what="the shares, copied again")
        again = site.run("erase", LEAVER, "--postgres", postgres.dsn).stdout
        assert "No readings or memberships" in again and "Its 0 shares" in again
    page = get(settled.port, "/api/activations/a%2F%3Cb%3E")[1]
    assert alias in page and LEAVER not in page
    site.run("statement", "--out", tmp_path)
    assert alias in (tmp_path / "statement-shares.csv").read_text()
    assert site.finals(1)[NAME] == issued


def test_the_console_says_when_no_worker_runs(settled):
    assert end(settled.worker, signal.SIGTERM) == 0
    until(lambda: "No worker is running" in get(settled.port, "/")[1], what="the warning")
