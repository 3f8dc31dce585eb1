"""`taskexp fit`."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Iterable

from agents.cli.flags import add_log_flags, add_method_flags, log_options
from agents.cli.progress import slow_work
from agents.lookup.environments import make_task
from agents.offline.fit import check_folder, fit_logs


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_log_flags(parser, "+")
    add_method_flags(parser)
    add = parser.add_argument
    add("--validate", nargs="+", metavar="LOG", help="runs to test on (default: the last fifth)")
    add("--out", default="fit", metavar="FOLDER", help="for the results (default: fit)")


def run(arguments: argparse.Namespace) -> int:
    """Fit a rig's logs, check the fit, and save the controller."""
    task = make_task(arguments.task)
    check_folder(arguments.out)
    with slow_work():
        fit = fit_logs(
            task,
            arguments.logs,
            validate=arguments.validate or True,
            robust=arguments.robust,
            estimator=arguments.estimator,
            synthesis=arguments.synthesis,
            seed=arguments.seed,
            **log_options(arguments),
        )
    fit.save(arguments.out)
    show(f"{fit.summary()}\nSaved in {arguments.out}", fit.warnings)
    return 0


def show(text: str, warnings: Iterable[str]) -> None:
    print(text, flush=True)
    for line in warnings:
        print(f"warning: {line}", file=sys.stderr)
