"""A worker meets an error that nobody foresaw, a damaged record, and a wrong clock."""

import re
import signal

from flexwatch import Membership
from tests.support.paid import Paid
from tests.support.pools import asked
from tests.support.processes import end, get, until


def test_a_pool_is_held_back_alone_and_goes_on_when_the_error_does(site, tmp_path):
    paid, switch = Paid(site), tmp_path / "switch"
    switch.touch()
    homes = [Membership(name, "q") for name in paid.local.pool.names]
    paid.send(*homes, asked("b", day=11, pool="q"))
    worker = site.worker(tamper=("error", switch, "q"))
    site.await_log("pool 'q' is held back by ZeroDivisionError('unforeseen')")
    assert site.finals(1).keys() == {"a"}
    assert 'flexwatch_pool_held{pool="q"} 1' in get(worker.port, "/metrics")[1]
    assert get(worker.port, "/readyz")[0] == 200
    switch.unlink()
    paid.await_final()
    site.await_log("pool 'q' is no longer held back")
    assert "flexwatch_pool_held{" not in get(worker.port, "/metrics")[1]


def test_the_operator_is_told_how_to_get_past_each_bad_record(site, tmp_path):
    paid, switch = Paid(site), tmp_path / "switch"
    switch.touch()
    tamper = ("error", switch, "bad")
    worker = site.worker(tamper=tamper)
    paid.await_final()
    site.send([Membership("bad", "p")])
    assert worker.wait(60) == 2
    site.send_raw("internal.pools", b"\x02 damaged on its way")
    paid.correct(1.0)
    [first] = re.findall(r'ZeroDivisionError.* set skip_records = \["(\w+)"\]', site.log)
    stopped = site.run("worker", tamper=tamper, skip_records=first)
    [second] = re.findall(r'internal.pools cannot be.* skip_records = \["(\w+)"\]', stopped.stderr)
    site.worker(tamper=tamper, skip_records=f"{first},{second}")
    paid.check_all()
    skipped = site.read("rejected")
    assert sorted(one.source.topic for one in skipped) == [
        site.topic("internal.ledger"),
        site.topic("internal.pools"),
    ]


def test_a_wall_clock_that_was_an_hour_ahead_stalls_nothing_once_it_is_right(site, tmp_path):
    paid, switch = Paid(site), tmp_path / "switch"
    worker = site.worker(tamper=("clock", switch, 3600))
    for kwh, step in enumerate([switch.touch, switch.unlink, switch.touch], 1):
        step()
        paid.correct(kwh)
        paid.await_final()
    # The next worker finds stamps from that hour in the topics.
    paid.correct(4)
    end(worker, signal.SIGKILL)
    site.worker()
    paid.await_final()
    until(lambda: "the wall clock stepped back" in site.log)
