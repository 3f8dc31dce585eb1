"""`taskexp benchmark`: every agent on every system."""

from __future__ import annotations

import argparse

from agents.cli.flags import ENV_HELP, add_trial_flags, given
from agents.cli.output import show_failures
from agents.reports.cells import legend
from agents.running.progress_display import sweep_progress
from agents.sweeps.benchmark import ENTRANTS, FOLDER, TRIALS, run_benchmark

_KEYWORDS = ("only", "trials", "seed", "out", "jobs", "backend", "address")


def add_flags(parser: argparse.ArgumentParser) -> None:
    def add_list(flag: str, metavar: str, help_text: str) -> None:
        parser.add_argument(flag, nargs="+", action="extend", metavar=metavar, help=help_text)

    add_list("--agent", "FILE.py:CLASS", "your own agents, beside the built-in ones")
    add_list("--only", "AGENT", f"of {', '.join(ENTRANTS)}; gaussian always runs (default: all)")
    add_list("--env", "ENV", f"{ENV_HELP} (default: all built-in systems)")
    add = parser.add_argument
    add("--out", metavar="FOLDER", default=FOLDER, help=f"(default: {FOLDER})")
    add("--report", action="store_true", help="run nothing, and report what is finished")
    add_trial_flags(parser, default_trials=TRIALS)


def run(arguments: argparse.Namespace) -> int:
    """Run every agent on every system, and write one table and one figure."""
    with sweep_progress() as progress:
        scoreboard = run_benchmark(
            arguments.agent or (),
            envs=arguments.env,
            run=not arguments.report,
            progress=progress,
            **given(arguments, _KEYWORDS),
        )
    print(scoreboard, "", *legend(scoreboard.rows), sep="\n")
    print(f"table.md, table.csv and figure.png are in {arguments.out}")
    show_failures(scoreboard.failures)
    return 1 if scoreboard.failures else 0
