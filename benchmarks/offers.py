"""A day's offers for 10,000 devices with eight weeks of history each, in the in-process runner."""

import time
from datetime import UTC, datetime, timedelta

import numpy as np

from benchmarks.figures import report, spread
from flexwatch import Charge, DeviceReading, FlexOffer, Pipeline, Price, Schedule

START = datetime(2025, 1, 6, tzinfo=UTC)
VEHICLES = 8000
APPLIANCES = 1000
PUMPS = 1000
DAYS = 56


def one_day() -> tuple[int, int, float]:
    """The numbers of offers and of schedules, and the seconds that they took."""
    rng = np.random.default_rng(0)
    pipeline = Pipeline()
    hours = [START + timedelta(hours=hour) for hour in range(24 * (DAYS + 4))]
    pipeline.send(Price(hour, rng.uniform(20, 150)) for hour in hours)
    for number in range(VEHICLES):
        stays = (
            rng.integers([15, 28], [22, 33], (DAYS // 2, 2)) + 48 * np.arange(DAYS // 2)[:, None]
        )
        pipeline.send(Charge(f"car-{number}", hours[a], hours[b], 9.0) for a, b in stays.tolist())
    # Meters bring their last ten days raw, so finding the operations is part of what is timed.
    recent = hours[24 * (DAYS - 10) : 24 * DAYS]
    for number in range(APPLIANCES):
        used = (np.arange(len(recent)) % 24 == rng.integers(7, 22)).tolist()
        pipeline.send(
            DeviceReading(f"wash-{number}", h, 1.1 * u, 60)
            for h, u in zip(recent, used, strict=True)
        )
    indoor = 21.0
    rows = []
    for hour in recent:
        rows.append((hour, kwh := max(22.7 - indoor + rng.normal(), 0.0), indoor))
        indoor = 0.95 * indoor + 0.6 * kwh
    for number in range(PUMPS):
        pipeline.send(DeviceReading(f"pump-{number}", h, e, 60, None, c, 0.0) for h, e, c in rows)
    began = time.perf_counter()
    outputs = pipeline.poll()
    seconds = time.perf_counter() - began
    offers = sum(isinstance(one, FlexOffer) and bool(one.device and one.slices) for one in outputs)
    schedules = sum(isinstance(one, Schedule) and bool(one.device) for one in outputs)
    return offers, schedules, seconds


def main() -> None:
    runs = [one_day() for _ in range(3)]
    offers, schedules, _ = runs[0]
    seconds = spread([one[2] for one in runs], 1)
    report({"offers": offers, "schedules": schedules, "seconds": seconds})


if __name__ == "__main__":
    main()
