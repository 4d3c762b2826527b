"""A worker of this release takes over from a running one of the release of format 1."""

import io
import signal
import subprocess
import tarfile

import pytest
from pytest import approx

from tests.support.installation import Installation
from tests.support.paid import SETTINGS
from tests.support.pools import Plain, asked, at
from tests.support.processes import ROOT, end, until

FORMAT_1 = "d6fd3e3"


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    packages = ["flexwatch", "operators", "schemas", "streams"]
    archive = subprocess.run(["git", "archive", FORMAT_1, *packages], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"the checkout lacks the commit {FORMAT_1}")
    folder = tmp_path_factory.mktemp("released")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


@pytest.mark.parametrize("disk", ["data", "empty"])
def test_finals_stay_open_activations_end_and_the_old_release_is_shut_out(
    site, released, tmp_path, disk
):
    site.values |= SETTINGS
    pool = Plain(homes=8, days=18, minutes=60)
    pool.change(at(12, 17), at(12, 18), -1.0).change(at(15, 17), at(15, 19), -1.0)
    local = Installation(pool, **SETTINGS)
    before = [one for one in local.waiting if one.start < at(15, 18)]
    old = site.worker(source=released)
    site.send([*pool.members, asked(kw=8), asked("open", day=15, hours=2, kw=8), *before])
    final = site.finals(1)["a"]
    assert final.baseline.version == 1
    if disk == "data":
        refused = site.run("worker")
        assert refused.returncode == 2
        assert "workers of format 1 are running: stop them all" in refused.stderr
    # The old worker is stopped in the middle of further input, the second time by force.
    site.send(local.waiting[len(before) : len(before) + 80])
    end(old, signal.SIGTERM if disk == "data" else signal.SIGKILL)

    site.worker(data_dir=tmp_path / disk)
    site.send(local.waiting[len(before) + 80 :])
    assert site.finals(2)["open"].response_kwh.value == approx(16, abs=0.7)
    assert site.finals(2)["a"] == final
    site.send([local.correction(at(12, 17), 2.0)])
    until(lambda: site.finals(2)["a"].revision == final.revision + 1, what="the correction")
    assert site.finals(2)["a"].response_kwh.value == approx(6, abs=0.5)
    assert "rebuilt" not in site.log and not site.read("rejected")

    shut_out = site.run("worker", source=released)
    assert shut_out.returncode == 2
    assert "the stored state has format 3: upgrade flexwatch" in shut_out.stderr
