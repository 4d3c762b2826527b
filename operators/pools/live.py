"""Follow one activation live."""

from dataclasses import replace

from msgspec import Struct

from operators.baselines import DEFAULT, METHODS
from operators.baselines.uncertainty import Fit
from operators.core.store import PoolStore
from operators.core.windows import Window
from operators.detection.alarms import detect
from operators.pools.facts import PoolFacts
from operators.pools.fits import FitCache
from operators.pools.timeline import ActivationInterval
from operators.verification.comparison import Comparison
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
        self._fitted: tuple[tuple[Window, int], Fit] | None = None
        chosen = METHODS[facts.settings.baseline]
        live = chosen.causal and not chosen.uses_controls
        self._method = facts.settings.baseline if live else DEFAULT

    def behind(self, clock: int) -> bool:
        """Whether intervals of the window have closed since it was last looked at."""
        own = self._facts.windows[self._name]
        return min(clock, own.stop) > max(self._announced.until, own.origin)

    def restart(self) -> None:
        """Look again from the start, as the terms have changed."""
        self._announced.until = 0

    def look(
        self, clock: int, fits: FitCache
    ) -> tuple[list[Detection], dict[int, ActivationInterval]]:
        """New detections, and the activation's view of each of its intervals."""
        evidence = self._facts.evidence(self._name)
        own = evidence.window
        basis = (evidence.window, evidence.counted)
        if self._fitted is None or self._fitted[0] != basis:
            usable = evidence.has_history
            fit = fits(self._method, evidence.case(METHODS[self._method])) if usable else None
            self._fitted = (basis, fit) if fit else None
        slots = range(own.first, own.stop)
        found = []
        parts = zip(slots, own.requested().tolist(), strict=True)
        views = {
            slot: ActivationInterval(evidence.activation, own.phase(slot), part)
            for slot, part in parts
        }
        if self._fitted is not None:
            comparison = Comparison(evidence, self._fitted[1])
            gaps = (comparison.baseline - evidence.load.kw).tolist()
            for slot, gap, band in zip(slots, gaps, comparison.band.tolist(), strict=True):
                views[slot] = replace(views[slot], method=self._method, gap_kw=gap, band_kw=band)
            if not own.too_short and not evidence.scale_break:
                found = detect(comparison, clock, self._method)
        self._announced.until = clock
        if clock >= self._facts.windows[self._name].stop:
            self._fitted = None
        return self.announce(found), views

    def announce(self, detections: list[Detection]) -> list[Detection]:
        """Those of a kind that this activation has not had yet."""
        new = []
        for detection in detections:
            if (label := f"{detection.kind} {detection.detail}") not in self._announced.announced:
                self._announced.announced.append(label)
                new.append(detection)
        self._store.put(self._announced, "watch", self._name)
        return new
