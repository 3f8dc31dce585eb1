"""How sweeps scale with workers, and reports with trials.

    python benchmarks/sweeps.py [PART ...]

These are wall-clock times, so leave the machine idle.
"""

import subprocess
import sys
import tempfile
import time

import numpy as np
from common.command import print_row, run_parts
from common.timing import Stopwatch


def wall_seconds(script: str, *arguments: object) -> float:
    command = [sys.executable, script, *map(str, arguments)]
    with Stopwatch(time.perf_counter) as watch:
        subprocess.run(command, check=True, capture_output=True)
    return watch.seconds


def workers() -> None:
    """400 trials on the drone, with one worker and with two."""
    seconds: dict[int, list[float]] = {1: [], 2: []}
    with tempfile.TemporaryDirectory() as folder:
        wall_seconds("train.py", "--out", f"{folder}/warm")
        # In this order, a drift in the machine's speed meets both alike.
        for turn, jobs in enumerate((1, 2, 2, 1)):
            flags = ["--trials", 400, "--jobs", jobs, "--out", f"{folder}/turn{turn}"]
            seconds[jobs].append(wall_seconds("train.py", *flags))
    one = np.mean(seconds[1])
    two = np.mean(seconds[2])
    print_row(
        "400 drone trials", f"1 worker {one:.1f} s", f"2 workers {two:.1f} s", f"{one / two:.2f}"
    )


def reports() -> None:
    """`evaluate.py` on 200 trials and on 2,000."""
    seconds = []
    with tempfile.TemporaryDirectory() as folder:
        flags = ["--agent", "gaussian", "--episodes", 12, "--jobs", 2, "--out", f"{folder}/runs"]
        for trials in (200, 2000):
            wall_seconds("train.py", *flags, "--trials", trials)
            seconds.append(wall_seconds("evaluate.py", f"{folder}/runs"))
    few, many = seconds
    print_row(
        "evaluate.py", f"200 trials {few:.1f} s", f"2,000 trials {many:.1f} s", f"{many / few:.1f}"
    )


if __name__ == "__main__":
    run_parts(__doc__, workers, reports)
