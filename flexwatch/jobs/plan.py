"""What a thermal pool's past activations teach, read from result files."""

from collections.abc import Sequence
from typing import Any

import msgspec
import pandas as pd

from operators.planning.response import PastResponse, past_response
from schemas.outputs import Verification
from schemas.units import HOUR_SECONDS


def past_responses(
    records: Sequence[Verification], shares: pd.DataFrame | None, timezone: str
) -> list[PastResponse]:
    spreads: dict[Any, float] = {}
    if shares is not None:
        spreads = shares.groupby("activation")["response_kwh"].std(ddof=0).to_dict()
    past = []
    for record in sorted(records, key=lambda one: one.start):
        if (one := past_response(record, timezone)) is not None:
            hours = (record.end - record.start).total_seconds() / HOUR_SECONDS
            spread = (
                float(spreads[record.activation]) / hours if record.activation in spreads else None
            )
            past.append(msgspec.structs.replace(one, spread_kw=spread))
    return past
