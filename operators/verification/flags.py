"""What is amiss with an activation's readings, terms or baseline."""

import numpy as np

from operators.baselines import DEFAULT, METHODS
from operators.baselines.uncertainty import Fitter
from operators.core.columns import Column
from operators.verification.comparison import Comparison
from operators.verification.evidence import Evidence
from operators.verification.faults import interval_faults, mimics_response
from schemas.units import sign_of

# The flags that leave no verdict.
BLOCKING = frozenset(
    {
        "baseline_unavailable",
        "data_fault",
        "insufficient_history",
        "low_coverage",
        "no_households",
        "opposing_activation",
        "too_short",
        "window_incomplete",
    }
)
_GAMING_HOURS = (1, 4)
# Stricter than the 95% interval, since two spans are tried and the flag is an accusation.
_GAMING_MARGINS = 1.3


def coverage(evidence: Evidence) -> float:
    measuring = evidence.load.measuring[evidence.response]
    return float(measuring.mean()) / max(evidence.households, 1)


def feed_flags(evidence: Evidence) -> set[str]:
    """What is amiss with the readings and the terms, whatever the baseline."""
    window, span = evidence.window, evidence.span
    sums = evidence.sums[:, span]
    found = interval_faults(evidence.sums[:, : span.stop])
    faults = {f"fault_{kind}" for kind, where in found.items() if where[span].any()}
    if evidence.scale_break:
        faults.add("fault_scale")
    checks = {
        "data_fault": bool(faults),
        "no_households": not evidence.households,
        "insufficient_history": evidence.households > 0 and not evidence.has_history,
        "households_without_history": 0 < evidence.counted < evidence.households,
        "low_coverage": evidence.counted > 0
        and coverage(evidence) < evidence.settings.min_coverage,
        "silent_meters": (sums[Column.REPORTING] + sums[Column.SPIKES] < evidence.counted).any(),
        "estimated_readings": sums[Column.ESTIMATED].any(),
        "spike_set_aside": sums[Column.SPIKES].any(),
        "too_short": window.too_short,
        "off_grid": window.exact_start % 1 or window.exact_end % 1,
    }
    return {flag for flag, raised in checks.items() if raised} | faults | {*evidence.overlap.flags}


def baseline_flags(settled: Comparison, fitter: Fitter) -> set[str]:
    evidence = settled.evidence
    flags = set()
    least = evidence.settings.scale_fault_below
    if mimics_response(evidence.load.kw, settled.baseline, settled.band, evidence.response, least):
        flags |= {"data_fault", "fault_scale"}
    allowed = evidence.activation.rebound_kw
    if (
        allowed is not None
        and (-settled.change - settled.band > allowed)[evidence.response.stop :].any()
    ):
        flags.add("rebound_over_limit")
    if not evidence.activation.lead_minutes and _inflated(evidence, fitter):
        flags.add("inflated_before_start")
    return flags


def _inflated(evidence: Evidence, fitter: Fitter) -> bool:
    """Whether the load ran against the request just before it, which drags a baseline along."""
    per_hour = evidence.grid.per_day // 24
    slots = max(_GAMING_HOURS) * per_hour
    measured = evidence.load_before(slots)
    if np.isnan(measured[-per_hour:]).any():
        return False
    fit = fitter(DEFAULT, evidence.case_before(METHODS[DEFAULT], slots))
    if fit is None:
        return False
    sign = sign_of(evidence.activation.direction)
    excess = sign * (measured - fit.kw[-slots:])
    for hours in _GAMING_HOURS:
        weights = np.zeros(len(fit.kw))
        weights[-hours * per_hour :] = ~np.isnan(excess[-hours * per_hour :])
        if np.nan_to_num(excess) @ weights[-slots:] > _GAMING_MARGINS * fit.margin(weights):
            return True
    return False
