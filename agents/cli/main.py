"""The `taskexp` command: its flags, and errors as one line."""

from __future__ import annotations

import argparse
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from agents.cli import benchmark, design, evaluate, fit, limit, train
from gym_taskexp.checks import InputError
from gym_taskexp.native import origin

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
        except Exception as error:
            if origin(error) is None:
                raise
            problem = f"{origin(error)} raised {type(error).__name__}: {error}"
            print("error:", *problem.splitlines(), file=sys.stderr)
            return _BAD_INPUT


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="taskexp", description="Task-driven exploration.")
    subparsers = parser.add_subparsers(required=True, metavar="command")
    # Heavy modules load inside each `run`, so that `--help` is quick.
    for command in (train, evaluate, benchmark, limit, fit, design):
        name, summary = command.__name__.rpartition(".")[2], command.run.__doc__
        subparser = subparsers.add_parser(name, help=summary, description=summary)
        subparser.set_defaults(run=command.run)
        command.add_flags(subparser)
    return parser
