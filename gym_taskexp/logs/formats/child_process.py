"""Unpacks a workbook, a Parquet file or a MATLAB file in a process of its own.

These formats declare their own sizes, so a small damaged file can make a library ask for terabytes
or crash. In a child process, under a cap on memory, that costs only a refusal.
"""

from __future__ import annotations

import os
import re
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from gym_taskexp.checks import InputError
from gym_taskexp.logs.formats import file_types, unpack_script

TIMEOUT_SECONDS = 600
# Each thread's stack and buffers count against the cap on memory.
THREAD_LIMITS = {"POLARS_MAX_THREADS": "2", "OPENBLAS_NUM_THREADS": "1"}
# What the libraries that are written in Rust print as they abort.
OUT_OF_MEMORY = re.compile(rb"memory allocation of|limit exceeded")


class BinaryFormat(NamedTuple):
    """A key of `unpack_script.UNPACKERS`, and what messages call such a file."""

    kind: str
    description: str


def unpack_in_child(path: Path, binary: BinaryFormat) -> bytes:
    """What `unpack_script.py` writes for the file."""
    unreadable = InputError(
        f"{path} is {binary.description} that cannot be read: "
        "it may be damaged; save it again with no password, or as CSV"
    )
    # -P keeps the modules beside the script off its import path.
    script = [sys.executable, "-P", unpack_script.__file__]
    try:
        child = subprocess.run(
            [*script, binary.kind, str(path), str(file_types.MAX_BYTES)],
            capture_output=True,
            env=os.environ | THREAD_LIMITS,
            timeout=TIMEOUT_SECONDS,
        )
    except subprocess.TimeoutExpired:
        raise unreadable from None
    if child.returncode == 0:
        return child.stdout
    if child.returncode == unpack_script.EXIT_TOO_LARGE or OUT_OF_MEMORY.search(child.stderr):
        raise InputError(f"{file_types.too_large(path)}; if it is not that large, it is damaged")
    if b"ModuleNotFoundError" in child.stderr:
        raise InputError(f"cannot read {path}: reinstall gym-taskexp, to get its dependencies")
    raise unreadable
