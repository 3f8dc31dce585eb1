"""The suffixes of the files that the reader takes from a folder, and the limit on their size."""

from __future__ import annotations

from pathlib import Path

from gym_taskexp.checks import InputError

PLAIN_SUFFIXES = (".csv", ".tsv", ".txt", ".npy", ".npz")
WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
PACKED_SUFFIXES = (*WORKBOOK_SUFFIXES, ".parquet", ".mat", ".gz", ".bz2", ".xz")
LOG_SUFFIXES = PLAIN_SUFFIXES + PACKED_SUFFIXES

MAX_BYTES = 500_000_000


def check_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(too_large(path))


def too_large(path: Path) -> str:
    return (
        f"{path} is past the limit of {MAX_BYTES / 1e6:,.0f} MB a file, unpacked: "
        "split it, or keep only the columns you need"
    )
