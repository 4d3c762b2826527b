"""What is amiss with an activation's readings, terms or baseline."""

from collections.abc import Sequence

from operators.baselines.case import Method
from operators.baselines.uncertainty import Fitter
from operators.core.columns import Column, present
from operators.verification.comparison import Comparison
from operators.verification.evidence import Evidence
from operators.verification.inflation import inflated_slots
from schemas.outputs import Fault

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
# A further width below this share of the interval's own is not worth a flag.
_NOTABLE_NOVELTY = 0.25


def coverage(evidence: Evidence) -> float:
    measuring = evidence.load.measuring[evidence.response]
    return float(measuring.mean()) / max(evidence.households, 1)


def feed_flags(evidence: Evidence) -> set[str]:
    """What is amiss with the readings and the terms, whatever the baseline."""
    window, span = evidence.window, evidence.span
    sums = evidence.sums[:, span]
    checks = {
        "no_households": not evidence.households,
        "insufficient_history": evidence.households > 0 and not evidence.has_history,
        "households_without_history": 0 < evidence.counted < evidence.households,
        "low_coverage": evidence.counted > 0
        and coverage(evidence) < evidence.settings.min_coverage,
        "silent_meters": (present(sums) < evidence.counted).any(),
        "meters_set_aside": sums[Column.SET_ASIDE].any(),
        "coarse_readings": evidence.straddled.any(),
        "estimated_readings": sums[Column.ESTIMATED].any(),
        "spike_set_aside": sums[Column.SPIKES].any(),
        "too_short": window.too_short,
        "off_grid": window.exact_start % 1 or window.exact_end % 1,
    }
    return {flag for flag, raised in checks.items() if raised} | {*evidence.overlap.flags}


def fault_flags(faults: Sequence[Fault]) -> set[str]:
    return {"data_fault", *(f"fault_{one.kind}" for one in faults)} if faults else set()


def baseline_flags(settled: Comparison, method: Method, fitter: Fitter) -> set[str]:
    evidence = settled.evidence
    flags = set()
    if (beyond := settled.over_rebound_limit()) is not None and (beyond > 0).any():
        flags.add("rebound_over_limit")
    jumped = evidence.scale_jump is not None and not evidence.jumped_as_asked
    # A method that resists inflation has had the test already.
    if jumped or (
        evidence.set_aside if method.resists_inflation else inflated_slots(evidence, fitter)
    ):
        flags.add("inflated_before_start")
    band = settled.band[evidence.response].sum()
    for flag, further in settled.fit.novelty.items():
        if further[-len(settled.band) :][evidence.response].sum() > _NOTABLE_NOVELTY * band:
            flags.add(flag)
    return flags
