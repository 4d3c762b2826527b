"""All that a partition knows about one pool, and the evidence that it makes."""

from collections.abc import Iterable

import numpy as np

from operators.core.arrays import Bools, Floats, ratio
from operators.core.columns import (
    ACTIVATION_SCOPE,
    CONTROL_GROUPS,
    CONTROL_SCOPE,
    POOL_SCOPE,
    Column,
)
from operators.core.grid import Grid
from operators.core.store import PoolStore
from operators.core.windows import Window, among, reach, share_households, window
from operators.pools.sums import PoolSums
from operators.pools.weather import WeatherLog
from operators.verification.evidence import Evidence, Overlap
from schemas.inputs import Activation
from schemas.internal import HouseholdCount, Roster, Span
from schemas.settings import Settings


class PoolFacts:
    def __init__(
        self, pool: str, store: PoolStore, weather: WeatherLog, settings: Settings
    ) -> None:
        self.pool = pool
        self.settings = settings.of(pool)
        self.grid = Grid(settings.interval_minutes, settings.grid_offset_minutes)
        self.sums = PoolSums(store, self.grid, settings.shards)
        self._store, self._weather = store, weather
        self._shards, self._history_days = settings.shards, settings.history_days
        self.activations: dict[str, Activation] = {}
        self.windows: dict[str, Window] = {}
        for activation in store.all(Activation, "activation"):
            self._hold(activation)
        self._rosters = {roster.shard: roster for roster in store.all(Roster, "roster")}

    def admit(self, activation: Activation) -> None:
        self._hold(activation)
        self._store.put(activation, "activation", activation.id)

    def forget(self, name: str) -> None:
        self.sums.drop_scope(ACTIVATION_SCOPE + name)
        self._store.drop("activation", name)
        del self.activations[name], self.windows[name]

    def take_roster(self, roster: Roster) -> tuple[set[str], list[range]]:
        """Returns the activations whose households changed, and the slots whose spans did."""
        held = self._rosters.get(roster.shard) or Roster(0, self.pool, roster.shard, {}, [], [])
        names = {name for name, count in roster.shares.items() if held.shares.get(name) != count}
        spans = ({*held.shared} ^ {*roster.shared}) | (
            {*held.control_busy} ^ {*roster.control_busy}
        )
        if names or spans or held.shares.keys() != roster.shares.keys():
            self._rosters[roster.shard] = roster
            self._store.put(roster, "roster", str(roster.shard))
        return names, [range(span.first, span.stop) for span in spans]

    def reach(self, name: str) -> range:
        return reach(self.windows[name], self.grid, self._history_days)

    def window(self, name: str) -> Window:
        """An activation's window, cut to fit between its neighbours."""
        others = (self.windows[other.id] for other in self._neighbours(name) if not other.cancelled)
        return among(self.windows[name], others)

    def ready(self, name: str) -> bool:
        """Whether every shard has said which of its households an activation counts."""
        return len(self._counts(name)) == self._shards

    def activated(self, slots: range, names: Iterable[str] | None = None) -> Bools:
        """Where households may have been steered. A cancellation may have come too late."""
        own = [self.windows[name].span for name in (self.windows if names is None else names)]
        return _mask(slots, own + self._shared())

    def weather(self, slots: range) -> tuple[Floats, Floats]:
        site = self._weather.site_for(self.pool, self.settings.weather_site)
        return self._weather.read(site, slots)

    def evidence(self, name: str) -> Evidence:
        slots = self.reach(name)
        counts = self._counts(name)
        own = self.window(name)
        sums = np.zeros((len(Column), len(slots)), np.int64)
        for shard, count in counts.items():
            if count.counted:
                scope = ACTIVATION_SCOPE + name if count.scoped else POOL_SCOPE
                part = self.sums.read(scope, slots, shard)
                absent = count.absent * (part[Column.MEMBERS] > 0)
                part[[Column.MEMBERS, Column.STRANGERS]] -= absent
                sums += part
        neighbours = self._neighbours(name)
        temperature_c, irradiance_wm2 = self.weather(slots)
        return Evidence(
            activation=self.activations[name],
            window=own,
            grid=self.grid,
            settings=self.settings,
            households=sum(count.households for count in counts.values()),
            counted=sum(count.counted for count in counts.values()),
            first=slots.start,
            sums=sums,
            activated=self.activated(slots, [name, *(other.id for other in neighbours)]),
            temperature_c=temperature_c,
            irradiance_wm2=irradiance_wm2,
            controls=self._controls(slots),
            overlap=self._overlap(self.activations[name], own, neighbours),
        )

    def _hold(self, activation: Activation) -> None:
        self.activations[activation.id] = activation
        self.windows[activation.id] = window(activation, self.grid)

    def _counts(self, name: str) -> dict[int, HouseholdCount]:
        return {
            s: roster.shares[name] for s, roster in self._rosters.items() if name in roster.shares
        }

    def _shared(self) -> list[Span]:
        return [span for roster in self._rosters.values() for span in roster.shared]

    def _neighbours(self, name: str) -> list[Activation]:
        own = self.activations[name]
        others = (self.activations[other] for other in sorted(self.activations) if other != name)
        return [other for other in others if share_households(own, other)]

    def _controls(self, slots: range) -> Floats | None:
        """kW for each household of each control group, where no activation steered them."""
        if self.settings.control_pool in (None, self.pool):
            return None
        sums = self.sums.read(CONTROL_SCOPE, slots)
        kw = ratio(sums[:CONTROL_GROUPS], sums[CONTROL_GROUPS:]) / (1000 * self.grid.hours)
        busy = [span for roster in self._rosters.values() for span in roster.control_busy]
        return np.where(_mask(slots, busy), np.nan, kw)

    def _overlap(self, activation: Activation, own: Window, others: list[Activation]) -> Overlap:
        """Activations of the same households split what they do together, by their promises."""
        slots = range(own.first, own.stop)
        flags = set()
        rivals = [(activation, own)]
        for other in others:
            theirs = self.windows[other.id]
            if other.cancelled or theirs.start >= own.end or theirs.end <= own.start:
                continue
            together = other.start < activation.end and activation.start < other.end
            if together and other.direction != activation.direction:
                flags.add("opposing_activation")
            elif other.households != activation.households:
                flags.add("households_shared")
            elif other.direction == activation.direction:
                flags.add("overlap")
                rivals.append((other, self.window(other.id)))
        if any(s.response_first < own.end and own.start < s.response_stop for s in self._shared()):
            flags.add("households_shared")
        if own.stop < self.windows[activation.id].stop:
            flags.add("rebound_cut_short")
        promised = all(rival.kw for rival, _ in rivals)
        sizes = np.array([(rival.kw or 1.0) if promised else 1.0 for rival, _ in rivals])[:, None]
        asked = sizes * np.array([theirs.requested(slots) for _, theirs in rivals])
        spans = [Span(theirs.first, theirs.stop, 0, 0) for _, theirs in rivals]
        beside = sizes * np.array([_mask(slots, [span]) for span in spans])
        claims = np.where(asked.any(axis=0), asked, beside)
        return Overlap(ratio(claims[0], claims.sum(axis=0), 1.0), tuple(sorted(flags)))


def _mask(slots: range, spans: list[Span]) -> Bools:
    mask = np.zeros(len(slots), np.bool_)
    for span in spans:
        mask[max(span.first - slots.start, 0) : max(span.stop - slots.start, 0)] = True
    return mask
