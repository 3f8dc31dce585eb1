"""Flags that several commands share."""

from __future__ import annotations

import argparse
import tomllib
from collections.abc import Iterable
from typing import Any

from agents.estimation import ESTIMATORS
from agents.estimation.synthesis import SYNTHESES
from agents.sweeps.limits import MAX_JOBS, MAX_SEED, MAX_TRIALS
from agents.sweeps.sweep import BACKENDS
from gym_taskexp.checks import InputError, real_number, whole_number
from gym_taskexp.systems import ENV_IDS

ENV_HELP = f"{', '.join(ENV_IDS)}, an id, or file.py:name"
# The flags that `fit` and `design` pass on to the library, as keywords of the same names.
FIT_KEYWORDS = (
    "states",
    "inputs",
    "exogenous",
    "until",
    "time",
    "time_unit",
    "max_gap",
    "episode",
    "sample_time",
    "encoding",
    "decimal",
    "seed",
    "robust",
    "estimator",
    "synthesis",
)


def given(arguments: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Those of the flags `names` that have a value."""
    values = {name: getattr(arguments, name) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def add_trial_flags(parser: argparse.ArgumentParser, default_trials: int) -> None:
    """How many trials a sweep has, and where they run."""
    add = parser.add_argument
    add(
        "--trials",
        type=int,
        help=f"of each agent on each env: 1 or more, and at most {MAX_TRIALS:,} in all "
        f"(default: {default_trials})",
    )
    add("--seed", type=int, help=f"0 to 2^{MAX_SEED.bit_length() - 1} (default: 0)")
    add(
        "--jobs",
        type=int,
        help=f"parallel workers, 1 to {MAX_JOBS:,}; no more start than there are cores, "
        "or trials left (default: 1)",
    )
    add("--backend", choices=BACKENDS, help="(default: joblib)")
    add("--address", help="HOST:PORT or auto: a Ray cluster to join, in place of a local one")


def add_fit_flags(parser: argparse.ArgumentParser, *, needs_logs: bool) -> None:
    """The task, its logs, how to read them and how to fit them."""
    add = parser.add_argument
    add("task", help=ENV_HELP)
    add(
        "logs",
        nargs="+" if needs_logs else "*",
        help="text, Excel, Parquet, MATLAB or NumPy files, or folders",
    )
    columns_help = "names or numbers, one for each of the task's (default: the task's names)"
    add("--states", "--outputs", nargs="+", metavar="COLUMN", help=columns_help)
    add("--inputs", nargs="+", metavar="COLUMN", help=columns_help)
    add(
        "--exogenous",
        nargs="+",
        action=_NamedColumns,
        metavar="NAME=COLUMN",
        help="the columns of exogenous signals (default: their names)",
    )
    add("--until", nargs="+", metavar="NAME", help="inputs that acted until their rows' stamps")
    add("--time", metavar="COLUMN", help="to find gaps and sample times (default: any named time)")
    add("--time-unit", type=float, help="the model's, in the column's: 3600 for hours from seconds")
    add("--max-gap", type=float, help="the longest time to carry an input over without a value")
    add("--episode", metavar="COLUMN", help="tells runs in one file apart (default: any so named)")
    add("--sample-time", type=float, help="resample all runs to this step: no finer than the logs")
    add("--encoding", help="of the files, such as cp1252")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal point or comma")
    add("--seed", type=seed, default=0, help="0 or more (default: 0)")
    add("--robust", action="store_true", help="leave out outliers, and stuck or clipped readings")
    add("--estimator", choices=ESTIMATORS, default=ESTIMATORS[0], help="(default: %(default)s)")
    add("--synthesis", choices=SYNTHESES, default=SYNTHESES[0], help="(default: %(default)s)")


def add_option_flag(parser: argparse.ArgumentParser, flag: str, help_text: str) -> None:
    """A flag that collects a list of (key, value)."""
    parser.add_argument(
        flag,
        type=_key_and_value,
        nargs="+",
        action="extend",
        default=[],
        metavar="KEY=VALUE",
        help=help_text,
    )


def target(text: str) -> float:
    """Checked as it is parsed, so before any log or run is read."""
    try:
        return real_number("--target", float(text))
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def seed(text: str) -> int:
    try:
        return whole_number("seed", int(text))
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


class _NamedColumns(argparse.Action):
    """Collects {name: column}. A name alone is its own column."""

    def __call__(self, parser: Any, arguments: Any, values: Any, flag: Any = None) -> None:
        pairs = (text.partition("=") for text in values)
        columns = {name: column or name for name, _, column in pairs}
        setattr(arguments, self.dest, (getattr(arguments, self.dest) or {}) | columns)


def _key_and_value(text: str) -> tuple[str, Any]:
    """The value is read as TOML and, failing that, as text."""
    key, separator, value = text.partition("=")
    if not separator:
        raise argparse.ArgumentTypeError(f"{text!r} has no value: write KEY=VALUE")
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        return key.strip(), value
