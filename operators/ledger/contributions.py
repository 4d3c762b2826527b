"""What each of a shard's households did in an activation, against its own usual load."""

import numpy as np

from operators.core.grid import Grid
from operators.core.windows import window
from operators.ledger.households import HouseholdIndex
from operators.ledger.profiles import ProfileCache
from operators.ledger.readings import DailyReadings
from operators.ledger.rosters import bid_and_counted
from operators.ledger.sums import saved
from schemas.inputs import Activation
from schemas.internal import ContributionQuery, Contributions

_HOUSEHOLDS_PER_PART = 1500


def contributions(
    query: ContributionQuery,
    shard: int,
    activation: Activation | None,
    grid: Grid,
    index: HouseholdIndex,
    days: DailyReadings,
    profiles: ProfileCache,
) -> list[Contributions]:
    """Always at least one part, since the pool waits for every shard."""
    rows = bid_and_counted(activation, index, grid)[1] if activation else np.arange(0)
    saved_wh, level_wh = np.zeros((2, len(rows)), np.int64)
    if activation is not None and len(rows):
        own = window(activation, grid)
        slots = np.arange(own.start, own.end)
        for day in grid.days(own.start, own.end):
            usual = profiles.before(day, index.first_slots)
            within = slots[slots // grid.per_day == day] % grid.per_day
            saved_wh += saved(days, usual, day, within, rows)
            level_wh = np.maximum(level_wh, np.rint(usual.level[rows]).astype(np.int64))
    parts = np.array_split(np.arange(len(rows)), len(rows) // _HOUSEHOLDS_PER_PART + 1)
    return [
        Contributions(
            query,
            shard,
            number,
            len(parts),
            [index.households[row] for row in rows[part].tolist()],
            saved_wh[part].tolist(),
            level_wh[part].tolist(),
        )
        for number, part in enumerate(parts)
    ]
