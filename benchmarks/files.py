"""Reading and replaying files, beside pandas: `python -m benchmarks.files [FOLDER TIMEZONE]`.

FOLDER holds readings.parquet, activations.csv, weather.csv and members.csv.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd

from benchmarks.figures import report

_RUNS = 3
_PRELUDE = (
    "import sys, time, pandas; from flexwatch.files import readings, options; path = sys.argv[1]"
)
_OURS = "readings.read_readings(path, options.FileOptions())"
_READ_CSV = "pandas.read_csv(path, parse_dates=['start'])"
_SUM = (
    "pandas.read_parquet(path).drop_duplicates(['household', 'start'], keep='last')"
    ".groupby('start').kwh.sum()"
)


def run(*arguments: str | Path) -> tuple[str, float, int]:
    """Output, seconds and peak MB of a Python process."""
    began = time.perf_counter()
    process = subprocess.Popen([sys.executable, *arguments], stdout=subprocess.PIPE, text=True)
    output = process.stdout.read() if process.stdout else ""
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{arguments} failed")
    return output, time.perf_counter() - began, round(usage.ru_maxrss / 1024)


def measure(statement: str, path: Path) -> tuple[float, int]:
    """Median seconds, without the imports, and the most MB."""
    code = f"{_PRELUDE}; began = time.time(); {statement}; print(time.time() - began)"
    runs = [run("-c", code, path) for _ in range(_RUNS)]
    return round(median(float(out) for out, _, _ in runs), 2), max(mb for _, _, mb in runs)


def write_csv(path: Path, households: int) -> None:
    starts = pd.date_range("2025-01-06", periods=2000, freq="15min").strftime("%Y-%m-%dT%H:%M:%SZ")
    kwh = np.random.default_rng(0).gamma(2, 0.15, (len(starts), households)).round(3)
    with path.open("w") as file:
        file.write("household,start,kwh\n")
        for start, row in zip(starts, kwh, strict=True):
            file.writelines(
                f"home-{n:05},{start},{value}\n" for n, value in enumerate(row.tolist())
            )


def main() -> None:
    figures: dict[str, object] = {}
    with tempfile.TemporaryDirectory() as name:
        for households in (250, 2500):
            write_csv(path := Path(name, "readings.csv"), households)
            (ours, mb) = measure(_OURS, path)
            (theirs, _) = measure(_READ_CSV, path)
            figures[f"csv_{households * 2000}_rows"] = {"s": ours, "pandas_s": theirs, "rss_mb": mb}
        if len(sys.argv) == 3:
            folder = Path(sys.argv[1])
            theirs, _ = measure(_SUM, folder / "readings.parquet")
            flags = [f"--{one}={folder / one}.csv" for one in ("activations", "weather", "members")]
            flags += [f"--readings={folder / 'readings.parquet'}", f"--timezone={sys.argv[2]}"]
            runs = [run("-m", "flexwatch", "replay", *flags, "--out", name) for _ in range(_RUNS)]
            ours, mb = median(one[1] for one in runs), max(one[2] for one in runs)
            figures["replay"] = {"s": round(ours, 1), "pandas_s": theirs, "rss_mb": mb}
    report(figures)


if __name__ == "__main__":
    main()
