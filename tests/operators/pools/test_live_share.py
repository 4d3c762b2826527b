"""A pool of which only a share reports at once, and the rest through a hub on the next day."""

import numpy as np
import pytest
from pytest import approx

from flexwatch import Detection, PoolInterval, Verification
from tests.support.installation import Installation
from tests.support.pools import Plain, asked, at, of, run, unnumbered


class WithHub(Installation):
    """The hub delivers each day at 06:00 on the next."""

    def __init__(self, pool, live):
        super().__init__(pool, materiality_kwh=0)
        self.live = set(pool.names[:live])

    def read_until(self, day, hour=0):
        by_hub = at(day if hour >= 6 else day - 1)

        def due(one):
            return one.start < (at(day, hour) if one.household in self.live else by_hub)

        sent = [one for one in self.waiting if due(one)]
        self.waiting = [one for one in self.waiting if not due(one)]
        return self.send(*sent)


def unlike(days=16):
    """Twenty homes, of which the last eight use twice as much and peak at other times."""
    pool = Plain(days=days)
    pool.kw[:, 12:] = 2 * np.roll(pool.kw[:, 12:], 30, axis=0)
    return pool


@pytest.mark.parametrize("live", [8, 12])
@pytest.mark.parametrize("restarted", [False, True])
def test_the_live_meters_show_the_response_at_once_and_the_verdict_waits(live, restarted):
    pool = unlike().change(at(12, 17), at(12, 18), -1.0).change(at(12, 18), at(12, 18.5), 1.0)
    site, share = WithHub(pool, live), live / 20
    site.send(activation := asked(kw=20))
    site.read_until(12, 17)
    outputs = site.read_until(12, 17.25)
    [started] = of(Detection, outputs)
    assert (started.kind, started.at, started.live_share) == ("response_started", at(12, 17), share)
    assert started.kw == approx(live, abs=0.6)
    shown = of(PoolInterval, outputs)[-1]
    assert (shown.start, shown.coverage, shown.live_share) == (at(12, 17), share, share)
    assert (shown.delivered_kw, shown.promised_kw) == (approx(live, abs=0.6), live)
    assert shown.baseline_kw - shown.measured_kw == approx(shown.delivered_kw, abs=2e-3)

    if restarted:
        site.restart()
    later = of(Detection, site.read_until(12, 23))
    assert [(one.kind, one.live_share) for one in later] == [
        (kind, share) for kind in ("response_ended", "rebound_started", "rebound_ended")
    ]
    assert {one.verdict for one in of(Verification, site.outputs)} <= {"insufficient_data"}

    site.read_until(13, 6)
    assert (site.standing["a"].verdict, site.standing["a"].coverage) == ("delivered", 1)
    site.read_until(16, 6)
    assert unnumbered(site.standing) == unnumbered(run(pool.feed(activation)).standing)
    site.check_intervals()
    assert len(of(Detection, site.outputs)) == 4


@pytest.mark.parametrize("live", [8, 12])
def test_live_meters_that_do_nothing_are_a_shortfall_of_their_share(live):
    site = WithHub(unlike(), live)
    site.send(asked(kw=20))
    [short] = of(Detection, site.read_until(12, 18))
    assert (short.kind, short.kw) == ("shortfall", approx(live, abs=0.6))


@pytest.mark.parametrize("live", [8, 12])
def test_between_activations_the_live_meters_raise_a_deviation_and_nothing_else(live):
    site = WithHub(unlike().change(at(14, 12), at(14, 15), -0.5), live)
    for day in range(1, 16):
        for hour in (3, 9, 21):
            site.read_until(day, hour)
    [found] = of(Detection, site.outputs)
    assert found.kind == "unscheduled_deviation" and at(14, 12) <= found.at < at(14, 13.5)
    assert site.intervals["p", at(15, 20)].coverage == live / 20
