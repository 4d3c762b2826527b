"""Dispatch of 100,000 homes, and home programs: `python -m benchmarks.planning [METERS CHARGES]`.

The files are those of `flexwatch bounds`. Each home gets the charges of up to two drivers.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from typing import get_args

import numpy as np

from benchmarks.rig import report
from flexwatch.files.options import FileOptions
from flexwatch.files.plain import read_table
from flexwatch.jobs.bounds import CHARGES, METERS, home_day
from operators.planning.dispatch import Offers, dispatch
from operators.planning.home import Battery, schedule
from schemas.inputs import Policy
from schemas.units import DAY_SECONDS, HOUR_SECONDS


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return round(time.perf_counter() - began, 3)


def main() -> None:
    rng = np.random.default_rng(0)
    least, most, cost, error = rng.uniform(0.1, 1, (4, 100_000))
    offers, figures = Offers(-9 * least, 9 * most, cost, error), {}
    dispatch(Offers(*np.ones((4, 1))), 1, "probability")
    for policy in get_args(Policy):
        figures[f"{policy}_s"] = seconds(
            partial(dispatch, offers, 0.6 * offers.max_kw.sum(), policy)
        )
    if len(sys.argv) == 3:
        meters = read_table(sys.argv[1], METERS, FileOptions())[0]
        charges = read_table(sys.argv[2], CHARGES, FileOptions())[0]
        charges = charges[
            (charges["plug_out"] - charges["plug_in"]).between(HOUR_SECONDS, DAY_SECONDS / 2)
        ]
        times = []
        for number, (_, meter) in enumerate([*meters.groupby("household")] * 2):
            begin = meter["start"].min() + DAY_SECONDS * int(rng.integers(60, 360))
            own = charges.sample(number % 3, random_state=number)
            # Moved to that day, at their own time of day.
            shift = begin + (own["plug_in"] - begin) % DAY_SECONDS - own["plug_in"]
            own = own.assign(plug_in=own["plug_in"] + shift, plug_out=own["plug_out"] + shift)
            if day := home_day(meter, own, None, begin, "similar-day", Battery(), 0.3):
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
