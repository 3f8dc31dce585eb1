"""`taskexp design`: a rig's next run."""

from __future__ import annotations

import argparse
from pathlib import Path

from agents.cli.flags import FIT_KEYWORDS, add_fit_flags, given, target
from agents.cli.output import show_result
from agents.lookup.environments import make_task
from agents.offline.experiment import check_file
from agents.offline.next_run import design_experiment
from agents.running.progress_display import InLog, slow_work


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_fit_flags(parser, needs_logs=False)
    add = parser.add_argument
    add("--out", default="next.csv", metavar="FILE", help="for the inputs (default: next.csv)")
    add("--target", type=target, help="an excess cost above 0 to be 95%% sure of: say when to stop")
    add("--gentle", action="store_true", help="scale the run down to what --target needs")


def run(arguments: argparse.Namespace) -> int:
    """Write the inputs of a rig's next experiment."""
    task = make_task(arguments.task)
    out = Path(arguments.out)
    check_file(task, out, arguments.logs)
    with slow_work(InLog.HEARTBEAT):
        experiment = design_experiment(
            task,
            arguments.logs,
            target=arguments.target,
            gentle=arguments.gentle,
            **given(arguments, FIT_KEYWORDS),
        )
    experiment.save(out)
    show_result(experiment.summary(out), experiment.warnings)
    return 0
