"""An activation's measured load against one baseline."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from operators.baselines import METHODS
from operators.baselines.uncertainty import Fit, Fitter
from operators.core.arrays import Floats, known_mean
from operators.core.load import Z95
from operators.core.rounding import rounded
from operators.verification.evidence import Evidence
from operators.verification.inflation import inflated_slots
from schemas.outputs import Energy
from schemas.units import sign_of

# With no promise in kW, a capacity limit's tolerance is never finer than this share of the limit.
_LEAST_LIMIT_SHARE = 0.1
# Far below any meter, and keeps a promise of next to nothing from dividing by zero.
_LEAST_TOLERANCE_KW = 1e-9


@dataclass(frozen=True)
class Comparison:
    """Arrays have an entry for each interval of the lead, the response and the rebound."""

    evidence: Evidence
    fit: Fit
    group_fits: tuple[Fit | None, ...] = ()  # for each of the overlap's groups

    @property
    def baseline(self) -> Floats:
        return self.fit.kw[-len(self.evidence.load.kw) :]

    @cached_property
    def change(self) -> Floats:
        """kW in the requested direction that are this activation's. NaN where none reported."""
        evidence, overlap = self.evidence, self.evidence.overlap
        gap = self.baseline - evidence.load.kw
        own = gap * overlap.credit
        for group, fit in zip(overlap.groups, self.group_fits, strict=True):
            theirs = gap if fit is None else fit.kw[-len(gap) :] - evidence.of_group(group).load.kw
            # Where a group's own change is not known, all of the change may have been its.
            own = own - np.where(np.isnan(theirs), gap, theirs) * (overlap.credit - group.credit)
        return sign_of(evidence.activation.direction) * own

    @cached_property
    def band(self) -> Floats:
        return self.evidence.load.band(self.fit.band()[-len(self.baseline) :]) + self._misplaced

    @cached_property
    def _misplaced(self) -> Floats:
        """The kW that coarse readings may have put into the wrong phase.

        A response and its rebound can cancel within one reading, so the promise counts too.
        """
        size = np.abs(np.nan_to_num(self.change)).max(initial=self.evidence.activation.kw or 0.0)
        return np.asarray(self.evidence.straddled * size)

    @cached_property
    def promise(self) -> Floats:
        return (self.evidence.activation.kw or 0.0) * self.evidence.window.requested()

    def energy(self, part: slice, sign: int = 1) -> Energy | None:
        """The change over some intervals, in kWh. None if nothing at all was measured in them."""
        load = self.evidence.load
        change = self.change[part]
        if not len(change):
            return Energy(0.0, 0.0, 0.0)
        known = ~np.isnan(change)
        if not known.any():
            return None
        credit = self.evidence.overlap.credit[part]
        weights = np.zeros(len(self.fit.kw))
        weights[-len(self.baseline) :][part] = credit
        # A silent meter errs alike from one interval to the next, so its noise adds up in full.
        noise = Z95 * (load.noise_kw[part] * credit)[known].sum()
        margin = np.hypot(self.fit.margin(weights), noise)
        # Silent meters may not have done as the others did, and odd readings may be false.
        margin += abs((load.unseen[part] * change)[known].sum())
        margin += abs((load.doubt_kw[part] * credit)[known].sum())
        margin += self._misplaced[part][known].sum()
        # An interval that nobody reported earns nothing, though it may have been like the rest.
        margin += (~known).sum() * np.abs(change[known]).max()
        value = sign * change[known].sum()
        hours = self.evidence.grid.hours
        return Energy(*(rounded(kw * hours) for kw in (value, value - margin, value + margin)))

    def performance(self) -> float | None:
        """η over the response, and if asked over the rebound too. None if nothing was promised."""
        activation, settings = self.evidence.activation, self.evidence.settings
        response = self.evidence.response
        parts = self.evidence.window.requested()[response]
        if activation.limit_kw is not None:
            needed = float(np.mean(self.baseline[response])) - activation.limit_kw
            size = activation.kw or max(needed, _LEAST_LIMIT_SHARE * abs(activation.limit_kw))
            excess = self.over_limit()[response]
        elif activation.kw:
            size = activation.kw
            miss = self.promise - self.change
            miss = np.abs(miss) if settings.penalise_overdelivery else miss
            excess = (miss - self.band * self.evidence.overlap.credit)[response]
        else:
            return None
        alone = eta(excess, tolerance := settings.tolerance * size, parts)
        if not settings.score_rebound or (rebound := self.over_rebound_limit()) is None:
            return alone
        # A quiet rebound must not make up for a poor response.
        weights = np.append(parts, np.ones(len(rebound)))
        return min(alone, eta(np.append(excess, rebound), tolerance, weights))

    def over_rebound_limit(self) -> Floats | None:
        """How far each interval of the rebound is surely over its limit, if it has one."""
        if (allowed := self.evidence.activation.rebound_kw) is None:
            return None
        return np.asarray((-self.change - self.band)[self.evidence.response.stop :] - allowed)

    def over_limit(self) -> Floats:
        """How far the load is surely over the capacity limit; no baseline is needed to tell.

        In an interval that the limit covers in part, the rest may run at the baseline.
        """
        load = self.evidence.load
        parts = self.evidence.window.requested()
        limit = self.evidence.activation.limit_kw or 0.0
        allowed = limit + (1 - parts) * np.maximum(self.baseline + self.band - limit, 0.0)
        return np.asarray(load.kw - load.band(0.0) - allowed)

    def rebound_peak(self) -> float | None:
        against = -self.change[self.evidence.response.stop :]
        known = against[~np.isnan(against)]
        return rounded(known.max(initial=0.0)) if len(known) or not len(against) else None


def compare(evidence: Evidence, method: str, fitter: Fitter) -> Comparison | None:
    """None if the method cannot be applied."""

    def fitted(one: Evidence) -> Fit | None:
        return fitter(method, one.case(METHODS[method])) if one.has_history else None

    resists = METHODS[method].resists_inflation and evidence.has_history
    if resists and (slots := inflated_slots(evidence, fitter)):
        evidence = replace(evidence, set_aside=slots)
    if (fit := fitted(evidence)) is None:
        return None
    groups = map(evidence.of_group, evidence.overlap.groups)
    return Comparison(evidence, fit, tuple(map(fitted, groups)))


def eta(excess: Floats, tolerance: float, weights: Floats) -> float:
    """Performance, from how far each interval's miss lies beyond the band.

    >>> eta(np.array([-3.0, 5.0, 40.0, 0.0]), 10.0, np.ones(4))
    0.625
    """
    errors = np.clip(excess / max(tolerance, _LEAST_TOLERANCE_KW), 0.0, 1.0)
    known = np.where(np.isnan(errors), np.nan, weights)
    return rounded(1 - known_mean(errors * weights) / known_mean(known))
