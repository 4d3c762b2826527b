"""The verdict on one activation: a function of its evidence alone."""

from collections.abc import Callable
from typing import Any

import numpy as np

from operators.baselines import DEFAULT, METHODS
from operators.baselines.case import Case
from operators.baselines.uncertainty import Fit
from operators.core.arrays import known_mean
from operators.core.columns import Column
from operators.core.rounding import rounded, rounded_or_none
from operators.verification.comparison import Comparison
from operators.verification.evidence import Evidence
from operators.verification.faults import interval_faults, mimics_response
from schemas.outputs import (
    Alternative,
    BaselineUsed,
    Energy,
    Status,
    Verdict,
    Verification,
    VerifiedInterval,
)

# Fits a method, given by name, to a case. The caller may cache the work, or defer it.
Fitter = Callable[[str, Case], Fit | None]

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


def verify(evidence: Evidence, status: Status, complete: bool, fitter: Fitter) -> Verification:
    """The record has revision 0. `complete` says that the pool's clock has passed the window."""
    activation, settings = evidence.activation, evidence.settings
    names = [settings.baseline, *(n for n in settings.alternatives if n != settings.baseline)]
    flags = _feed_flags(evidence) | (set() if complete else {"window_incomplete"})
    if status != "final":
        if not METHODS[names[0]].causal:
            names[0] = DEFAULT
            flags.add("fallback_baseline")
        names = [name for name in dict.fromkeys(names) if METHODS[name].causal]

    def compare(name: str) -> Comparison | None:
        usable = evidence.has_history and status != "cancelled"
        fit = fitter(name, evidence.case(METHODS[name])) if usable else None
        return None if fit is None else Comparison(evidence, fit)

    settled = compare(names[0])
    if settled is not None:
        flags |= _baseline_flags(settled, fitter)
    elif evidence.has_history:
        flags.add("baseline_unavailable")
        if METHODS[names[0]].uses_weather and np.isnan(evidence.temperature_c).all():
            flags.add("no_weather")
    result: dict[str, Any] = {"verdict": "insufficient_data"}
    if status == "cancelled":
        result, flags = {"verdict": None}, set()
    elif settled is not None and not flags & BLOCKING:
        result = _result(settled)
        result["alternatives"] = tuple(
            Alternative(
                name, METHODS[name].version, other.energy(evidence.response) if other else None
            )
            for name, other in zip(names[1:], map(compare, names[1:]), strict=True)
        )
    return Verification(
        activation=activation.id,
        pool=activation.pool,
        revision=0,
        status=status,
        start=activation.start,
        end=activation.end,
        direction=activation.direction,
        requested_kw=activation.kw,
        limit_kw=activation.limit_kw,
        interval_minutes=evidence.grid.minutes,
        households=evidence.households,
        coverage=rounded(_coverage(evidence)),
        temperature_c=rounded_or_none(
            float(known_mean(evidence.temperature_c[evidence.span][evidence.response]))
        ),
        baseline=BaselineUsed(names[0], METHODS[names[0]].version),
        flags=tuple(sorted(flags)),
        inputs_digest=evidence.digest([METHODS[name] for name in names]),
        intervals=() if status == "cancelled" else _intervals(evidence, settled),
        **result,
    )


def verdict(
    response: Energy, promised_kwh: float, good_enough: bool, capacity_limit: bool
) -> Verdict:
    """`good_enough` says that η reaches the contract's minimum, or that nothing was promised."""
    responded = response.low > 0
    if good_enough and (responded or capacity_limit):
        return "delivered"
    if responded:
        return "partial"
    if not capacity_limit and 0 < promised_kwh <= response.high:
        return "inconclusive"
    return "not_delivered"


def _result(settled: Comparison) -> dict[str, Any]:
    evidence, span = settled.evidence, settled.evidence.response
    response = settled.energy(span)
    if response is None:
        raise ValueError("a response with enough coverage has a measured interval")
    lead, rebound = (
        settled.energy(slice(span.start), -1),
        settled.energy(slice(span.stop, None), -1),
    )
    performance = settled.performance()
    return {
        "responded": response.low > 0,
        "verdict": verdict(
            response,
            float(settled.promise.sum()) * evidence.grid.hours,
            performance is None or performance >= evidence.settings.min_performance,
            evidence.activation.limit_kw is not None,
        ),
        "performance": performance,
        "response_kwh": response,
        "rebound_kwh": rebound,
        "lead_kwh": lead,
        "net_kwh": lead and rebound and rounded(response.value - lead.value - rebound.value),
        "rebound_peak_kw": settled.rebound_peak(),
    }


def _coverage(evidence: Evidence) -> float:
    measuring = evidence.load.measuring[evidence.response]
    return float(measuring.mean()) / max(evidence.households, 1)


def _feed_flags(evidence: Evidence) -> set[str]:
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
        "insufficient_history": evidence.households and not evidence.has_history,
        "households_without_history": 0 < evidence.counted < evidence.households,
        "low_coverage": evidence.counted and _coverage(evidence) < evidence.settings.min_coverage,
        "silent_meters": (sums[Column.REPORTING] + sums[Column.SPIKES] < evidence.counted).any(),
        "estimated_readings": sums[Column.ESTIMATED].any(),
        "spike_set_aside": sums[Column.SPIKES].any(),
        "too_short": window.too_short,
        "off_grid": window.exact_start % 1 or window.exact_end % 1,
    }
    return {flag for flag, raised in checks.items() if raised} | faults | {*evidence.overlap.flags}


def _baseline_flags(settled: Comparison, fitter: Fitter) -> set[str]:
    evidence, flags = settled.evidence, set()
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
    sign = 1 if evidence.activation.direction == "reduce" else -1
    excess = sign * (measured - fit.kw[-slots:])
    for hours in _GAMING_HOURS:
        weights = np.zeros(len(fit.kw))
        weights[-hours * per_hour :] = ~np.isnan(excess[-hours * per_hour :])
        if np.nan_to_num(excess) @ weights[-slots:] > _GAMING_MARGINS * fit.margin(weights):
            return True
    return False


def _intervals(evidence: Evidence, settled: Comparison | None) -> tuple[VerifiedInterval, ...]:
    load, window = evidence.load, evidence.window
    unknown = np.full(len(load.kw), np.nan)
    baseline, band = (settled.baseline, settled.band) if settled else (unknown, unknown)
    columns = np.array([load.kw, baseline, baseline - band, baseline + band]).T.tolist()
    return tuple(
        VerifiedInterval(
            evidence.grid.start(slot),
            window.phase(slot),
            *(rounded_or_none(measured), rounded_or_none(expected)),
            *(rounded_or_none(low), rounded_or_none(high)),
            rounded(measuring / max(evidence.households, 1)),
        )
        for slot, (measured, expected, low, high), measuring in zip(
            range(window.first, window.stop), columns, load.measuring.tolist(), strict=True
        )
    )
