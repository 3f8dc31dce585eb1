"""`taskexp fit`."""

from __future__ import annotations

import argparse
from pathlib import Path

from agents.cli.flags import add_log_flags
from agents.lookup.environments import make_task


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_log_flags(parser, "+")
    add = parser.add_argument
    add("--validate", nargs="+", metavar="LOG", help="runs to test on (default: the last fifth)")
    add("--out", default="fit", metavar="FOLDER", help="for the results (default: fit)")


def run(arguments: argparse.Namespace) -> int:
    """Fit a rig's logs, check the fit, and save the controller."""
    from agents.rig.fit import report_fit
    from agents.rig.inputs import read_runs

    task = make_task(arguments.task)
    logs, held_out = read_runs(task, arguments, arguments.validate or [])
    report_fit(task, logs, held_out, Path(arguments.out), arguments.seed)
    return 0
