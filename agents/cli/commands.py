"""Parses the command line, runs the command, and shows each warning or error as one line."""

from __future__ import annotations

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from agents.cli import benchmark, design, evaluate, fit, limit, train
from agents.cli.output import show_error, show_warning
from gym_taskexp.checks import InputError
from gym_taskexp.compile import origin

# Each module has `add_flags(parser)` and `run(arguments)`, whose docstring is the command's help.
_COMMANDS = {
    "train": train,
    "evaluate": evaluate,
    "benchmark": benchmark,
    "limit": limit,
    "fit": fit,
    "design": design,
}
_BAD_INPUT = 2
_BROKEN_PIPE = 141  # as a shell reports SIGPIPE


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}: see `{self.prog} --help`")


def run_command(argv: Sequence[str] | None) -> int:
    """Return the exit status. Only a fault of this library's own ends in a traceback."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: show_warning(str(message))
        try:
            arguments = _make_parser().parse_args(argv)
            status = int(arguments.run(arguments))
            sys.stdout.flush()
            return status
        except InputError as error:
            show_error(str(error))
            return _BAD_INPUT
        except Exception as error:
            place_in_users_code = origin(error)
            if place_in_users_code is not None:
                show_error(f"{place_in_users_code} raised {type(error).__name__}: {error}")
                return _BAD_INPUT
            if isinstance(error, BrokenPipeError):
                # A reader such as `head` has left. Python would flush once more as it exits.
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
                return _BROKEN_PIPE
            raise


def _make_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="taskexp", description="Task-driven exploration.")
    subparsers = parser.add_subparsers(required=True, metavar="command")
    for name, command in _COMMANDS.items():
        summary = command.run.__doc__
        subparser = subparsers.add_parser(name, help=summary, description=summary)
        subparser.set_defaults(run=command.run)
        command.add_flags(subparser)
    return parser
