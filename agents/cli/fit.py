"""`taskexp fit`: from a rig's logs to a controller."""

from __future__ import annotations

import argparse

from agents.cli.flags import FIT_KEYWORDS, add_fit_flags, given
from agents.cli.output import show_result
from agents.lookup.environments import make_task
from agents.offline.fit import fit_logs
from agents.offline.fit_result import check_folder
from agents.running.progress_display import InLog, slow_work


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_fit_flags(parser, needs_logs=True)
    add = parser.add_argument
    add("--validate", nargs="+", metavar="LOG", help="runs to test on (default: the last fifth)")
    add("--out", default="fit", metavar="FOLDER", help="for the results (default: fit)")


def run(arguments: argparse.Namespace) -> int:
    """Fit a rig's logs, check the fit, and save the controller."""
    task = make_task(arguments.task)
    check_folder(arguments.out)
    with slow_work(InLog.HEARTBEAT):
        fit = fit_logs(
            task,
            arguments.logs,
            validate=arguments.validate or True,
            **given(arguments, FIT_KEYWORDS),
        )
    fit.save(arguments.out)
    show_result(f"{fit.summary()}\nSaved in {arguments.out}", fit.warnings)
    return 0
