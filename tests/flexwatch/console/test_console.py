"""The console's API and pages, served on loopback from the records of a pipeline."""

import base64
import json
from contextlib import contextmanager
from urllib.parse import quote, urlencode, urlsplit

import jsonschema
import numpy as np
import openapi_spec_validator
import pytest
from pytest import approx

from flexwatch import Erased, Membership, Replay, Settings, UnusableError
from flexwatch.console.access import Access
from flexwatch.console.board import Board
from flexwatch.console.server import serving
from flexwatch.console.sources import ResultSource, load_folder
from schemas.inputs import alias_of
from tests.support.browser import browser_page
from tests.support.installation import Installation
from tests.support.pools import Plain, asked, at
from tests.support.processes import get

MARKUP = "<img src=x onerror=alert(1)>\"'&amp;"
ODD_IDS = [MARKUP, "a/b/../c?x=1#y", "..", "100%25 +Å"]
NOW = at(14, 17.5)
TOKEN = "open sesame"


@pytest.fixture(scope="module")
def made():
    """`a` is final, the odd ones are provisional or final, and `running` delivers 9 of 12 kW."""
    pool = Plain(homes=10).change(at(11, 17), at(11, 18), -1.0).change(at(14, 17), at(15), -0.9)
    pool.names[0] = MARKUP
    pool.members = [Membership(name, "p") for name in pool.names]
    pool.members += [Membership("h01", MARKUP), Membership("gone", "silent")]
    site = Installation(pool.change(at(14, 17), at(15), np.nan, 0), NOW, price_per_kwh=0.5)
    site.send(asked(day=11, kw=10), asked("running", 14, kw=12), asked("next", 15))
    site.send(asked("typo", 15, pool="P"), asked("waits", 13, pool="silent"))
    site.send(*(asked(name, 13, 4 * n, kw=5, pool=MARKUP) for n, name in enumerate(ODD_IDS)))
    site.read_until(12)
    site.read_until(14, 17.5)
    return site


@contextmanager
def console(records, access=None):
    board = Board(Settings())
    board.add(records)
    with serving(board, ResultSource("test", now=lambda: NOW), access or Access(), 0) as url:
        yield urlsplit(url).port


@pytest.fixture(scope="module")
def port(made):
    with console(made.statuses + made.outputs) as number:
        yield number


def answer(port, path, **query):
    code, text = get(port, f"{path}?{urlencode(query)}")
    assert code == 200, text
    return json.loads(text)


def listed(port, **query):
    return [one["activation"] for one in answer(port, "/api/activations", **query)["activations"]]


def test_lists_filter_and_page(port):
    assert listed(port, pool="p") == ["next", "running", "a"]
    assert listed(port, pool="p", offset=1, limit=1) == ["running"]
    assert answer(port, "/api/activations", limit=1)["total"] == 9
    assert listed(port, state="final", verdict="delivered", q="") == ["a"]
    assert listed(port, q="RUN") + listed(port, q="%25 +å") == ["running", ODD_IDS[3]]
    assert listed(port, troubled="true") == ["typo", "waits"]
    assert listed(port, **{"from": "2025-01-17", "to": "2025-01-17"}) == ["a"]
    [pool] = answer(port, "/api/pools", troubled="true", q="P")["pools"]
    assert (pool["pool"], pool["silent"], pool["activations"]) == ("p", [MARKUP], 3)


def test_an_activation_has_its_reason_revisions_money_and_shares(port, made):
    one = answer(port, "/api/activations/a")
    assert one["reason"].startswith(f"The homes cut {one['response_kwh']['value']:.1f} kWh")
    assert [revision["verification"]["status"] for revision in one["revisions"]] == [
        "final",
        "provisional",
    ]
    assert float(one["amount"]) == approx(5, abs=0.2)
    assert sum(float(share["amount"]) for share in one["shares"]) == approx(float(one["amount"]))
    assert answer(port, "/api/activations/a", offset=8)["shares"] == one["shares"][8:]
    assert answer(port, "/api/activations/a", household="h03")["total"] == 1
    running = answer(port, "/api/activations/running")
    assert (running["delivered_kw"], running["promised_kw"]) == approx((9, 12), abs=0.6)
    assert "has no members" in answer(port, "/api/activations/typo")["reason"]


def test_the_order_and_repeats_of_topics_change_nothing(port, made):
    with console(made.outputs[::-1] + made.outputs + made.statuses) as other:
        for path in ("/api/activations", "/api/activations/a"):
            assert answer(other, path) == answer(port, path)


def test_an_erased_household_is_neither_shown_nor_found(made):
    with console([*made.outputs, Erased(alias=alias_of("h03"), found=True)]) as port:
        names = {one["household"] for one in answer(port, "/api/activations/a")["shares"]}
        assert (len(names), names & {"h03", alias_of("h03")}) == (10, {alias_of("h03")})
        assert answer(port, "/api/activations/a", household="h03")["shares"] == []


