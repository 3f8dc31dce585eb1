"""CPU time and peak memory of `read_logs`, against `numpy.loadtxt` on the same file.

    python benchmarks/logs.py

It runs on Linux only.
"""

import multiprocessing
import re
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
from common.command import print_row, run_parts
from common.timing import cpu_seconds

from gym_taskexp import read_logs

REPEATS = 3


class LogKind(NamedTuple):
    name: str
    signals: int = 6
    suits_loadtxt: bool = True
    sizes: tuple[int, ...] = (100_000, 1_000_000)


KINDS = (
    LogKind("clean", sizes=(100_000, 1_000_000, 4_000_000)),
    LogKind("narrow", signals=2),
    LogKind("CR LF"),
    LogKind("footer", suits_loadtxt=False),
    LogKind("decimal commas", suits_loadtxt=False),
    LogKind("dates", suits_loadtxt=False),
)


def write_log(path: Path, kind: LogKind, rows: int) -> None:
    times = 0.01 * np.arange(rows)
    if kind.name == "dates":
        times = np.datetime64("2024-03-25T23:00", "ms") + 10 * np.arange(rows)
    signals = np.random.default_rng(0).normal(size=(kind.signals, rows))
    columns = {"t": times} | {f"s{number}": signal for number, signal in enumerate(signals)}
    has_commas = kind.name == "decimal commas"
    text = pl.DataFrame(columns).write_csv(
        float_precision=6,
        separator=";" if has_commas else ",",
        decimal_comma=has_commas,
        line_terminator="\r\n" if kind.name == "CR LF" else "\n",
        datetime_format="%d.%m.%Y %H:%M:%S%.3f",
    )
    if kind.name == "footer":
        text += "End of log\n"
    path.write_bytes(text.encode())


def megabytes(field: str) -> float:
    """From the kernel, since `tracemalloc` does not see what the table library allocates."""
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1e3


def measure(path: Path, kind: LogKind) -> list[float]:
    """Run this in a fresh process, so that the peak memory is this file's."""
    warnings.simplefilter("ignore")

    def read() -> object:
        return read_logs(path, states=range(1, kind.signals), inputs=kind.signals, time="t")

    def loadtxt() -> object:
        return np.loadtxt(path, delimiter=",", skiprows=1)

    memory_before = megabytes("VmRSS")
    read()
    peak_memory = megabytes("VmHWM") - memory_before

    read_times = []
    loadtxt_times = []
    for _ in range(REPEATS):
        read_times.append(cpu_seconds(read))
        if kind.suits_loadtxt:
            loadtxt_times.append(cpu_seconds(loadtxt))
    read_time = min(read_times)
    loadtxt_time = min(loadtxt_times, default=np.nan)
    file_size = path.stat().st_size / 1e6
    return [file_size, peak_memory, read_time, loadtxt_time, read_time / loadtxt_time]


def csv_files() -> None:
    """CSV files of several kinds and sizes."""
    print_row("file", "rows", "file MB", "peak MB", "CPU s", "loadtxt s", "ratio")
    spawn = multiprocessing.get_context("spawn")
    fresh_processes = ProcessPoolExecutor(1, spawn, max_tasks_per_child=1)
    with tempfile.TemporaryDirectory() as folder, fresh_processes:
        path = Path(folder) / "log.csv"
        for kind in KINDS:
            for rows in kind.sizes:
                write_log(path, kind, rows)
                figures = fresh_processes.submit(measure, path, kind).result()
                print_row(kind.name, f"{rows:,}", *(f"{figure:.2f}" for figure in figures))


if __name__ == "__main__":
    run_parts(__doc__, csv_files)
