"""Check an issued verification against the input that it is said to rest on."""

from collections.abc import Iterator
from typing import Any

import msgspec

from operators.baselines import fit_now
from operators.verification.revisions import of_input_alone
from operators.verification.verdict import verify
from schemas.outputs import Verification
from streams.local import Pipeline

# Another machine's arithmetic can tip the last digit that is shown.
_TOLERANCE = 0.0021
_MOST_LINES = 12


def recomputed(issued: Verification, pipeline: Pipeline) -> Verification | None:
    """None if the pipeline lacks its activation."""
    facts = pipeline.facts().get(issued.pool)
    if facts is None or issued.activation not in facts.activations:
        return None
    status = issued.status
    if facts.activations[issued.activation].cancelled:
        status = "cancelled"
    elif status == "cancelled":
        status = "final"
    complete = "window_incomplete" not in issued.flags
    again = verify(facts.evidence(issued.activation), status, complete, fit_now)
    # Earlier releases did not give the hours before.
    before = again.before if issued.before else ()
    return msgspec.structs.replace(
        again, revision=issued.revision, before=before, openadr=issued.openadr
    )


def differences(issued: Verification, again: Verification | None) -> list[str]:
    """Empty if the digest and every figure come out the same."""
    if again is None:
        return [f"the files hold no such activation in pool {issued.pool!r}"]
    issued = of_input_alone(issued)
    if issued.baseline.method != again.baseline.method or issued.baseline == again.baseline:
        found = list(_compare("", msgspec.to_builtins(issued), msgspec.to_builtins(again)))
    else:
        found = [
            f"it was made by version {issued.baseline.version} of {issued.baseline.method}, and "
            f"this is version {again.baseline.version}: check its figures with the release that "
            "issued it"
        ]
        if issued.inputs_digest == again.inputs_digest:
            found.append("the readings, weather, terms and pool settings are those it was made of")
    if issued.inputs_digest != again.inputs_digest:
        found.insert(
            0, "the readings, weather, terms or pool settings are not those it was made of"
        )
    more = [f"and {len(found) - _MOST_LINES} more"] if len(found) > _MOST_LINES else []
    return found[:_MOST_LINES] + more


def _compare(path: str, issued: Any, again: Any) -> Iterator[str]:
    if isinstance(issued, dict) and isinstance(again, dict):
        for key in issued:
            yield from _compare(f"{path}.{key}".lstrip("."), issued[key], again[key])
    elif path in ("intervals", "before", "alternatives") and len(issued) == len(again):
        for at, pair in enumerate(zip(issued, again, strict=True)):
            yield from _compare(f"{path}[{at}]", *pair)
    elif isinstance(issued, float) and isinstance(again, float):
        if abs(issued - again) > _TOLERANCE:
            yield f"{path}: issued {issued}, recomputed {again}"
    elif issued != again:
        yield f"{path}: issued {str(issued)[:80]}, recomputed {str(again)[:80]}"
