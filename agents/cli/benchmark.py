"""`taskexp benchmark`."""

from __future__ import annotations

import argparse

from agents.cli.flags import ENVS
from agents.cli.progress import progress_bar
from agents.cli.train import add_worker_flags, show_failures
from agents.sweeps.benchmark import ENTRANTS, FOLDER, TRIALS, run_benchmark


def add_flags(parser: argparse.ArgumentParser) -> None:
    def add_names(flag: str, metavar: str, text: str) -> None:
        parser.add_argument(flag, nargs="+", action="extend", metavar=metavar, help=text)

    add_names("--agent", "FILE.py:CLASS", "your own agents, beside the built-in ones")
    add_names("--only", "AGENT", f"of {', '.join(ENTRANTS)}; gaussian always runs (default: all)")
    add_names("--env", "ENV", f"{ENVS} (default: all built-in systems)")
    add = parser.add_argument
    add("--trials", type=int, help=f"of each agent on each system (default: {TRIALS})")
    add("--seed", type=int, help="(default: 0)")
    add("--out", metavar="FOLDER", default=FOLDER, help=f"(default: {FOLDER})")
    add("--report", action="store_true", help="run nothing, and report what is finished")
    add_worker_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    """Run every agent on every system, and write one table and one figure."""
    names = ("only", "trials", "seed", "out", "jobs", "backend", "address")
    given = {name: value for name in names if (value := getattr(arguments, name)) is not None}
    with progress_bar(" episodes") as progress:
        board = run_benchmark(
            arguments.agent or (),
            envs=arguments.env,
            run=not arguments.report,
            progress=progress,
            **given,
        )
    print(f"{board}\n\ntable.md, table.csv and figure.png are in {arguments.out}")
    show_failures(board.failures)
    return 1 if board.failures else 0
