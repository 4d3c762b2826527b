"""A small pool on Kafka with one final, and what that final must be after each correction."""

from flexwatch import Verification
from tests.support.installation import Installation
from tests.support.pools import Plain, asked, at, everything, of, unnumbered
from tests.support.processes import until

SETTINGS = {"timezone": "UTC", "interval_minutes": 60, "price_per_kwh": 1, "materiality_kwh": 0}


class Paid:
    """All that is sent goes to the in-process runner too."""

    def __init__(self, site):
        site.values |= SETTINGS
        pool = Plain(homes=8, minutes=60).change(at(12, 17), at(12, 18), -1.0)
        self.site, self.local = site, Installation(pool, **SETTINGS)
        self.send(*everything(pool.feed(asked(kw=20))))

    def send(self, *messages):
        self.site.send(messages)
        self.local.send(*messages)

    def correct(self, kwh, home=0):
        """All corrections have one revision, so that only their order tells which stands."""
        self.send(self.local.correction(at(12, 17), kwh, home))

    def await_final(self):
        expected = unnumbered(self.local.standing)
        until(
            lambda: unnumbered(self.site.finals(len(expected))) == expected, what="the right final"
        )

    def check_all(self):
        """No revision came that the corrections do not account for, and the curve agrees."""
        self.await_final()
        possible = {one.response_kwh for one in of(Verification, self.local.outputs)}
        assert {one.response_kwh for one in self.site.read("verifications")} <= possible

        def shown():
            return [one for one in self.site.read("pool-intervals") if one.start == at(12, 17)][-1]

        until(lambda: shown() == self.local.intervals["p", at(12, 17)], what="the right interval")
