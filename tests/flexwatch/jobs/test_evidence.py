"""A pack made from the stored state confirms its verdict offline, and fails once it is changed."""

import csv
import io
import json
import zipfile
from hashlib import sha256

import numpy as np
import pytest
from msgspec.structs import replace

from flexwatch import Erasure, Membership, Reading, UnusableError, Weather
from flexwatch.jobs.evidence import audit_pack, export
from tests.support import forms
from tests.support.installation import Installation
from tests.support.pools import Plain, asked, at

ODD_IDS = ["=1+1", "'quoted", 'a,"b"', " +x", "007", "NA", "null", "Århus/東京"]


def exported(made, path, name="a"):
    return export(name, made.read_tables, made.pipeline.settings, path, lambda *_: None)


def verified(pool, *messages, until=16, **settings):
    made = Installation(pool, price_per_kwh=0.4, penalty_per_kwh=0.1, shards=3, **settings)
    made.send(*messages)
    made.read_until(until)
    return made


def cutting(**sizes):
    return Plain(**{"homes": 12, "days": 16} | sizes).change(at(12, 17), at(12, 18), -1.0)


def plain():
    weather = [Weather(at(0, hour), 5.3 + hour % 7, hour % 5 or None) for hour in range(16 * 24)]
    elsewhere = Weather(at(12, 17), 30.0, site="far")
    return verified(cutting(), asked(kw=15), asked("b", 9, kw=12), *weather, elsewhere)


def provisional():
    return verified(cutting(), asked(kw=12), until=13, baseline="hybrid")


def two_sided_with_controls():
    pool = cutting().change(at(12, 17), at(12, 18), 1.0, slice(8, None))
    pool.members[8:] = [Membership(name, "controls") for name in pool.names[8:]]
    settings = {"baseline": "online-two-sided", "alternatives": ("control-group",)}
    busy = asked("busy", 10, pool="controls")
    return verified(pool, asked(kw=8), busy, control_pool="controls", **settings)


def named_and_shared_with_another_pool():
    pool = cutting()
    pool.names[: len(ODD_IDS)] = ODD_IDS
    pool.members = [Membership(name, "p") for name in pool.names]
    pool.members += [Membership(name, "q") for name in [*pool.names[4:7], "only-q"]]
    named = asked(kw=6, households=tuple(pool.names[:8]))
    return verified(pool, named, asked("other", pool="q", kw=2))


def meters_of_every_kind():
    pool = cutting(homes=20).change(at(4), at(13), np.nan, 0).change(at(0), at(8), np.nan, 1)
    pool.members[2] = Membership(pool.names[2], "p", at(2), at(11))
    kw = np.full(16 * 24 * 60, 2.0) + np.random.default_rng(0).normal(0, 0.2, 16 * 24 * 60)
    climbing = [replace(one, kwh=900 + n) for n, one in enumerate(forms.readings("r", kw, 15))]
    sent = [*forms.readings("hourly", kw, 60), *forms.registers("sampled", kw, 700), *climbing]
    members = [Membership(name, "p") for name in ("hourly", "sampled", "r", "never")]
    estimate = Reading("h05", at(12, 17.25), 0.3, quality="estimated", revision=3)
    return verified(pool, *members, *sent, estimate, asked(hour=17.25, hours=0.75, kw=15))


def old_and_with_its_early_history_expired():
    pool = Plain(homes=6, days=42, minutes=60).change(at(37, 17), at(37, 18), -1.0)
    made = verified(pool, until=36, history_days=10, horizon_days=5, purge_after_seconds=0)
    made.send(asked(day=37, kw=6))
    made.read_until(42)
    return made


@pytest.mark.parametrize(
    ("make", "flags"),
    [
        (plain, set()),
        (provisional, {"fallback_baseline"}),
        (two_sided_with_controls, set()),
        (named_and_shared_with_another_pool, {"households_shared", "overlap"}),
        (meters_of_every_kind, {"coarse_readings", "meters_set_aside", "silent_meters"}),
        (old_and_with_its_early_history_expired, set()),
    ],
)
def test_a_pack_confirms_the_verdict_that_was_issued(make, flags, tmp_path):
    made = make()
    assert made.standing["a"].response_kwh and flags <= {*made.standing["a"].flags}
    assert exported(made, tmp_path / "a.zip").differences == []
    checked = audit_pack(tmp_path / "a.zip")
    assert (checked.issued, checked.differences, checked.note) == (made.standing["a"], [], None)


def test_no_id_can_run_in_a_spreadsheet(tmp_path):
    exported(named_and_shared_with_another_pool(), tmp_path / "a.zip")
    for name in ("readings.csv", "memberships.csv", "households.csv"):
        ids = {row["household"] for row in rows(contents(tmp_path / "a.zip")[name])}
        assert {"'=1+1", "''quoted", "' +x", "007"} <= ids


