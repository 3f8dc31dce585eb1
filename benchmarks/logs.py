"""Time and peak memory of `read_logs` at two sizes, against `numpy.loadtxt` on the same file."""

import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import numpy as np

from gym_taskexp.logs import read_logs

SIZES = (100_000, 1_000_000)
REPEATS = 2
STATES, INPUTS = ["x0", "x1", "x2", "x3"], ["u0", "u1"]


def write_log(path: Path, rows: int) -> None:
    signals = np.random.default_rng(0).normal(size=(rows, len(STATES) + len(INPUTS)))
    table = np.column_stack([0.01 * np.arange(rows), signals])
    header = ",".join(["t", *STATES, *INPUTS])
    np.savetxt(path, table, fmt="%.6f", delimiter=",", header=header, comments="")


def cpu_seconds(action: Callable[[], object]) -> float:
    start = time.process_time()
    action()
    return time.process_time() - start


def peak_megabytes(action: Callable[[], object]) -> float:
    """Measured in a call of its own, since tracing slows it down."""
    tracemalloc.start()
    action()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak / 1e6


def measure(path: Path) -> list[float]:
    def ours() -> object:
        return read_logs(path, STATES, INPUTS, time="t")

    def numpy() -> object:
        return np.loadtxt(path, delimiter=",", skiprows=1)

    seconds = [min(cpu_seconds(action) for _ in range(REPEATS)) for action in (ours, numpy)]
    return [path.stat().st_size / 1e6, seconds[0], peak_megabytes(ours), seconds[1]]


def print_row(label: str, figures: list[float]) -> None:
    print(f"{label:>10}" + "".join(f"{figure:12.2f}" for figure in figures))


def main() -> None:
    headings = ("file MB", "CPU s", "peak MB", "loadtxt s")
    print(f"{'rows':>10}" + "".join(f"{heading:>12}" for heading in headings))
    results = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log.csv"
        for rows in SIZES:
            write_log(path, rows)
            results.append(measure(path))
            print_row(f"{rows:,}", results[-1])
    print_row("ratio", [large / small for small, large in zip(*results, strict=True)])


if __name__ == "__main__":
    main()
