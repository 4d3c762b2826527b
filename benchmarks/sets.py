"""The work for a verdict on 100,000 homes with four weeks of history, and on 19,000 of them.

It runs in one process, with no broker and no wait for `settle_seconds`.
"""

import time
from collections import defaultdict

import numpy as np

from benchmarks.figures import report, spread
from benchmarks.fleet import FIRST, GRID, STEPS_A_FRAME, columns_of
from operators.intake.ids import Ids
from schemas.inputs import Activation, Membership
from schemas.outputs import Source, Verification
from streams.local import Pipeline

HOUSEHOLDS, NAMED, DAYS, RUNS = 100_000, 19_000, 28, 5
# In intervals: each activation's response, and from its start to the next one's.
RESPONSE, APART = 4, 16


def main() -> None:
    rng = np.random.default_rng(0)
    names = [f"home-{number:08}" for number in range(HOUSEHOLDS)]
    ids = Ids.of(names)
    pipeline = Pipeline()
    pipeline.send(Membership(name, "pool") for name in names)
    history = DAYS * GRID.per_day
    for first in range(0, history + 2 * RUNS * APART, STEPS_A_FRAME):
        wh = rng.gamma(2, 150, STEPS_A_FRAME * HOUSEHOLDS).astype(np.int64) + 1
        columns = columns_of(ids, range(first, first + STEPS_A_FRAME), wh)
        pipeline.route(pipeline.intake.meters.readings(columns, Source(), pipeline.now, bytes))
        pipeline.poll()
    times = defaultdict(list)
    for number in range(2 * RUNS):
        named = tuple(rng.choice(names, NAMED, replace=False).tolist()) if number % 2 else None
        start, end = (GRID.start(FIRST + history + number * APART + at) for at in (0, RESPONSE))
        began = time.perf_counter()
        pipeline.send([Activation(str(number), "pool", start, end, "reduce", households=named)])
        verified = [one for one in pipeline.poll() if isinstance(one, Verification)]
        times["set_verdict_s" if named else "pool_verdict_s"].append(time.perf_counter() - began)
        [own] = (one for one in verified if one.activation == str(number))
        if own.households != len(named or names) or own.response_kwh is None:
            raise SystemExit(f"the verdict is not whole: {own}")
    report({name: spread(runs, 2) for name, runs in times.items()})


if __name__ == "__main__":
    main()
