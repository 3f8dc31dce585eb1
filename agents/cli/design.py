"""`taskexp design`."""

from __future__ import annotations

import argparse
from pathlib import Path

from agents.cli.flags import add_log_flags, target
from agents.lookup.environments import make_task


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_log_flags(parser, "*")
    add = parser.add_argument
    add("--out", default="next.csv", metavar="FILE", help="for the inputs (default: next.csv)")
    add("--target", type=target, help="say how many more runs this excess cost needs")


def run(arguments: argparse.Namespace) -> int:
    """Write the inputs of a rig's next experiment."""
    from agents.rig.inputs import read_runs
    from agents.rig.next_run import report_design

    task = make_task(arguments.task)
    logs, _ = read_runs(task, arguments, [])
    report_design(task, logs, Path(arguments.out), arguments.target, arguments.seed, arguments.logs)
    return 0
