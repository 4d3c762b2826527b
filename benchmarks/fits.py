"""Seconds to fit and calibrate a baseline, at 5 minutes with eight weeks of history."""

import os
import time

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from benchmarks.figures import report, spread
from flexwatch import Pipeline, Scenario, simulate
from flexwatch.simulator.scenario import Order
from operators.baselines import fit_now
from operators.verification.comparison import compare


def main() -> None:
    feed = simulate(Scenario(homes=20, days=60, orders=[Order("a", 24 * 57 + 17)]))
    pipeline = Pipeline(feed.settings)
    pipeline.send([*feed.opening(), *(one for _, batch in feed.arrivals() for one in batch)])
    facts = pipeline.facts()["north"]
    figures = {}
    for method in ("online", "hybrid"):
        times = []
        for _ in range(6):
            began = time.perf_counter()
            if compare(facts.evidence("a"), method, fit_now) is None:
                raise SystemExit(f"{method} gave no baseline")
            times.append(time.perf_counter() - began)
        # The first round pays for the imports.
        figures[f"{method}_s"] = spread(times[1:], 3)
    report(figures)


if __name__ == "__main__":
    main()
