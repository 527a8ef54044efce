"""CPU time and peak memory of reading large files: python -m tests.benchmarks.reading [OTHER_CHECKOUT ...]"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

YEAR_ROWS = 365 * 96
# VmHWM, since a child's ru_maxrss starts at its parent's size.
READ = """
import sys, time
from pathlib import Path
from daemon.files.reader import read_series
began = time.process_time()
frame = read_series(Path(sys.argv[1]), timezone="Europe/Berlin", wanted=()).frame
seconds = time.process_time() - began
peak_kb = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
print(f"{seconds:6.2f} s {peak_kb / 1000:5.0f} MB  {frame.shape} sum {frame.sum().sum():.2f}")
"""


def write_files(folder):
    times = pd.date_range("2014-01-01", periods=10 * YEAR_ROWS, freq="15min", tz="UTC", name="time")
    values = np.random.default_rng(0).uniform(0, 2000, (len(times), 8)).round(2)
    frame = pd.DataFrame(values, times, [f"load_{letter}" for letter in "abcdefgh"])
    frame.to_csv(folder / "ten-years.csv")
    local = frame.tz_convert("Europe/Berlin").tz_localize(None)
    local.to_csv(folder / "ten-years-german.csv", sep=";", decimal=",", date_format="%d.%m.%Y %H:%M")
    local[:YEAR_ROWS].to_excel(folder / "one-year.xlsx")


def main():
    with tempfile.TemporaryDirectory() as folder:
        write_files(Path(folder))
        for path in sorted(Path(folder).iterdir()):
            for checkout in (".", *sys.argv[1:]):
                print(f"{path.name:22}{checkout:16}", end="", flush=True)
                environment = os.environ | {"PYTHONPATH": "."}
                subprocess.run([sys.executable, "-c", READ, path], cwd=checkout, env=environment, check=True)


if __name__ == "__main__":
    main()
