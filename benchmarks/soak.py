"""A worker's memory and disk over twice its retention, at 100,000 households and 15 minutes.

That is 300 million readings, so they enter as frames, behind intake, which holds no state.
"""

import sys
import time

import numpy as np
from kafka import KafkaProducer

from benchmarks.rig import Fleet, broker, report
from operators.core.routing import Routed
from operators.intake.columns import ReadingColumns
from operators.intake.ids import Ids
from operators.intake.router import Intake
from schemas.codec import pack
from schemas.outputs import Source
from schemas.topics import Topics

HOUSEHOLDS = 100_000
# A day of horizon, a week of history, and a week for the estimates in that history.
SHORT = {"history_days": 7, "horizon_days": 1, "final_after_hours": 12, "purge_after_seconds": 0}
RETENTION_DAYS = 15
STEPS_A_BATCH = 24


def main() -> None:
    memory = []
    disk = []
    with broker() as (address, folder):
        fleet = Fleet(address, folder, HOUSEHOLDS, overrides=SHORT | {"settle_seconds": 0.5})
        intake = Intake(fleet.settings, 2**24)
        topic = Topics(fleet.prefix).stage("ledger")
        producer = KafkaProducer(bootstrap_servers=address, max_request_size=2**23)
        names = Ids.of([f"home-{number:08}" for number in range(HOUSEHOLDS)])
        codes = np.tile(np.arange(HOUSEHOLDS), STEPS_A_BATCH)
        zeros = np.zeros(len(codes), np.int64)
        with fleet.worker() as worker:
            for day in range(2 * RETENTION_DAYS + 2):
                for first in range(day * 96, (day + 1) * 96, STEPS_A_BATCH):
                    steps = range(first, first + STEPS_A_BATCH)
                    seconds = np.repeat(900.0 * (fleet.first + np.array(steps)), HOUSEHOLDS)
                    kwh = np.concatenate([fleet.wh(step) for step in steps]) / 1000
                    columns = ReadingColumns(
                        names, codes, seconds, kwh, zeros, zeros, zeros == 0, zeros
                    )
                    for frame in intake.meters.readings(columns, Source(), time.time(), bytes):
                        if isinstance(frame, Routed):
                            producer.send(topic, pack([frame.message]), partition=frame.partition)
                fleet.await_sums(fleet.sums(range(day * 96, (day + 1) * 96)))
                memory.append(worker.memory_mb(peak=False))
                disk.append(round(worker.disk_bytes() / 2**20))
                print(
                    f"day {day + 1}: {memory[-1]} MB of memory, {disk[-1]} MB of disk",
                    file=sys.stderr,
                )
            peak = worker.memory_mb()
    report({"peak_rss_mb": peak, "rss_mb_by_day": memory, "disk_mb_by_day": disk})


if __name__ == "__main__":
    main()
