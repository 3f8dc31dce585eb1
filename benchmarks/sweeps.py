"""How sweeps scale with workers, and reports with trials. Leave the machine idle."""

import subprocess
import sys
import tempfile

from common import row, timed


def run(*arguments):
    command = [sys.executable, *map(str, arguments)]
    return timed(lambda: subprocess.run(command, check=True, capture_output=True))


with tempfile.TemporaryDirectory() as folder:
    run("train.py", "--out", f"{folder}/warm")
    # In the order 1, 2, 2, 1, a drift in the machine's speed meets both alike.
    first, second, third, fourth = (
        run("train.py", "--trials", 400, "--jobs", jobs, "--out", f"{folder}/turn{turn}")
        for turn, jobs in enumerate((1, 2, 2, 1))
    )
    one, two = (first + fourth) / 2, (second + third) / 2
    row("400 drone trials", f"1 worker {one:.1f} s", f"2 workers {two:.1f} s", f"{one / two:.2f}")

    times = []
    for trials in (200, 2000):
        short = "--agent", "gaussian", "--episodes", 12
        run("train.py", *short, "--trials", trials, "--jobs", 2, "--out", f"{folder}/many")
        times.append(run("evaluate.py", f"{folder}/many"))
    few, many = times
    row("evaluate.py", f"200 trials {few:.1f} s", f"2,000 trials {many:.1f} s", f"{many / few:.1f}")
