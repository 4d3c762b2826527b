"""The docs' commands run, and their links lead somewhere."""

import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from tests.support.docs import blocks
from tests.support.kafka import SHORT_LIVED
from tests.support.processes import ROOT, free_port, require

PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]


def test_the_tutorial_runs_and_prints_what_it_shows(tmp_path):
    require(all(map(shutil.which, ["java", "mvn", "curl"])), "Java 17, Maven and curl")
    script = "".join(blocks("docs/tutorial.md", "sh"))
    for port in ("19092", "9464"):
        script = script.replace(port, str(free_port()))
    (tmp_path / "deploy").symlink_to(ROOT / "deploy")
    variables = os.environ | {
        **SHORT_LIVED,
        "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
        "CONTROLLER_PORT": str(free_port()),
        "no_proxy": "127.0.0.1",
    }
    shell = subprocess.Popen(
        ["bash", "-e", "-o", "pipefail", "-c", script],
        cwd=tmp_path,
        env=variables,
        stdout=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    try:
        printed = shell.communicate(timeout=500)[0]
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
    assert shell.returncode == 0
    shown = blocks("docs/tutorial.md", "text")
    assert len(shown) == 3
    assert [block for block in shown if block not in printed] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]+))?\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", one).replace(" ", "-") for one in headings]


def test_the_map_has_every_folder():
    [folders] = blocks("docs/architecture.md", "text")
    packages = {path.parent.name for path in ROOT.glob("[fos]*/*/**/__init__.py")}
    assert {name for name in packages if f" {name}/" not in folders} == set()
