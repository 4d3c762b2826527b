"""A worker's memory and disk over twice its retention, at 100,000 households and 15 minutes."""

from benchmarks.figures import report, say
from benchmarks.fleet import Fleet
from benchmarks.processes import broker

HOUSEHOLDS = 100_000
# A day of horizon, a week of history, and a week for the estimates in that history.
SHORT = {"history_days": 7, "horizon_days": 1, "final_after_hours": 12, "purge_after_seconds": 0}
RETENTION_DAYS = 15


def main() -> None:
    memory = []
    disk = []
    with broker() as (address, folder):
        fleet = Fleet(address, folder, HOUSEHOLDS, overrides=SHORT | {"settle_seconds": 0.5})
        with fleet.worker() as worker:
            for day in fleet.send_history(range(2 * RETENTION_DAYS + 2)):
                memory.append(worker.memory_mb(peak=False))
                disk.append(round(worker.disk_bytes() / 2**20))
                say(f"day {day + 1}: {memory[-1]} MB of memory, {disk[-1]} MB of disk")
            peak = worker.memory_mb()
    report({"peak_rss_mb": peak, "rss_mb_by_day": memory, "disk_mb_by_day": disk})


if __name__ == "__main__":
    main()
