"""Flags that several commands share."""

from __future__ import annotations

import argparse
import tomllib
from collections.abc import Callable
from typing import Any, TypeVar

from agents.estimation import ESTIMATORS
from agents.estimation.synthesis import SYNTHESES
from gym_taskexp.checks import InputError, real_number, whole_number
from gym_taskexp.systems import ENV_IDS

ENVS = f"{', '.join(ENV_IDS)}, an id, or file.py:name"
_Number = TypeVar("_Number", int, float)


def add_log_flags(parser: argparse.ArgumentParser, count: str) -> None:
    add = parser.add_argument
    add("task", help=ENVS)
    add("logs", nargs=count, help="text, Excel, Parquet, MATLAB or NumPy files, or folders")
    for names in (("--states", "--outputs"), ("--inputs",)):
        add(*names, nargs="+", metavar="COLUMN", help="names or numbers (default: the task's)")
    add("--time", metavar="COLUMN", help="to find gaps and sample times (default: any named time)")
    add("--episode", metavar="COLUMN", help="tells runs in one file apart (default: any so named)")
    add("--sample-time", type=float, help="resample all runs to this step")
    add("--encoding", help="of the files, such as cp1252")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal point or comma")
    add("--seed", type=seed, default=0, help="(default: 0)")
    add("--robust", action="store_true", help="leave out outliers, and stuck or clipped readings")


def add_method_flags(parser: argparse.ArgumentParser) -> None:
    for flag, choices in (("--estimator", ESTIMATORS), ("--synthesis", SYNTHESES)):
        parser.add_argument(
            flag, choices=choices, default=choices[0], help=f"(default: {choices[0]})"
        )


def log_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """How to read the logs, as `read_for` takes it."""
    names = ("states", "inputs", "time", "episode", "sample_time", "encoding", "decimal")
    return {name: getattr(arguments, name) for name in names}


def add_option(parser: argparse.ArgumentParser, flag: str, example: str) -> None:
    parser.add_argument(
        flag, type=_pair, nargs="+", action="extend", default=[], metavar="KEY=VALUE", help=example
    )


def target(text: str) -> float:
    """Checked as it is parsed, so before any log or run is read."""
    return _checked(real_number, "--target", float(text))


def seed(text: str) -> int:
    return _checked(whole_number, "seed", int(text))


def _checked(check: Callable[[str, Any], _Number], name: str, value: _Number) -> _Number:
    try:
        return check(name, value)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _pair(text: str) -> tuple[str, Any]:
    """The value is read as TOML and, failing that, as text."""
    key, separator, value = text.partition("=")
    if not separator:
        raise argparse.ArgumentTypeError(f"{text!r} has no value: write KEY=VALUE")
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        return key.strip(), value
