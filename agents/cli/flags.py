"""Flags that several commands share."""

from __future__ import annotations

import argparse
import tomllib
from typing import Any

from gym_taskexp.systems import ENV_IDS

ENVS = f"{', '.join(ENV_IDS)}, an id, or file.py:name"


def add_log_flags(parser: argparse.ArgumentParser, count: str) -> None:
    add = parser.add_argument
    add("task", help=ENVS)
    add("logs", nargs=count, help="CSV, TSV or NumPy files, or folders of them")
    for name in ("states", "inputs"):
        add(f"--{name}", nargs="+", metavar="COLUMN", help="names or numbers (default: the task's)")
    add("--time", metavar="COLUMN", help="to find gaps and sample times (default: any named time)")
    add("--episode", metavar="COLUMN", help="tells runs in one file apart (default: any so named)")
    add("--sample-time", type=float, help="resample all runs to this step")
    add("--encoding", help="of the files, such as cp1252")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal point or comma")
    add("--seed", type=int, default=0, help="(default: 0)")


def add_option(parser: argparse.ArgumentParser, flag: str, example: str) -> None:
    parser.add_argument(
        flag, type=_pair, nargs="+", action="extend", default=[], metavar="KEY=VALUE", help=example
    )


def _pair(text: str) -> tuple[str, Any]:
    """The value is read as TOML and, failing that, as text."""
    key, separator, value = text.partition("=")
    if not separator:
        raise argparse.ArgumentTypeError(f"{text!r} has no value: write KEY=VALUE")
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key.strip(), value
