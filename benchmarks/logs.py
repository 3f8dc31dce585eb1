"""CPU time and peak memory of `read_logs`, against `numpy.loadtxt` on the same file. Linux only."""

import multiprocessing
import re
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from gym_taskexp.logs import read_logs

SIZES = (100_000, 1_000_000)
REPEATS = 3
# The number of signals, and whether `loadtxt` can read the file.
KINDS = {
    "clean": (6, True),
    "narrow": (2, True),
    "CR LF": (6, True),
    "footer": (6, False),
    "decimal commas": (6, False),
    "dates": (6, False),
}


def write_log(path: Path, kind: str, rows: int) -> None:
    import polars as pl

    signals = np.random.default_rng(0).normal(size=(KINDS[kind][0], rows))
    times = 0.01 * np.arange(rows)
    if kind == "dates":
        times = np.datetime64("2024-03-25T23:00", "ms") + 10 * np.arange(rows)
    has_commas = kind == "decimal commas"
    text = pl.DataFrame({"t": times} | {f"s{i}": s for i, s in enumerate(signals)}).write_csv(
        float_precision=6,
        separator=";" if has_commas else ",",
        decimal_comma=has_commas,
        line_terminator="\r\n" if kind == "CR LF" else "\n",
        datetime_format="%d.%m.%Y %H:%M:%S%.3f",
    )
    path.write_bytes((text + "End of log\n" * (kind == "footer")).encode())


def cpu_seconds(action: Callable[[], object]) -> float:
    start = time.process_time()
    action()
    return time.process_time() - start


def megabytes(field: str) -> float:
    """From the kernel, since `tracemalloc` does not see what the table library allocates."""
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1e3


def measure(path: Path, kind: str) -> list[float]:
    """In a fresh process, so that the peak is this file's."""
    import polars  # noqa: F401 (loaded once a process, so not counted)

    warnings.simplefilter("ignore")
    signals, is_plain = KINDS[kind]

    def ours() -> object:
        return read_logs(path, range(1, signals), signals, time="t")

    def numpy() -> object:
        return np.loadtxt(path, delimiter=",", skiprows=1)

    before = megabytes("VmRSS")
    ours()
    peak = megabytes("VmHWM") - before
    pairs = [
        (cpu_seconds(ours), cpu_seconds(numpy) if is_plain else np.nan) for _ in range(REPEATS)
    ]
    seconds, theirs = np.min(pairs, axis=0)
    return [path.stat().st_size / 1e6, peak, seconds, theirs, seconds / theirs]


def main() -> None:
    headings = ("rows", "file MB", "peak MB", "CPU s", "loadtxt s", "ratio")
    print(" " * 14 + "".join(f"{heading:>11}" for heading in headings))
    fresh = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1)
    with tempfile.TemporaryDirectory() as folder, fresh:
        path = Path(folder) / "log.csv"
        for kind in KINDS:
            for rows in (*SIZES, 4_000_000) if kind == "clean" else SIZES:
                write_log(path, kind, rows)
                figures = fresh.submit(measure, path, kind).result()
                print(f"{kind:<14}{rows:>11,}" + "".join(f"{x:11.2f}" for x in figures))


if __name__ == "__main__":
    main()
