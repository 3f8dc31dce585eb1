"""`taskexp train`."""

from __future__ import annotations

import argparse
import dataclasses
import os
import shlex
import sys

from agents.cli.flags import ENVS, add_option
from agents.cli.progress import progress_bar
from agents.registry import AGENTS
from agents.sweeps.presets import PRESETS
from agents.sweeps.sweep import BACKENDS, Sweep
from agents.sweeps.sweep_file import read_sweep
from gym_taskexp.systems import DEFAULT

_SHOWN_FAILURES = 5


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--config", metavar="FILE", help="a sweep in TOML, which flags override")
    add("--env", nargs="+", action="extend", help=f"{ENVS} (default: {DEFAULT})")
    add(
        "--agent",
        nargs="+",
        action="extend",
        help=f"{', '.join(AGENTS)}, module:Class or file.py:Class (default: task_driven)",
    )
    add("--episodes", type=int, nargs="+", help="episodes a trial (default: the system's own)")
    add("--trials", type=int, help="trials of each agent on each env (default: 1)")
    add("--seed", type=int, help="(default: 0)")
    add("--checkpoints", type=int, help="times that a trial is scored (default: 10)")
    add("--preset", nargs="+", choices=PRESETS, help="paper: the authors' settings")
    add_option(parser, "--env-option", "such as power=5, or power=[5,10] to cross")
    add_option(parser, "--agent-option", "such as planner=shooting, for the agents that have it")
    add("--out", metavar="FOLDER", help="(default: runs)")
    add_worker_flags(parser)


def add_worker_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--jobs", type=int, help="parallel workers (default: 1)")
    add("--backend", choices=BACKENDS, help="(default: joblib)")
    add("--address", help="a Ray cluster to join, in place of a local one")


def run(arguments: argparse.Namespace) -> int:
    """Explore, fit and score agents, and log their excess cost."""
    from agents.sweeps.runner import run_sweep

    flags = {f.name: getattr(arguments, f.name, None) for f in dataclasses.fields(Sweep)}
    settings = read_sweep(arguments.config) if arguments.config else {}
    sweep = Sweep(**settings | {name: value for name, value in flags.items() if value is not None})
    sweep = dataclasses.replace(
        sweep,
        env_options=sweep.env_options | dict(arguments.env_option),
        shared_options=dict(arguments.agent_option),
    )
    with progress_bar(" episodes") as progress:
        trials, skipped, failures, store = tally = run_sweep(sweep, progress)
    show_failures(tally.describe_failures())
    ran = len(trials) - skipped - len(failures)
    counts = [f"{ran} trial{'s' * (ran != 1)} run"]
    counts += [
        f"{n} {word}" for n, word in ((skipped, "already done"), (len(failures), "failed")) if n
    ]
    place = os.path.commonpath([store.path(trial) for trial in trials])
    viewer = f"tensorboard --logdir {shlex.quote(str(store.dashboard))}"
    print(f"{', '.join(counts)}, in {place}. To view: {viewer}")
    return 1 if failures else 0


def show_failures(lines: list[str]) -> None:
    for line in lines[:_SHOWN_FAILURES]:
        print(f"failed: {line}", file=sys.stderr)
