"""Follow one activation live."""

from dataclasses import replace

import msgspec
import numpy as np
from msgspec import Struct

from operators.baselines import DEFAULT, METHODS
from operators.core.rounding import rounded
from operators.core.routing import Outgoing, to_all
from operators.core.store import PoolStore
from operators.detection.alarms import detect
from operators.pools.intervals.views import Baseline
from operators.pools.state.facts import PoolFacts
from operators.pools.verdicts.fits import FitCache
from operators.verification.comparison import Comparison, compare
from operators.verification.evidence import Evidence
from operators.verification.verdict import verified_intervals
from schemas.internal import LiveQuery
from schemas.outputs import Detection


class _Announced(Struct):
    until: int
    announced: list[str]


class LiveDetector:
    """A baseline is fitted once, when the window opens, so that it holds still on the screen.

    Where too few households have reported, those that have are watched against their own baseline.
    """

    def __init__(self, name: str, store: PoolStore, facts: PoolFacts, shards: int) -> None:
        self._name = name
        self._store = store
        self._facts = facts
        self._shards = shards
        self._announced = store.get(_Announced, "watch", name) or _Announced(0, [])
        # By the group of households, what its comparison rests on, and that comparison.
        self._fitted: dict[str, tuple[object, Comparison]] = {}
        self._asked_for_live = False
        # What the intervals of the window show until there is a verification. The last one counts.
        self.baselines: list[Baseline] = []

    def behind(self, clock: int) -> bool:
        """Whether there is more to see of the window than when it was last looked at."""
        own = self._facts.windows[self._name]
        answered = self._asked_for_live and self._facts.live_households(self._name) is not None
        return answered or min(clock, own.stop) > max(self._announced.until, own.origin)

    def lacks_baseline(self, clock: int) -> bool:
        """A restart loses the baseline of a window that has opened."""
        return not self.baselines and clock > self._facts.windows[self._name].origin

    def restart(self) -> None:
        """Look again from the start, as the terms have changed."""
        self._announced.until = 0
        self._fitted = {}
        self._asked_for_live = False
        self.baselines = []

    def forget(self) -> None:
        self._store.drop("watch", self._name)

    def look(self, clock: int, fits: FitCache) -> list[Outgoing]:
        """Returns the new detections, and any question to the shards."""
        evidence = self._facts.evidence(self._name)
        baseline, found = self._seen(evidence, clock, fits)
        baselines = [baseline]
        coverage = evidence.load.coverage[: max(clock - evidence.window.first, 0)]
        thin = np.flatnonzero((coverage > 0) & (coverage < evidence.settings.min_coverage))
        thin_slots = (evidence.window.first + thin).tolist()
        count = self._facts.live_households(self._name)
        outgoing: list[Outgoing] = []
        if thin_slots and count is None and not self._asked_for_live:
            query = LiveQuery(self._facts.pool, self._name, thin_slots[0])
            outgoing += to_all("ledger", self._shards, query)
        elif thin_slots and count:
            live = evidence.of_live(
                self._facts.live_sums(self._name, self._facts.reach(self._name)), count
            )
            share = rounded(count / evidence.households)
            baseline, more = self._seen(live, clock, fits)
            if baseline.method is not None:
                intervals = [baseline.intervals[at] for at in thin.tolist()]
                baselines.append(Baseline(self._name, baseline.method, intervals, share))
            found += (
                msgspec.structs.replace(one, live_share=share)
                for one in more
                if min(evidence.grid.slot(one.at), evidence.window.stop - 1) in thin_slots
            )
        self._asked_for_live = bool(thin_slots) and count is None
        self.baselines = baselines
        self._announced.until = clock
        if clock >= self._facts.windows[self._name].stop:
            self._fitted = {}
        return [*outgoing, *self.announce(found)]

    def announce(self, detections: list[Detection]) -> list[Detection]:
        """Those of a kind that this activation has not had yet."""
        new = []
        for detection in detections:
            if (label := f"{detection.kind} {detection.detail}") not in self._announced.announced:
                self._announced.announced.append(label)
                new.append(detection)
        self._store.put(self._announced, "watch", self._name)
        return new

    def _seen(
        self, evidence: Evidence, clock: int, fits: FitCache
    ) -> tuple[Baseline, list[Detection]]:
        chosen = METHODS[evidence.settings.baseline]
        method = (
            evidence.settings.baseline if chosen.causal and not chosen.uses_controls else DEFAULT
        )
        groups = [(group.key, group.counted) for group in evidence.overlap.groups]
        basis = (evidence.window, evidence.counted, groups)
        held = self._fitted.get(evidence.group)
        comparison: Comparison | None
        if held is not None and held[0] == basis:
            comparison = replace(held[1], evidence=evidence)
        else:
            comparison = compare(evidence, method, fits)
        intervals = verified_intervals(evidence, comparison)
        if comparison is None:
            return Baseline(self._name, None, intervals), []
        self._fitted[evidence.group] = basis, comparison
        watchable = not (evidence.window.too_short or evidence.jumped_as_asked)
        found = detect(comparison, clock, method) if watchable else []
        return Baseline(self._name, method, intervals), found
