"""A worker that was frozen with a write in hand, and resumes after another has taken over."""

import signal
from pathlib import Path

import pytest

from tests.support.paid import Paid
from tests.support.processes import end, get, until


def frozen(process):
    return Path(f"/proc/{process.pid}/stat").read_text().rpartition(") ")[2].startswith("T")


@pytest.mark.parametrize(
    "point",
    ["Frame", "Sums", "Sums:commit", "pool-intervals"],
    ids=["intake", "ledger", "ledger before its commit", "pools"],
)
def test_what_a_frozen_worker_had_in_hand_changes_nothing(site, tmp_path, point):
    paid, switch = Paid(site), tmp_path / "switch"
    first = site.worker(tamper=("freeze", switch, point))
    paid.check_all()
    switch.touch()
    paid.correct(4.0)
    until(lambda: frozen(first), what="the freeze")

    second = site.worker()
    paid.correct(-1.0)
    paid.await_final()
    first.send_signal(signal.SIGCONT)
    site.await_log("taken again")
    until(lambda: get(first.port, "/readyz")[0] == 200, what="the first worker's return")
    # In the hour after, so that the sums of the response are not sent again.
    paid.send(paid.local.correction(paid.local.standing["a"].end, 0.5, home=2))
    paid.check_all()

    for worker in (first, second):
        assert end(worker, signal.SIGTERM) == 0
    site.worker(data_dir=tmp_path / "empty")
    paid.correct(0.5, home=1)
    paid.check_all()
