"""Tell the pools which of their meters are silent or rejected. Nothing of it is stored."""

from collections import defaultdict
from heapq import nsmallest

from operators.ledger.storage.households import HouseholdIndex
from operators.ledger.storage.readings import DailyReadings
from schemas.internal import RejectedMeters, SilenceQuery, SilentMeters
from schemas.outputs import RejectionCode
from schemas.status import MOST_NAMED

# Keeps a message well under Kafka's usual 1 MB, however long the ids are.
_HOUSEHOLDS_PER_MESSAGE = 1000


def silent_meters(
    query: SilenceQuery, shard: int, index: HouseholdIndex, days: DailyReadings
) -> SilentMeters:
    members = index.members(query.pool)
    rows = members.rows[members.ever(query.slot, query.slot + 1)]
    day, within = divmod(query.slot, days.per_day)
    if day in days:
        rows = rows[days.get(day).rank[within, rows] == 0]
    names = (index.households[row] for row in rows.tolist())
    return SilentMeters(query.pool, shard, nsmallest(MOST_NAMED, names))


def by_pool(codes: dict[str, RejectionCode], index: HouseholdIndex) -> list[RejectedMeters]:
    found: defaultdict[str, list[tuple[str, RejectionCode]]] = defaultdict(list)
    for household, code in codes.items():
        if (row := index.row.get(household)) is not None:
            for pool in {record[0] for record in index.records[row]}:
                found[pool].append((household, code))
    return [
        RejectedMeters(dict(own[at : at + _HOUSEHOLDS_PER_MESSAGE]), pool)
        for pool, own in sorted(found.items())
        for at in range(0, len(own), _HOUSEHOLDS_PER_MESSAGE)
    ]
