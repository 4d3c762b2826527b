"""Kafka and a data folder that do not belong together."""

import shutil
import signal

import pytest

from streams.kafka import topics
from streams.kafka.client import end_offsets
from streams.kafka.folder import own_folder
from tests.support.kafka import Kafka
from tests.support.paid import Paid
from tests.support.processes import end, until
from tests.support.site import Site


def refusal(site, **changes):
    result = site.run("worker", **changes)
    assert (result.returncode, "Traceback" in result.stderr) == (2, False), result.stderr
    return result.stderr.splitlines()[-1]


def changelog_ends(site):
    names = (site.topic(f"internal.{stage}-changelog") for stage in ("ledger", "pools"))
    return {at: n for name in names for at, n in end_offsets(site.settings.kafka, name).items()}


def test_a_restored_kafka_is_named_and_no_newer_table_is_carried_on_from(tmp_path):
    with Kafka(tmp_path) as broker, Site(broker, tmp_path) as site:
        paid, worker = Paid(site), site.worker()
        paid.await_final()
        end(worker, signal.SIGTERM)
        end(broker.process, signal.SIGTERM)
        shutil.copytree(tmp_path / "log", tmp_path / "backup")
        broker.start()

        worker, backed_up = site.worker(), paid.local.snapshot()
        paid.correct(3.0)
        paid.await_final()
        end(worker, signal.SIGTERM)
        newer_ends = changelog_ends(site)
        end(broker.process)
        shutil.rmtree(tmp_path / "log")
        (tmp_path / "backup").rename(tmp_path / "log")
        broker.start()
        assert "Kafka is older than the data folder: partition " in refusal(site)

        # Another worker takes the changelogs past where the old folder's tables end.
        paid.local.pipeline.tables = backed_up
        paid.local.restart()
        worker = site.worker(data_dir=tmp_path / "empty")
        for home in range(1, 5):
            paid.correct(0.1, home)
            paid.await_final()
        until(lambda: all(stop > newer_ends[at] for at, stop in changelog_ends(site).items()))
        end(worker, signal.SIGTERM)
        site.worker()
        assert "has moved on from the table, which is rebuilt" in site.log
        paid.correct(0.1, home=7)
        paid.await_final()


def test_a_lost_kafka_is_named_before_anything_is_created(site):
    with own_folder(site.settings, "0123456789ab") as folder:
        pass
    assert "so Kafka has lost its topics. To start empty, remove that folder" in refusal(site)
    with site.admin() as admin:
        assert not [name for name in admin.list_topics() if name.startswith(site.topic(""))]
    shutil.rmtree(folder.parent)
    topics.prepare(site.settings)


@pytest.mark.parametrize(
    ("origin", "logged"), [({"broker": "127.0.0.1:1"}, 1), ({"topic_prefix": "x."}, 0)]
)
def test_the_tables_of_another_installation_stop_nothing(site, kafka, caplog, origin, logged):
    with own_folder(Site(kafka, site.folder, **site.values | origin).settings, "0123456789ab"):
        topics.prepare(site.settings)
    assert caplog.text.count("If Kafka has lost its topics, stop this worker") == logged


def test_a_changelog_that_has_lost_records_is_never_recovered_from(site, tmp_path):
    paid, worker = Paid(site), site.worker()
    paid.await_final()
    end(worker, signal.SIGTERM)
    site.configure("internal.ledger-changelog", {"cleanup.policy": "delete"})
    site.expire("internal.ledger-changelog", before=5)
    site.configure("internal.ledger-changelog", {"cleanup.policy": "compact"})
    assert "and the data folder lacks them" in refusal(site, data_dir=tmp_path / "empty")
    worker = site.worker()
    assert "keep this data folder" in site.log
    paid.correct(1.0)
    paid.await_final()
    end(worker, signal.SIGTERM)

    with site.admin() as admin:
        admin.delete_topics([site.topic("internal.ledger-changelog")])
    gone = refusal(site, connect_seconds=4)
    assert "ledger-changelog does not exist" in gone and "Backup and restore" in gone
    topics._create(site.settings.kafka, topics.all_topics(site.settings))
    assert "or was created anew" in refusal(site, data_dir=tmp_path / "empty")
