"""Follow one activation live."""

from dataclasses import replace

from msgspec import Struct

from operators.baselines import DEFAULT, METHODS
from operators.core.store import PoolStore
from operators.detection.alarms import detect
from operators.pools.facts import PoolFacts
from operators.pools.fits import FitCache
from operators.pools.views import Baseline
from operators.verification.comparison import Comparison, compare
from operators.verification.verdict import verified_intervals
from schemas.outputs import Detection


class _Announced(Struct):
    until: int
    announced: list[str]


class LiveDetector:
    """The baseline is fitted once, when the window opens, so that it holds still on the screen."""

    def __init__(self, name: str, store: PoolStore, facts: PoolFacts) -> None:
        self._name = name
        self._store = store
        self._facts = facts
        self._announced = store.get(_Announced, "watch", name) or _Announced(0, [])
        self._fitted: tuple[object, Comparison] | None = None
        # What the intervals of the window show until there is a verification.
        self.baseline: Baseline | None = None

    def behind(self, clock: int) -> bool:
        """Whether intervals of the window have closed since it was last looked at."""
        own = self._facts.windows[self._name]
        return min(clock, own.stop) > max(self._announced.until, own.origin)

    def lacks_baseline(self, clock: int) -> bool:
        """A restart loses the baseline of a window that has opened."""
        return self.baseline is None and clock > self._facts.windows[self._name].origin

    def restart(self) -> None:
        """Look again from the start, as the terms have changed."""
        self._announced.until = 0
        self._fitted = self.baseline = None

    def forget(self) -> None:
        self._store.drop("watch", self._name)

    def look(self, clock: int, fits: FitCache) -> list[Detection]:
        """Returns the new detections."""
        evidence = self._facts.evidence(self._name)
        chosen = METHODS[evidence.settings.baseline]
        method = (
            evidence.settings.baseline if chosen.causal and not chosen.uses_controls else DEFAULT
        )
        groups = [(group.key, group.counted) for group in evidence.overlap.groups]
        basis = (evidence.window, evidence.counted, groups)
        comparison: Comparison | None
        if self._fitted is not None and self._fitted[0] == basis:
            comparison = replace(self._fitted[1], evidence=evidence)
        else:
            comparison = compare(evidence, method, fits)
        intervals = verified_intervals(evidence, comparison)
        self.baseline = Baseline(self._name, method if comparison else None, intervals)
        found = []
        if (
            comparison is not None
            and not evidence.window.too_short
            and not evidence.jumped_as_asked
        ):
            found = detect(comparison, clock, method)
        self._announced.until = clock
        running = clock < self._facts.windows[self._name].stop
        self._fitted = (basis, comparison) if comparison is not None and running else None
        return self.announce(found)

    def announce(self, detections: list[Detection]) -> list[Detection]:
        """Those of a kind that this activation has not had yet."""
        new = []
        for detection in detections:
            if (label := f"{detection.kind} {detection.detail}") not in self._announced.announced:
                self._announced.announced.append(label)
                new.append(detection)
        self._store.put(self._announced, "watch", self._name)
        return new
