"""`taskexp design`."""

from __future__ import annotations

import argparse
from pathlib import Path

from agents.cli.fit import show
from agents.cli.flags import add_log_flags, add_method_flags, log_options, target
from agents.cli.progress import slow_work
from agents.lookup.environments import make_task
from agents.offline.experiment import check_file
from agents.offline.next_run import design_experiment


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_log_flags(parser, "*")
    add_method_flags(parser)
    add = parser.add_argument
    add("--out", default="next.csv", metavar="FILE", help="for the inputs (default: next.csv)")
    add("--target", type=target, help="an excess cost to be 95%% sure of: say when to stop")
    add("--gentle", action="store_true", help="scale the run down to what --target needs")


def run(arguments: argparse.Namespace) -> int:
    """Write the inputs of a rig's next experiment."""
    task, out = make_task(arguments.task), Path(arguments.out)
    check_file(task, out, arguments.logs)
    with slow_work():
        experiment = design_experiment(
            task,
            arguments.logs,
            target=arguments.target,
            gentle=arguments.gentle,
            robust=arguments.robust,
            estimator=arguments.estimator,
            synthesis=arguments.synthesis,
            seed=arguments.seed,
            **log_options(arguments),
        )
    experiment.save(out)
    show(experiment.summary(out), experiment.warnings)
    return 0
