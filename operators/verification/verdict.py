"""The verdict on one activation: a function of its evidence alone."""

from typing import Any

import numpy as np

from operators.baselines import DEFAULT, METHODS
from operators.baselines.uncertainty import Fitter
from operators.core.arrays import known_mean
from operators.core.rounding import rounded, rounded_or_none
from operators.verification.comparison import Comparison, compare
from operators.verification.earlier import earlier_intervals
from operators.verification.evidence import Evidence
from operators.verification.faults import faults
from operators.verification.flags import (
    BLOCKING,
    baseline_flags,
    coverage,
    fault_flags,
    feed_flags,
)
from operators.verification.shared_error import shared_error
from schemas.outputs import (
    Alternative,
    BaselineUsed,
    Energy,
    Status,
    Verdict,
    Verification,
    VerifiedInterval,
)


def verify(evidence: Evidence, status: Status, complete: bool, fitter: Fitter) -> Verification:
    """The record has revision 0. `complete` says that the pool's clock has passed the window."""
    activation, settings = evidence.activation, evidence.settings
    names = [settings.baseline, *(n for n in settings.alternatives if n != settings.baseline)]
    flags = feed_flags(evidence) | (set() if complete else {"window_incomplete"})
    if status != "final":
        if not METHODS[names[0]].causal:
            names[0] = DEFAULT
            flags.add("fallback_baseline")
        names = [name for name in dict.fromkeys(names) if METHODS[name].causal]

    settled = None if status == "cancelled" else compare(evidence, names[0], fitter)
    found = () if status == "cancelled" else faults(evidence, settled)
    flags |= fault_flags(found)
    if settled is not None:
        flags |= baseline_flags(settled, METHODS[names[0]], fitter)
    elif evidence.has_history:
        flags.add("baseline_unavailable")
        if METHODS[names[0]].uses_weather and np.isnan(evidence.temperature_c).all():
            flags.add("no_weather")
    result: dict[str, Any] = {"verdict": "insufficient_data"}
    if status == "cancelled":
        result = {"verdict": None}
        flags = set()
    elif settled is not None and not flags & BLOCKING:
        result = _result(settled)
        result["alternatives"] = tuple(_alternative(evidence, name, fitter) for name in names[1:])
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
        coverage=rounded(coverage(evidence)),
        temperature_c=rounded_or_none(
            float(known_mean(evidence.temperature_c[evidence.span][evidence.response]))
        ),
        baseline=BaselineUsed(names[0], METHODS[names[0]].version),
        flags=tuple(sorted(flags)),
        inputs_digest=evidence.digest([METHODS[name] for name in names]),
        intervals=() if status == "cancelled" else verified_intervals(evidence, settled),
        faults=found,
        openadr=activation.openadr,
        before=() if settled is None else earlier_intervals(evidence, names[0], fitter),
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


def _alternative(evidence: Evidence, method: str, fitter: Fitter) -> Alternative:
    other = compare(evidence, method, fitter)
    response = other.energy(evidence.response) if other else None
    return Alternative(method, METHODS[method].version, response)


def _result(settled: Comparison) -> dict[str, Any]:
    evidence, span = settled.evidence, settled.evidence.response
    response = settled.energy(span)
    if response is None:
        raise ValueError("a response with enough coverage has a measured interval")
    lead = settled.energy(slice(span.start), -1)
    rebound = settled.energy(slice(span.stop, None), -1)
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
        "net_kwh": rounded(response.value - lead.value - rebound.value)
        if lead and rebound
        else None,
        "rebound_peak_kw": settled.rebound_peak(),
        "shared_error": shared_error(evidence),
    }


def verified_intervals(
    evidence: Evidence, settled: Comparison | None
) -> tuple[VerifiedInterval, ...]:
    load, window = evidence.load, evidence.window
    unknown = np.full(len(load.kw), np.nan)
    baseline, band = (settled.baseline, settled.band) if settled else (unknown, unknown)
    columns = np.array([load.kw, baseline, baseline - band, baseline + band]).T.tolist()
    return tuple(
        VerifiedInterval(
            start=evidence.grid.start(slot),
            phase=window.phase(slot),
            measured_kw=rounded_or_none(measured),
            baseline_kw=rounded_or_none(expected),
            low_kw=rounded_or_none(low),
            high_kw=rounded_or_none(high),
            coverage=rounded(measuring / max(evidence.households, 1)),
        )
        for slot, (measured, expected, low, high), measuring in zip(
            range(window.first, window.stop), columns, load.measuring.tolist(), strict=True
        )
    )
