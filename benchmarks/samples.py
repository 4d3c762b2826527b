"""`python -m benchmarks.samples`: samples a second on one worker, and its memory by their rate."""

from collections.abc import Iterator
from datetime import timedelta
from statistics import median

import numpy as np

from benchmarks.figures import report
from benchmarks.fleet import Fleet, timed
from benchmarks.processes import broker
from schemas.units import utc_text
from streams.kafka.client import TopicKeyValue

HOUSEHOLDS, STEPS, RUNS = 5_000, 3, 3
SECONDS_APART = (60, 15, 5)


def samples(fleet: Fleet, steps: range, seconds: int) -> Iterator[list[TopicKeyValue]]:
    """Half the meters send a register and half their power, up to the end of the last step."""
    topic = fleet.prefix + "samples"
    names = [b"home-%08d" % number for number in range(fleet.households)]
    forms = [
        b'{"household":"%s","time":"%s","import_kwh":%.6f}',
        b'{"household":"%s","time":"%s","kw":%.6f}',
    ] * (fleet.households // 2)
    counted = np.arange(fleet.households) % 2 == 0
    length = 60 * fleet.grid.minutes
    for second in range(
        length * steps.start + seconds * bool(steps.start), length * steps.stop + 1, seconds
    ):
        step, into = divmod(second, length)
        wh = sum(map(fleet.wh, range(step)), fleet.wh(step) * into / length)
        values = np.where(counted, 1000 + wh / 1000, fleet.wh(step) / 1000 / fleet.grid.hours)
        time = utc_text(fleet.grid.start(fleet.first) + timedelta(seconds=second))
        rows = zip(names, forms, values.tolist(), strict=True)
        yield [(topic, name, form % (name, time.encode(), value)) for name, form, value in rows]


def main() -> None:
    figures = {}
    with broker() as (address, folder):
        for seconds in SECONDS_APART:
            fleet = Fleet(address, folder, HOUSEHOLDS)
            with fleet.worker() as worker:
                # As many intervals as a register's readings look back over.
                timed(fleet, [worker], samples(fleet, range(8), 60), range(8))
                rates = []
                for first in range(8, 8 + RUNS * STEPS, STEPS):
                    steps = range(first, first + STEPS)
                    count = HOUSEHOLDS * STEPS * 60 * fleet.grid.minutes // seconds
                    rates.append(
                        count / timed(fleet, [worker], samples(fleet, steps, seconds), steps)
                    )
                figures[f"every_{seconds}_s"] = {
                    "samples_per_s": round(median(rates)),
                    "range": [round(min(rates)), round(max(rates))],
                    "peak_rss_mb": worker.memory_mb(),
                }
    report(figures)


if __name__ == "__main__":
    main()
