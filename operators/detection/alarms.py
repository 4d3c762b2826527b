"""What an activation's intervals show as they close."""

from collections.abc import Iterator

import numpy as np

from operators.core.arrays import Bools
from operators.core.rounding import rounded
from operators.verification.comparison import Comparison
from schemas.outputs import Detection, DetectionKind

_REBOUND_WITHIN = 3  # intervals
# Commands take a few minutes to reach every home, so a shorter first interval is no shortfall.
_RAMP_MINUTES = 10


def detect(comparison: Comparison, clock: int, method: str) -> list[Detection]:
    """All that the intervals before `clock` show, in order. Later ones only add to the list."""
    evidence = comparison.evidence
    found = sorted(_findings(comparison, clock - evidence.window.first), key=lambda one: one[1])
    return [
        Detection(
            pool=evidence.activation.pool,
            activation=evidence.activation.id,
            kind=kind,
            at=evidence.grid.start(evidence.window.first + at),
            kw=rounded(np.nan_to_num(kw)),
            method=method,
            detail=detail,
        )
        for kind, at, kw, detail in found
    ]


def _findings(
    comparison: Comparison, closed: int
) -> Iterator[tuple[DetectionKind, int, float, str | None]]:
    evidence, change = comparison.evidence, comparison.change
    activation = evidence.activation
    response = evidence.response
    load = evidence.load
    band = comparison.band * evidence.overlap.credit
    step = np.arange(len(change))
    faulty = evidence.screening.faulty()[evidence.span]
    usable = (step < closed) & ~faulty & (load.coverage >= evidence.settings.min_coverage)
    during = (step >= response.start) & (step < response.stop)
    after = step >= response.stop
    last = len(change) - 1 if closed >= len(change) else None

    def first(where: Bools) -> int | None:
        hits = np.flatnonzero(where & usable)
        return int(hits[0]) if len(hits) else None

    if (started := _response_start(comparison, usable & during, change > band)) is not None:
        yield "response_started", started, change[started], None
        gave_up = (change <= 0) & np.roll(change <= 0, 1)
        ended = first((step > started) & (gave_up | (after & (change <= band))))
        if ended is not None:
            yield "response_ended", ended, change[ended], None
        elif last is not None:
            yield "response_ended", last + 1, change[last], None
    missing = comparison.promise - change
    settled = step >= response.start + min(_RAMP_MINUTES // evidence.grid.minutes, during.sum() - 1)
    if activation.kw and (at := first(during & settled & (missing > band))) is not None:
        yield "shortfall", at, missing[at], None
    limit = activation.limit_kw
    if limit is not None and (at := first(during & (comparison.over_limit() > 0))) is not None:
        yield "limit_exceeded", at, load.kw[at] - limit, "capacity"
    allowed = activation.rebound_kw
    if allowed is not None and (at := first(after & (-change - band > allowed))) is not None:
        yield "limit_exceeded", at, -change[at] - allowed, "rebound"
    rose = first(after & (step < response.stop + _REBOUND_WITHIN) & (-change > band))
    if rose is not None:
        yield "rebound_started", rose, -change[rose], None
        if (at := first((step > rose) & (change >= 0))) is not None:
            yield "rebound_ended", at, -change[at], None
        elif last is not None:
            yield "rebound_ended", last + 1, -change[last], None


def _response_start(comparison: Comparison, candidates: Bools, outside: Bools) -> int | None:
    """The first interval that leaves the band, or by which the energy so far is proven."""
    begin = comparison.evidence.response.start
    for at in np.flatnonzero(candidates).tolist():
        if outside[at]:
            return int(at)
        if candidates[begin:at].all() and comparison.change[at] > 0:
            energy = comparison.energy(slice(begin, at + 1))
            if energy is not None and energy.low > 0:
                return int(at)
    return None
