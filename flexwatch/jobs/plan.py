"""What a thermal pool's past activations teach, read from result files."""

from collections.abc import Sequence
from typing import Any

import msgspec
import pandas as pd

from flexwatch.files.options import FileOptions
from flexwatch.files.plain import TableShape, read_table
from flexwatch.files.unpacking import Paths
from flexwatch.jobs.results import read_issued
from operators.planning.response import PastResponse, past_response
from schemas.outputs import Verification
from schemas.settings import Settings, UnusableError
from schemas.units import HOUR_SECONDS, Direction


def read_past(
    verifications: Paths,
    shares: Paths,
    pool: str | None,
    direction: Direction,
    settings: Settings,
    options: FileOptions,
) -> tuple[str, list[PastResponse]]:
    """The pool, which need not be named if it is the only one, and its responses."""
    records = read_issued(verifications, (), None)
    pools = sorted({one.pool for one in records})
    if pool is None and len(pools) > 1:
        raise UnusableError(f"choose one of {', '.join(pools)} with --pool")
    pool = pool or pools[0]
    own = [one for one in records if (one.pool, one.direction) == (pool, direction)]
    shape = TableShape(["activation"], ["response_kwh"])
    table = read_table(shares, shape, options)[0] if shares else None
    if not (past := past_responses(own, table, settings.of(pool).timezone)):
        raise UnusableError(f"pool {pool!r} has no final verification with figures to learn from")
    return pool, past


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