def contents(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def rows(text):
    return list(csv.DictReader(io.StringIO(text.decode())))


@pytest.fixture(scope="module")
def pack(tmp_path_factory):
    exported(plain(), path := tmp_path_factory.mktemp("pack") / "a.zip")
    return contents(path)


def rewritten(pack, folder, changes, resealed=False):
    files = {name: text for name, text in (pack | changes).items() if text is not None}
    if resealed:
        manifest = json.loads(files["manifest.json"])
        manifest["files"] = {name: sha256(files[name]).hexdigest() for name in manifest["files"]}
        files["manifest.json"] = json.dumps(manifest).encode()
    with zipfile.ZipFile(folder / "changed.zip", "w") as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return folder / "changed.zip"


def with_reading(pack, start, **fields):
    table = rows(pack["readings.csv"])
    row = next(one for one in table if one["start"] == f"{start:%Y-%m-%dT%H:%M:%SZ}")
    row |= fields or {"kwh": round(float(row["kwh"]) + 0.001, 3)}
    writer = csv.DictWriter(text := io.StringIO(), table[0])
    writer.writeheader()
    writer.writerows(table)
    return {"readings.csv": text.getvalue().encode()}


def test_the_pack_has_plain_files_and_its_page(pack):
    assert len(rows(pack["readings.csv"])) == 12 * 96 * 15
    assert {one["site"] for one in rows(pack["weather.csv"])} == {""}
    assert json.loads(pack["terms.json"])["activations"]["a"]["price_per_kwh"] == 0.4
    assert b"against a promise of 15.0 kWh" in pack["verdict.html"]


@pytest.mark.parametrize("start", [at(12, 17), at(3)], ids=["response", "history"])
def test_one_changed_wh_fails_even_if_the_manifest_is_made_to_fit(pack, tmp_path, call, start):
    path = rewritten(pack, tmp_path, with_reading(pack, start), resealed=True)
    code, printed, _ = call("audit", "--evidence", path)
    assert code == 1
    assert (
        "a revision 1: DIFFERS\n  the readings, weather, terms or pool settings are not" in printed
    )


def test_a_changed_reading_that_the_verdict_does_not_read_fails_too(pack, tmp_path):
    changed = audit_pack(rewritten(pack, tmp_path, with_reading(pack, at(14))))
    assert changed.differences == ["readings.csv is not the file that was exported"]


def test_a_changed_price_fails_by_the_money(pack, tmp_path):
    terms = pack["terms.json"].replace(b'"price_per_kwh": 0.4', b'"price_per_kwh": 0.5')
    changed = audit_pack(rewritten(pack, tmp_path, {"terms.json": terms}, resealed=True))
    assert [line.partition(":")[0] for line in changed.differences] == ["payment", "amount"]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda pack: {"weather.csv": None}, "has no weather.csv"),
        (lambda pack: {"terms.json": b"{"}, "terms.json cannot be read"),
        (lambda pack: {"readings.csv": b"a,b\n1,2\n"}, "readings.csv cannot be read"),
        (lambda pack: {"memberships.csv": b"household\nh\n"}, "missing required field `pool`"),
        (lambda pack: with_reading(pack, at(3), kwh="nan"), "a `kwh` is out of range"),
        (lambda pack: with_reading(pack, at(3), kwh=""), "readings.csv cannot be read"),
        (lambda pack: with_reading(pack, at(3), household="x"), "the household 'x' is unknown"),
        (lambda pack: {"terms.json": pack["terms.json"].replace(b"online", b"x")}, "baseline 'x'"),
    ],
)
def test_a_broken_pack_is_refused_by_name(pack, tmp_path, change, cause):
    with pytest.raises(UnusableError, match=cause):
        audit_pack(rewritten(pack, tmp_path, change(pack)))


def test_a_correction_too_small_for_a_revision_is_confirmed_and_told_of(tmp_path):
    made = plain()
    made.send(made.correction(at(12, 17), 0.02))
    assert made.standing["a"].revision == 1
    exported(made, tmp_path / "a.zip")
    checked = audit_pack(tmp_path / "a.zip")
    assert checked.differences == []
    assert "corrected after it was issued" in checked.note


def test_the_export_says_why_it_has_no_verdict_or_can_no_longer_give_it(tmp_path):
    made = plain()
    made.send(asked("later", 20), Erasure("h03"))
    for name, cause in (("later", "has no verdict yet"), ("typo", "no pool holds")):
        with pytest.raises(UnusableError, match=cause):
            exported(made, tmp_path / "none.zip", name)
    checked = exported(made, tmp_path / "a.zip")
    assert "households: issued 12, recomputed 11" in checked.differences
    assert "has been erased" in checked.note
    assert [path.name for path in tmp_path.iterdir()] == ["a.zip"]