def test_every_answer_fits_the_openapi_document_which_is_valid(port):
    document = answer(port, "/openapi.json")
    openapi_spec_validator.validate(document)
    assert [*document["paths"]] == ["/api/pools", "/api/activations", "/api/activations/{id}"]
    for path, operations in document["paths"].items():
        schema = operations["get"]["responses"]["200"]["content"]["application/json"]["schema"]
        for name in ("a", "running"):
            given = answer(port, path.replace("{id}", name))
            jsonschema.validate(given, schema | {"components": document["components"]})


@pytest.mark.parametrize(
    ("path", "code", "cause"),
    [
        ("/api/activations/nothing", 404, "no activation 'nothing'"),
        ("/api/activations?limit=501", 400, "limit"),
        ("/api/activations?stat=final", 400, "stat"),
        ("/api/pools?offset=99999999999999999999", 400, "offset"),
        ("/activations?from=soon", 400, "from"),
        ("/activation", 404, "no activation"),
    ],
)
def test_a_wrong_request_is_told_why(port, path, code, cause):
    refused = get(port, path)
    assert refused[0] == code
    assert cause in refused[1]


def test_it_is_read_only_and_answers_only_to_loopback_names(port):
    assert get(port, "/api/activations/a", "DELETE")[0] == 405
    hosts = [f"localhost:{port}", "[::1]", "evil.example", "127.0.0.1.evil.example", "a@localhost"]
    assert [get(port, "/", Host=host)[0] for host in hosts] == [200, 200, 400, 400, 400]


def test_with_a_token_every_request_needs_it():
    basic = "Basic " + base64.b64encode(f"anyone:{TOKEN}".encode()).decode()
    with console([], Access(token=TOKEN, names=["Console.example"])) as port:
        for path in ("/", "/live.js", "/api/pools", "/openapi.json"):
            wrong = ("", "Bearer", "Bearer guess", "Basic é", f"Basic {TOKEN}")
            assert {get(port, path, Authorization=login)[0] for login in wrong} == {401}
            assert {
                get(port, path, Authorization=one)[0] for one in (basic, f"Bearer {TOKEN}")
            } == {200}
        assert get(port, "/", Authorization=basic, Host="console.example:443")[0] == 200
        assert get(port, "/", Authorization=basic, Host="other.example")[0] == 400


@pytest.mark.parametrize("flags", [("--host", "0.0.0.0"), ("--allow-host", "console.example")])
def test_it_does_not_start_beyond_loopback_without_a_token(call, tmp_path, flags):
    code, _, error = call("serve", "--results", tmp_path, *flags)
    assert code == 2
    assert "needs a token" in error


def test_a_folder_of_results_is_served(made, tmp_path):
    with pytest.raises(UnusableError, match=r"verifications\.jsonl: cannot be read"):
        load_folder(tmp_path, Board(Settings()))
    Replay.of(made.pipeline.settings, made.outputs).write(tmp_path)
    source = load_folder(tmp_path, board := Board(Settings()))
    with serving(board, source, Access(), 0) as url:
        port = urlsplit(url).port
        assert [one["pool"] for one in answer(port, "/api/pools")["pools"]] == [MARKUP, "p"]
        one = answer(port, "/api/activations/a")
        assert (one["state"], one["total"], len(one["detections"]) > 0) == ("final", 10, True)
        assert {get(port, path)[0] for path in ("/", "/pools", "/activation?id=a")} == {200}


def test_ids_stay_text_and_each_leads_to_its_page_and_nothing_is_wider_than_a_phone(port):
    for name in ODD_IDS:
        assert answer(port, f"/api/activations/{quote(name, safe='')}")["activation"] == name
    with browser_page(viewport={"width": 375, "height": 700}) as page:

        def check():
            assert page.locator("img").count() == 0
            assert page.evaluate("document.documentElement.scrollWidth") == 375

        for path in (
            "",
            "pools",
            "activation?id=a",
            "activation?id=running",
            "activation?id=<img>",
        ):
            page.goto(f"http://127.0.0.1:{port}/{path}")
            check()
        for name in ODD_IDS:
            page.goto(f"http://127.0.0.1:{port}/activations?{urlencode({'pool': MARKUP})}")
            check()
            assert page.input_value("[name=pool]") == MARKUP
            page.locator("td:first-child").get_by_role("link", name=name, exact=True).click()
            assert page.inner_text("h1").startswith(f"{name} provisional")
            check()


def test_the_report_shows_an_overview_and_one_activation_at_a_time(made, tmp_path):
    Replay.of(made.pipeline.settings, made.outputs).write(tmp_path)
    with browser_page() as page:
        page.goto((tmp_path / "report.html").as_uri())
        assert page.locator(".chart:visible").count() == 0
        assert f"{made.settled['a'].amount} EUR" in page.inner_text("#overview .figures")
        page.get_by_role("link", name="a", exact=True).click()
        assert page.locator(".chart:visible").count() == 1
        assert page.locator("#overview").is_hidden()
        assert page.inner_text("h1:visible") == "a delivered"
        page.get_by_role("link", name="Overview").click()
        assert page.locator("#overview").is_visible()
