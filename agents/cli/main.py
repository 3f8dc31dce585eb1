"""The `taskexp` command: its flags, and errors as one line."""

from __future__ import annotations

import argparse
import sys
import tomllib
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from agents.experiments import commands
from agents.sweeps.presets import PRESETS
from agents.sweeps.sweep import BACKENDS
from agents.registry import AGENTS
from gym_taskexp.checks import InputError
from gym_taskexp.systems import DEFAULT, ENV_IDS

_ENVS = f"{', '.join(ENV_IDS)}, an id, or file.py:name"
_BAD_INPUT, _INTERRUPTED = 2, 130


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}: see `{self.prog} --help`")


def main(argv: Sequence[str] | None = None) -> int:
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(
            f"warning: {message}", file=sys.stderr
        )
        try:
            arguments = _parser().parse_args(argv)
            return int(arguments.run(arguments))
        except InputError as error:
            print("error:", *str(error).splitlines(), file=sys.stderr)
            return _BAD_INPUT
        except KeyboardInterrupt:
            print("interrupted: the same command carries on from here", file=sys.stderr)
            return _INTERRUPTED


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="taskexp", description="Task-driven exploration.")
    subparsers = parser.add_subparsers(required=True, metavar="command")
    for name, add_flags in (
        ("train", _train_flags),
        ("evaluate", _evaluate_flags),
        ("limit", _limit_flags),
        ("fit", _fit_flags),
        ("design", _design_flags),
    ):
        run = getattr(commands, name)
        subparser = subparsers.add_parser(name, help=run.__doc__, description=run.__doc__)
        subparser.set_defaults(run=run)
        add_flags(subparser)
    return parser


def _train_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--config", metavar="FILE", help="a sweep in TOML, which flags override")
    add("--env", nargs="+", action="extend", help=f"{_ENVS} (default: {DEFAULT})")
    add(
        "--agent",
        nargs="+",
        action="extend",
        help=f"{', '.join(AGENTS)}, module:Class or file.py:Class (default: task_driven)",
    )
    add("--episodes", type=int, nargs="+", help="episodes a trial (default: the system's own)")
    add("--trials", type=int, help="trials of each agent on each env (default: 1)")
    add("--seed", type=int, help="(default: 0)")
    add("--checkpoints", type=int, help="times that a trial is scored (default: 10)")
    add("--preset", nargs="+", choices=PRESETS, help="paper: the authors' settings")
    _add_option(parser, "--env-option", "such as power=5, or power=[5,10] to cross")
    _add_option(parser, "--agent-option", "such as planner=shooting, for the agents that have it")
    add("--out", metavar="FOLDER", help="(default: runs)")
    add("--jobs", type=int, help="parallel workers (default: 1)")
    add("--backend", choices=BACKENDS, help="(default: joblib)")
    add("--address", help="a Ray cluster to join, in place of a local one")


def _evaluate_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("runs", nargs="?", default="runs", help="the folder of runs (default: runs)")
    add("--out", metavar="FOLDER", help="for tables and figures (default: RUNS/report)")
    add("--baseline", metavar="AGENT", help="for paired ratios (default: gaussian)")
    add("--target", type=float, help="excess cost to reach (default: the baseline's last)")
    add("--format", choices=("png", "pdf"), default="png", help="of figures (default: png)")
    add("--recorded", action="store_true", help="use recorded scores; load no env, find no limit")


def _limit_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--env", nargs="+", default=[DEFAULT], help=f"{_ENVS} (default: {DEFAULT})")
    _add_option(parser, "--env-option", "such as power=5")


def _fit_flags(parser: argparse.ArgumentParser) -> None:
    _log_flags(parser, "+")
    add = parser.add_argument
    add("--validate", nargs="+", metavar="LOG", help="runs to test on (default: the last fifth)")
    add("--out", default="fit", metavar="FOLDER", help="for the results (default: fit)")


def _design_flags(parser: argparse.ArgumentParser) -> None:
    _log_flags(parser, "*")
    add = parser.add_argument
    add("--out", default="next.csv", metavar="FILE", help="for the inputs (default: next.csv)")
    add("--target", type=float, help="say how many more runs this excess cost needs")


def _log_flags(parser: argparse.ArgumentParser, count: str) -> None:
    add = parser.add_argument
    add("task", help=f"{_ENVS}")
    add("logs", nargs=count, help="CSV, TSV or NumPy files, or folders of them")
    for name in ("states", "inputs"):
        add(f"--{name}", nargs="+", metavar="COLUMN", help="names or numbers (default: the task's)")
    add("--time", metavar="COLUMN", help="to find gaps and sample times (default: any named time)")
    add("--episode", metavar="COLUMN", help="tells runs in one file apart (default: any so named)")
    add("--sample-time", type=float, help="resample all runs to this step")
    add("--encoding", help="of the files, such as cp1252")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal point or comma")
    add("--seed", type=int, default=0, help="(default: 0)")


def _add_option(parser: argparse.ArgumentParser, flag: str, example: str) -> None:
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
