"""All that a partition knows about one pool, and the evidence that it makes."""

from collections import Counter
from collections.abc import Iterable

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from operators.core.arrays import Bools, Floats, Ints, ratio
from operators.core.columns import CONTROL_GROUPS, Column
from operators.core.grid import Grid
from operators.core.scopes import CONTROL_PREFIX, LIVE_GROUP, POOL_SCOPE, activation_scope
from operators.core.store import PoolStore
from operators.core.weather import WeatherLog
from operators.core.windows import Window, among, homes_of, reach, share_households, window
from operators.pools.state.overlap import Claimant, credit
from operators.pools.state.sums import PoolSums
from operators.verification.evidence import Evidence, Overlap, SharedGroup
from operators.verification.screening import Command
from schemas.inputs import Activation
from schemas.internal import Admitted, HouseholdCount, Roster, Span
from schemas.settings import Settings
from schemas.terms import Terms
from schemas.units import sign_of


class AdmissionRecord(Struct, frozen=True):
    """`version` and `issued` are those of `Admitted`."""

    terms: Terms
    version: int = 0
    issued: int = 0
    changed: int = 0  # the version at which the activation or its terms last changed
    site: str | None = None  # of the weather that its final was made with
    moving: bool = False


class PoolFacts:
    """`settings` are the pool's present ones. Each activation has its own `terms`.

    The sums of the activations in `summing` are not whole yet.
    """

    def __init__(
        self, pool: str, store: PoolStore, weather: WeatherLog, settings: Settings
    ) -> None:
        self.pool = pool
        self.settings = settings.of(pool)
        self.grid = Grid.of(settings)
        self.sums = PoolSums(store, self.grid, settings.shards)
        self._store = store
        self._weather = weather
        self._shards = settings.shards
        self.activations: dict[str, Activation] = {}
        self.admissions: dict[str, AdmissionRecord] = {}
        self.terms: dict[str, Terms] = {}
        self.windows: dict[str, Window] = {}
        for activation in store.all(Activation, "activation"):
            held = store.get(AdmissionRecord, "admission", activation.id)
            if held is None:
                # Format 1 kept no terms, so its activations take the settings of the upgrade.
                held = AdmissionRecord(Terms.of(settings, pool))
                store.put(held, "admission", activation.id)
            self._hold(activation, held)
        self._rosters = {roster.shard: roster for roster in store.all(Roster, "roster")}
        self.summing = self._summing()

    @property
    def ever_members(self) -> int:
        return sum(roster.members for roster in self._rosters.values())

    @property
    def has_members(self) -> bool:
        """A roster that an earlier release stored does not count them."""
        return self.sums.exist or self.ever_members > 0

    def is_news(self, name: str, version: int) -> bool:
        """Admission says things again after a crash, even of an activation that has since left."""
        held = self.admissions.get(name)
        return version > (held.version if held else self._store.get(int, "moved", name) or 0)

    def admit(self, message: Admitted) -> bool:
        """Returns whether anything has changed but the numbers of its revision and intervals."""
        new = message.activation
        record = AdmissionRecord(message.terms, message.version, message.issued, message.version)
        same = False
        if (held := self.admissions.get(new.id)) is not None:
            renumbered = replace(
                self.activations[new.id], revision=new.revision, openadr=new.openadr
            )
            same = (renumbered, held.terms) == (new, message.terms)
            if same:
                record = replace(record, changed=held.changed, site=held.site)
        self._hold(new, record)
        self._store.put(new, "activation", new.id)
        self._store.put(record, "admission", new.id)
        return not same

    def erase(self, household: str) -> None:
        for name, held in self.activations.items():
            if (new := held.without(household)) is not held:
                self.activations[name] = new
                self._store.put(new, "activation", name)

    def start_moving(self, name: str, version: int) -> None:
        self._amend(name, moving=True, version=version)

    def keep_weather_site(self, name: str) -> None:
        """Which site serves a pool can change as sites appear, and a final must not follow."""
        site = self.site(name)
        if self.admissions[name].site is None and self._weather.has(site):
            self._amend(name, site=site)

    def forget(self, name: str) -> None:
        if (record := self.admissions.pop(name)).moving:
            self._store.put(record.version, "moved", name)
        self.sums.drop_activation(name)
        self._store.drop("activation", name)
        self._store.drop("admission", name)
        del self.activations[name], self.terms[name], self.windows[name]

    def take_roster(self, roster: Roster) -> tuple[set[str], list[range]]:
        """Returns the activations whose households changed, and the slots whose spans did."""
        held = self._rosters.get(roster.shard) or Roster(0, self.pool, roster.shard, {}, [], [])
        names = {name for name, count in roster.shares.items() if held.shares.get(name) != count}
        spans = {*held.shared} ^ {*roster.shared}
        spans |= {*held.control_busy} ^ {*roster.control_busy}
        same_lists = (held.shares.keys(), held.members) == (roster.shares.keys(), roster.members)
        if names or spans or not same_lists:
            self._rosters[roster.shard] = roster
            self._store.put(roster, "roster", str(roster.shard))
            self.summing = self._summing()
        return names, [range(span.first, span.stop) for span in spans]

    def reach(self, name: str) -> range:
        return reach(self.windows[name], self.grid, self.terms[name].history_days)

    def window(self, name: str) -> Window:
        """An activation's window, cut to fit between its neighbours."""
        others = (self.windows[other.id] for other in self._neighbours(name) if not other.cancelled)
        return among(self.windows[name], others)

    def ready(self, name: str) -> bool:
        """Whether every shard has said which households an activation counts, and summed them."""
        return len(self._counts(name)) == self._shards and name not in self.summing

    def activated(self, slots: range, names: Iterable[str] | None = None) -> Bools:
        """Where households may have been steered. A cancellation may have come too late."""
        own = [self.windows[name].span for name in (self.windows if names is None else names)]
        return _mask(slots, own + self._shared())

    def commands(self, slots: range, names: Iterable[str] | None = None) -> tuple[Command, ...]:
        """Those that touch these slots. Homes may have acted on a cancelled one too."""
        found = []
        for name in self.windows if names is None else names:
            own, asked = self.windows[name], self.activations[name]
            if own.start < slots.stop and slots.start < own.end:
                first, stop = own.start - slots.start, own.end - slots.start
                found.append(
                    Command(first, stop, sign_of(asked.direction), asked.limit_kw is not None)
                )
        return tuple(found)

    def weather(self, slots: range) -> tuple[Floats, Floats]:
        site = self._weather.site_for(self.pool, self.settings.weather_site)
        return self._weather.read(site, slots)

    def site(self, name: str) -> str:
        """That of the weather which an activation is verified with."""
        kept = self.admissions[name].site
        return self._weather.site_for(
            self.pool, self.terms[name].weather_site if kept is None else kept
        )

    def households(self, name: str) -> int:
        return sum(count.households for count in self._counts(name).values())

    def sums_of(self, name: str, slots: range) -> Ints:
        """Over the households that an activation counts."""
        parts = (self._part(name, slots, *one) for one in self._counts(name).items())
        return sum(parts, np.zeros((len(Column), len(slots)), np.int64))

    def live_households(self, name: str) -> int | None:
        """Those of an activation that report at once. None until every shard has been asked."""
        counts = [count.live for count in self._counts(name).values()]
        return None if None in counts else sum(filter(None, counts))

    def live_sums(self, name: str, slots: range) -> Ints:
        parts = (
            self._group(name, LIVE_GROUP, count.live, slots, shard)
            for shard, count in self._counts(name).items()
            if count.live
        )
        return sum(parts, np.zeros((len(Column), len(slots)), np.int64))

    def evidence(self, name: str) -> Evidence:
        slots = self.reach(name)
        own = self.window(name)
        neighbours = self._neighbours(name)
        names = [name, *(other.id for other in neighbours)]
        temperature_c, irradiance_wm2 = self._weather.read(self.site(name), slots)
        return Evidence(
            activation=self.activations[name],
            window=own,
            grid=self.grid,
            settings=self.terms[name],
            households=self.households(name),
            counted=self._counted(name),
            first=slots.start,
            sums=self.sums_of(name, slots),
            activated=self.activated(slots, names),
            temperature_c=temperature_c,
            irradiance_wm2=irradiance_wm2,
            controls=self._controls(name, slots),
            overlap=self._overlap(self.activations[name], own, neighbours),
            commands=self.commands(slots, names),
            bystanders=self._bystanders(name),
        )

    def _hold(self, activation: Activation, record: AdmissionRecord) -> None:
        self.activations[activation.id] = activation
        self.admissions[activation.id] = record
        self.terms[activation.id] = record.terms.applied_to(activation)
        self.windows[activation.id] = window(activation, self.grid)

    def _amend(self, name: str, **changes: object) -> None:
        self.admissions[name] = replace(self.admissions[name], **changes)
        self._store.put(self.admissions[name], "admission", name)

    def _counts(self, name: str) -> dict[int, HouseholdCount]:
        rosters = self._rosters.items()
        return {shard: roster.shares[name] for shard, roster in rosters if name in roster.shares}

    def _counted(self, name: str) -> int:
        return sum(count.counted for count in self._counts(name).values())

    def _part(self, name: str, slots: range, shard: int, count: HouseholdCount) -> Ints:
        if not count.counted:
            return np.zeros((len(Column), len(slots)), np.int64)
        if count.scoped:
            return self._group(name, "", count.counted, slots, shard)
        part = self.sums.read(POOL_SCOPE, slots, shard)
        absent = np.where(part[Column.MEMBERS] > 0, count.absent, 0)
        part[[Column.MEMBERS, Column.STRANGERS]] -= absent
        return part

    def _group(self, name: str, group: str, counted: int, slots: range, shard: int) -> Ints:
        part = self.sums.read(activation_scope(name, group), slots, shard)
        if group in self._rosters[shard].shares[name].by_difference:
            part += self.sums.read(POOL_SCOPE, slots, shard)
            # A raised `history_days` reaches back to days of which the pool has dropped its sums.
            part *= part[Column.MEMBERS] == counted
        return part

    def _summing(self) -> set[str]:
        counts = (one for roster in self._rosters.values() for one in roster.shares.items())
        return {name for name, count in counts if count.summing}

    def _shared(self) -> list[Span]:
        return [span for roster in self._rosters.values() for span in roster.shared]

    def _neighbours(self, name: str) -> list[Activation]:
        own = self.activations[name]
        others = (self.activations[other] for other in sorted(self.activations) if other != name)
        return [other for other in others if share_households(own, other)]

    def _bystanders(self, name: str) -> Ints | None:
        """None unless the pool has other homes, and no activation touched them in the response."""
        slots = range(self.windows[name].start, self.windows[name].end)
        others = self.windows.keys() - {name}
        if homes_of(self.activations[name]) is None or self.activated(slots, others).any():
            return None
        return self.sums.read(POOL_SCOPE, slots) - self.sums_of(name, slots)

    def _controls(self, name: str, slots: range) -> Floats | None:
        """kW for each household of each control group, where no activation steered them."""
        control_pool = self.terms[name].control_pool
        if control_pool is None or control_pool == self.pool:
            return None
        sums = self.sums.read(CONTROL_PREFIX + control_pool, slots)
        kw = ratio(sums[:CONTROL_GROUPS], sums[CONTROL_GROUPS:]) / (1000 * self.grid.hours)
        busy = [span for roster in self._rosters.values() for span in roster.control_busy]
        return np.where(_mask(slots, busy), np.nan, kw)

    def _overlap(self, activation: Activation, own: Window, others: list[Activation]) -> Overlap:
        name = activation.id
        flags = set()
        claimants = [self._claimant(activation)]
        for other in others:
            if other.cancelled or not own.meets(self.windows[other.id]):
                continue
            together = other.start < activation.end and activation.start < other.end
            if together and other.direction != activation.direction:
                flags.add("opposing_activation")
            elif homes_of(other) != homes_of(activation):
                flags.add("households_shared")
            elif other.direction == activation.direction:
                flags.add("overlap")
                claimants.append(self._claimant(other))
        if any(s.response_first < own.end and own.start < s.response_stop for s in self._shared()):
            flags.add("households_shared")
        if own.stop < self.windows[name].stop:
            flags.add("rebound_cut_short")
        if groups := self._shared_groups(name, claimants):
            flags.add("overlap")
        if len(groups) == 1 and groups[0].counted == self._counted(name):
            return Overlap(groups[0].credit, tuple(sorted(flags)), whole_group=groups[0].key)
        return Overlap(credit(claimants), tuple(sorted(flags)), groups)

    def _shared_groups(self, name: str, claimants: list[Claimant]) -> tuple[SharedGroup, ...]:
        """The homes that activations with other sets of households count too."""
        slots = self.reach(name)
        sums: dict[str, Ints] = {}
        counted = Counter[str]()
        others = {}
        for shard, count in self._counts(name).items():
            for homes in count.shared:
                if homes.counted == count.counted:
                    part = self._part(name, slots, shard, count)
                else:
                    part = self._group(name, homes.key, homes.counted, slots, shard)
                sums[homes.key] = sums.get(homes.key, 0) + part
                counted[homes.key] += homes.counted
                others[homes.key] = [self._claimant(other) for other in homes.others]
        return tuple(
            SharedGroup(key, counted[key], sums[key], credit(claimants + others[key]))
            for key in sorted(sums)
        )

    def _claimant(self, activation: Activation) -> Claimant:
        name = activation.id
        if activation.pool != self.pool or name not in self.activations:
            return Claimant(activation.pool, activation.kw, window(activation, self.grid))
        return Claimant(self.pool, activation.kw, self.window(name), self.households(name))


def _mask(slots: range, spans: list[Span]) -> Bools:
    mask = np.zeros(len(slots), np.bool_)
    for span in spans:
        mask[max(span.first - slots.start, 0) : max(span.stop - slots.start, 0)] = True
    return mask
