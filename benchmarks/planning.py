"""Dispatch of 100,000 homes, and home programs: `python -m benchmarks.planning [METERS CHARGES]`.

The files are those of `flexwatch bounds`. Each home gets the charges of up to two drivers.
"""

import dataclasses
import sys
import time
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from functools import partial
from statistics import median
from typing import get_args

import numpy as np
from msgspec.structs import replace

from benchmarks.figures import report
from flexwatch.files.homes import HomeFiles, HomeSetup
from flexwatch.files.options import FileOptions
from flexwatch.jobs.bounds import BoundsJob, home_day
from operators.planning.dispatch import HomeBounds, dispatch
from operators.planning.home import schedule
from schemas.devices import Charge
from schemas.inputs import Policy
from schemas.units import DAY_SECONDS

_HOUR = timedelta(hours=1)


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return round(time.perf_counter() - began, 3)


def moved(charge: Charge, begin: float) -> Charge:
    """To the 24 hours from `begin`, at its own time of day."""
    shift = timedelta(days=-((charge.plug_in.timestamp() - begin) // DAY_SECONDS))
    return replace(charge, plug_in=charge.plug_in + shift, plug_out=charge.plug_out + shift)


def main() -> None:
    rng = np.random.default_rng(0)
    least, most, cost, error = rng.uniform(0.1, 1, (4, 100_000))
    offers = HomeBounds(-9 * least, 9 * most, cost, error)
    figures = {}
    dispatch(HomeBounds(*np.ones((4, 1))), 1, "probability")
    for policy in get_args(Policy):
        work = partial(dispatch, offers, 0.6 * offers.max_kw.sum(), policy)
        figures[f"{policy}_s"] = median(seconds(work) for _ in range(5))
    if len(sys.argv) == 3:
        paths = {"meters": sys.argv[1], "charges": sys.argv[2]}
        files = HomeFiles.read(paths, HomeSetup(), FileOptions())
        charges = [
            one for one in files.charges if _HOUR <= one.plug_out - one.plug_in <= 12 * _HOUR
        ]
        times = []
        for number, (name, meter) in enumerate([*files.meters.groupby("household")] * 2):
            begin = meter["start"].min() + DAY_SECONDS * int(rng.integers(60, 360))
            chosen = np.random.RandomState(number).choice(len(charges), number % 3, replace=False)
            own = [replace(moved(charges[at], begin), household=str(name)) for at in chosen]
            job = BoundsJob("pool", datetime.fromtimestamp(begin, UTC), 60)
            if day := home_day(str(name), meter, dataclasses.replace(files, charges=own), job):
                times.append([seconds(partial(schedule, day[0], count)) for count in (1, 4)])
        figures["home_days"] = len(times)
        for name, column in zip(("cost", "all_four"), np.array(times).T, strict=True):
            figures |= {
                f"{name}_median_s": round(float(np.median(column)), 2),
                f"{name}_most_s": column.max().item(),
            }
    report(figures)


if __name__ == "__main__":
    main()
