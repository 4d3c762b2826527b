"""What each of a shard's households did in an activation, against its own load on quiet days."""

from dataclasses import dataclass
from datetime import timedelta
from functools import cache, partial
from math import ceil
from zoneinfo import ZoneInfo

import numpy as np

from operators.core.arrays import Floats, Ints, known_mean, ratio
from operators.core.grid import Grid
from operators.core.windows import window
from operators.ledger.storage.cells import by_block
from operators.ledger.storage.households import HouseholdIndex
from operators.ledger.storage.profiles import ProfileCache
from operators.ledger.storage.readings import DailyReadings, SomeRows
from operators.ledger.summing import rosters
from operators.ledger.summing.activations import ShardActivations
from schemas.inputs import Activation
from schemas.internal import ContributionQuery, Contributions

# Keeps a message well under Kafka's usual 1 MB, however long the ids are.
_HOUSEHOLDS_PER_PART = 1500
# On real homes, 10 to 28 quiet days do about equally well, and 7 do worse.
_REFERENCE_DAYS = 14
# A home follows its latest day's level only in part, since one day is noisy.
_LEVEL_FOLLOWED = 0.7
_MOST_LEVEL_RATIO = 4.0
# With fewer quiet days their spread says nothing, and a home's mean load stands in for it.
_LEAST_DAYS_FOR_SPREAD = 3


@dataclass(frozen=True)
class ContributionFinder:
    shard: int
    grid: Grid
    index: HouseholdIndex
    days: DailyReadings
    profiles: ProfileCache
    activations: ShardActivations

    def answer(self, query: ContributionQuery) -> list[Contributions]:
        """Always at least one part, since the pool waits for every shard."""
        activation = self.activations.by_id.get(query.activation)
        if activation is None or not len(
            rows := rosters.counted(activation, self.index, self.grid)
        ):
            return [Contributions(query, self.shard, 0, 1, [], [], [])]
        saved, level, noise = (
            np.rint(column).astype(np.int64).tolist() for column in self._measure(activation, rows)
        )
        names = [self.index.households[row] for row in rows.tolist()]
        groups = self.activations.groups(activation, rows)
        starts = range(0, len(rows), _HOUSEHOLDS_PER_PART)
        parts = [slice(at, at + _HOUSEHOLDS_PER_PART) for at in starts]
        return [
            Contributions(
                enquiry=query,
                shard=self.shard,
                part=number,
                parts=len(parts),
                households=names[part],
                saved_wh=saved[part],
                level_wh=level[part],
                noise_wh=noise[part],
                groups=groups[part],
            )
            for number, part in enumerate(parts)
        ]

    def _measure(self, activation: Activation, rows: Ints) -> tuple[Floats, Floats, Floats]:
        """Each household's Wh saved, its mean absolute reading, and the noise in what it saved."""
        own = window(activation, self.grid)
        profiles = self.profiles.before(own.start // self.grid.per_day, self.index.first_slots)
        ceiling = profiles.ceiling[rows]
        level = profiles.level[rows]
        used, reported = self._mean_wh(range(own.start, own.end), rows, ceiling)
        quiet, levels = self._quiet_days(activation, rows, ceiling)
        usual = known_mean(quiet, axis=0)
        latest = self.profiles.level(own.origin // self.grid.per_day - 1)[rows]
        change = np.nan_to_num(ratio(latest, known_mean(levels, axis=0)), nan=1.0)
        change = np.clip(change, 1 / _MOST_LEVEL_RATIO, _MOST_LEVEL_RATIO) ** _LEVEL_FOLLOWED
        # Export is the sun's doing, which yesterday's level does not foretell.
        expected = np.where(usual > 0, usual * change, usual)
        count = (~np.isnan(quiet)).sum(axis=0)
        spread = np.sqrt(ratio(np.nansum((quiet - usual) ** 2, axis=0), np.maximum(count - 1, 1)))
        noise = np.where(count >= _LEAST_DAYS_FOR_SPREAD, spread, level)
        return np.nan_to_num(expected - used) * reported, level, noise * reported

    def _quiet_days(
        self, activation: Activation, rows: Ints, ceiling: Floats
    ) -> tuple[Floats, Floats]:
        """By day and household: the mean Wh at the response's local time, and that day's level.

        Both are NaN where an activation steered the household, and past its latest quiet days.
        """
        own = window(activation, self.grid)
        terms = self.activations.terms[activation.id]
        local = self.grid.start(own.start).astimezone(ZoneInfo(terms.timezone))
        others = [(one, window(one, self.grid)) for one in self.activations.near(activation.pool)]
        steered = cache(partial(rosters.steered, index=self.index, grid=self.grid))
        means, levels = [np.full(len(rows), np.nan)], [np.full(len(rows), np.nan)]
        wanted = np.full(len(rows), _REFERENCE_DAYS)
        for lag in range(ceil((own.end - own.origin) / self.grid.per_day), terms.history_days + 1):
            first = self.grid.slot(local - timedelta(days=lag))
            slots = range(first, first + own.end - own.start)
            free = wanted > 0
            for other, theirs in others:
                if theirs.origin < slots.stop and slots.start < theirs.stop:
                    free &= ~np.isin(rows, steered(other))
            if free.any():
                means.append(np.where(free, self._mean_wh(slots, rows, ceiling)[0], np.nan))
                known = ~np.isnan(means[-1])
                level = self.profiles.level(first // self.grid.per_day)[rows]
                levels.append(np.where(known, level, np.nan))
                wanted -= known
        return np.array(means), np.array(levels)

    def _mean_wh(self, slots: range, rows: Ints, ceiling: Floats) -> tuple[Floats, Ints]:
        """Each household's mean reading in these slots, without spikes, and their number."""
        total, count = np.zeros((2, len(rows)), np.int64)
        days = SomeRows(self.days, rows, 1)
        for number, _, within in by_block(np.array(slots), self.grid.per_day):
            wh, rank = days.usable(number, within, range(len(rows)))
            known = (rank > 0) & (np.abs(wh) <= ceiling)
            total += (wh * known).sum(axis=0, dtype=np.int64)
            count += known.sum(axis=0)
        return ratio(total, count), count
