import os
import sys
from dataclasses import replace

# Before numpy loads, as the command line does.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
from hypothesis import settings

from flexwatch.cli import main
from operators.baselines import DEFAULT, METHODS
from tests.support.kafka import Kafka
from tests.support.postgres import Postgres
from tests.support.site import Site

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def kafka(tmp_path_factory):
    with Kafka(tmp_path_factory.mktemp("kafka")) as broker:
        yield broker


@pytest.fixture
def site(kafka, tmp_path):
    with Site(kafka, tmp_path) as made:
        yield made


@pytest.fixture
def postgres():
    with Postgres() as server:
        yield server


@pytest.fixture(autouse=True)
def no_ambient_settings(monkeypatch):
    for name in [name for name in os.environ if name.startswith("FLEXWATCH_")]:
        monkeypatch.delenv(name)


@pytest.fixture(autouse=True)
def no_pool_is_held_back(caplog, request):
    """An error in a pool's work raises nothing, so it could pass a test unseen."""
    yield
    if not request.node.get_closest_marker("holds"):
        records = caplog.get_records("call")
        assert [one.getMessage() for one in records if one.name.endswith(".holds")] == []


@pytest.fixture
def call(monkeypatch, capsys, tmp_path):
    def invoke(*arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", ["flexwatch", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return invoke


@pytest.fixture
def later_method(monkeypatch):
    """Installs a release whose default baseline is 2% higher, and has the next version."""

    def install():
        old = METHODS[DEFAULT]
        new = replace(
            old, estimate=lambda *case: 1.02 * old.estimate(*case), version=old.version + 1
        )
        monkeypatch.setitem(METHODS, DEFAULT, new)

    return install
