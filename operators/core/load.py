"""From the shards' sums to a pool's load, with silent meters estimated."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from operators.core.arrays import Floats, Ints, ratio
from operators.core.columns import Column
from operators.core.grid import Grid

Z95 = 1.96


@dataclass(frozen=True)
class Load:
    """An entry for each interval. `kw` is NaN where no meter reported."""

    kw: Floats
    members: Ints
    measuring: Ints  # members whose reading is a measurement
    noise_kw: Floats  # standard deviation of the estimate for the others
    unseen: Floats  # the share of any change in `kw` that is only inferred
    doubt_kw: Floats  # how far hub estimates and odd readings pull `kw` from the usual

    @classmethod
    def of(cls, sums: Ints, grid: Grid) -> "Load":
        """Silent meters are taken to use their usual, and to stray from it as the others do."""
        column = sums.astype(np.float64)
        wh = column[Column.WH]
        reporting = column[Column.REPORTING]
        follow = np.minimum(
            ratio(column[Column.LEVEL_SILENT], column[Column.LEVEL_REPORTING], 0), 1
        )
        known = wh + column[Column.USUAL_SILENT] + (wh - column[Column.USUAL_REPORTING]) * follow
        # A meter with no history of its own can only be taken for an average one.
        strangers = column[Column.STRANGERS]
        familiar = column[Column.MEMBERS] - strangers
        growth = 1 + ratio(strangers, familiar, 0.0)
        size = ratio(column[Column.GROSS], reporting, 0.0)
        to_kw = 1 / (1000 * grid.hours)
        return cls(
            kw=np.where(reporting > 0, known * growth, np.nan) * to_kw,
            members=sums[Column.MEMBERS],
            measuring=sums[Column.REPORTING] - sums[Column.ESTIMATED],
            noise_kw=np.sqrt(column[Column.VARIANCE] + strangers * size**2) * to_kw,
            unseen=1 - 1 / ((1 + follow) * growth),
            doubt_kw=column[Column.DOUBT] * to_kw,
        )

    @classmethod
    def of_started(cls, sums: Ints, grid: Grid) -> "Load":
        """Without the members that have never reported, whose load would be a mere guess."""
        started = sums.copy()
        started[[Column.MEMBERS, Column.STRANGERS]] -= sums[Column.UNSTARTED]
        return cls.of(started, grid)

    def __getitem__(self, chosen: Any) -> "Load":
        return Load(*[figure[chosen] for figure in vars(self).values()])

    @property
    def coverage(self) -> Floats:
        return ratio(self.measuring, self.members, 0.0)

    def band(self, baseline_band: Floats | float) -> Floats:
        """The baseline's half-width in each interval, widened by what was not measured."""
        return np.asarray(np.hypot(baseline_band, Z95 * self.noise_kw) + np.abs(self.doubt_kw))
