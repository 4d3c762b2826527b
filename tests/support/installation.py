"""A `Pipeline` that can be restarted with other settings, with all that it has published."""

from pytest import approx

from flexwatch import (
    ActivationState,
    Flexibility,
    Pipeline,
    PoolInterval,
    PoolStatus,
    Reading,
    Replay,
    Settings,
    Settlement,
    Verification,
)
from tests.support.pools import at, everything, of


class Installation:
    """Its wall clock shows `now` while that is set."""

    def __init__(self, pool, now=None, **settings):
        self.pool, self.now, self.outputs, self.statuses = pool, now, [], []
        self.values = {"interval_minutes": pool.grid.minutes, "shards": 2} | settings
        self._start(None)
        self.waiting = [one for one in everything(pool.feed()) if isinstance(one, Reading)]
        self.send(*pool.members)

    def _start(self, tables):
        self.pipeline = Pipeline(Settings(**self.values), tables)
        self.pipeline.on_status = self.statuses.append
        if self.now is not None:
            self.pipeline.wall_clock = lambda: self.now.timestamp()

    def send(self, *messages):
        """Returns what they lead to."""
        self.pipeline.send(messages)
        self.outputs += (new := self.pipeline.poll())
        return new

    def read_until(self, day, hour=0):
        due = [one for one in self.waiting if one.start < at(day, hour)]
        self.waiting = self.waiting[len(due) :]
        return self.send(*due)

    def restart(self, **changes):
        self.values |= changes
        self._start(self.pipeline.tables)
        # A forecast is no result, and a start always publishes the present one.
        return [one for one in self.send() if not isinstance(one, Flexibility)]

    def correction(self, start, kwh, home=0):
        """A reading that adds `kwh` to what a home first reported."""
        row = self.pool.grid.slot(start) - self.pool.first
        was = round(float(self.pool.kw[row, home]) * self.pool.grid.hours, 3)
        return Reading(self.pool.names[home], start, was + kwh, revision=1)

    def read_tables(self, stage, wanted):
        """As `export` reads them from the changelogs."""
        own = ((n, table) for (name, n), table in self.pipeline.tables.items() if name == stage)
        return {n: {key: table[key] for key in filter(wanted, table)} for n, table in own}

    def snapshot(self):
        return {where: dict(table) for where, table in self.pipeline.tables.items()}

    @property
    def standing(self):
        return Replay.of(self.pipeline.settings, self.outputs).standing

    @property
    def states(self):
        return {one.activation: one for one in of(ActivationState, self.statuses)}

    @property
    def pools(self):
        return {one.pool: one for one in of(PoolStatus, self.statuses)}

    @property
    def settled(self):
        in_order = sorted(of(Settlement, self.outputs), key=lambda one: one.revision)
        return {one.activation: one for one in in_order}

    @property
    def intervals(self):
        return {(one.pool, one.start): one for one in of(PoolInterval, self.outputs)}

    def check_intervals(self):
        """Every record that names an activation agrees with its standing verification."""
        intervals, verified = self.intervals, self.standing
        for record in verified.values():
            for one in record.intervals if "window_incomplete" not in record.flags else ():
                shown = intervals[record.pool, one.start]
                assert shown.activation == record.activation
                assert (shown.phase, shown.method) == (one.phase, record.baseline.method)
                figures = shown.baseline_kw, shown.low_kw, shown.high_kw
                assert figures == approx((one.baseline_kw, one.low_kw, one.high_kw), abs=1e-9)
                assert shown.delivered_kw == approx(one.baseline_kw - shown.measured_kw, abs=2e-3)
        for shown in intervals.values():
            if record := verified.get(shown.activation):
                assert shown.pool == record.pool
                assert shown.start in [one.start for one in record.intervals]

    def check_revisions(self):
        records = set(of(Verification, self.outputs))
        assert len(records) == len({(one.activation, one.revision) for one in records})
