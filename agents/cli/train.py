"""`taskexp train`: a sweep of trials."""

from __future__ import annotations

import argparse
import dataclasses
import os
import shlex

from agents.base import MAX_EPISODES
from agents.cli.flags import ENV_HELP, add_option_flag, add_trial_flags, given
from agents.cli.output import show_failures
from agents.registry import AGENTS
from agents.running.progress_display import sweep_progress
from agents.sweeps.limits import MAX_CHECKPOINTS, MAX_SETTINGS
from agents.sweeps.presets import PRESETS
from agents.sweeps.runner import SweepOutcome, run_sweep
from agents.sweeps.sweep import Sweep
from agents.sweeps.sweep_file import MAX_FILE_BYTES, read_sweep
from gym_taskexp.sizes import MAX_HORIZON

# The flags that replace the sweep file's key of the same name.
_OVERRIDES = (
    "env",
    "agent",
    "episodes",
    "trials",
    "seed",
    "checkpoints",
    "preset",
    "out",
    "jobs",
    "backend",
    "address",
)


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--config",
        metavar="FILE",
        help=f"a sweep in TOML, which flags override; at most {MAX_FILE_BYTES:,} bytes",
    )
    add("--env", nargs="+", action="extend", help=f"{ENV_HELP} (default: {Sweep.env})")
    add(
        "--agent",
        nargs="+",
        action="extend",
        help=f"{', '.join(AGENTS)}, module:Class or file.py:Class (default: {Sweep.agent})",
    )
    add(
        "--episodes",
        type=int,
        nargs="+",
        help=f"episodes a trial, 1 to {MAX_EPISODES:,} (default: the system's own)",
    )
    add(
        "--checkpoints",
        type=int,
        help=f"times that a trial is scored, 1 to {MAX_CHECKPOINTS:,} "
        f"(default: {Sweep.checkpoints})",
    )
    add("--preset", nargs="+", choices=PRESETS, help="paper: the authors' settings")
    add_option_flag(
        parser,
        "--env-option",
        f"such as power=5, or power=[5,10] to cross, up to {MAX_SETTINGS:,} settings; "
        f"the horizon may be at most {MAX_HORIZON:,}",
    )
    add_option_flag(
        parser,
        "--agent-option",
        "such as planner=shooting, for the agents that have it; "
        f"lists are crossed, up to {MAX_SETTINGS:,} settings",
    )
    add("--out", metavar="FOLDER", help=f"(default: {Sweep.out})")
    add_trial_flags(parser, default_trials=Sweep.trials)


def run(arguments: argparse.Namespace) -> int:
    """Explore, fit and score agents, and log their excess cost."""
    sweep = _make_sweep(arguments)
    with sweep_progress() as progress:
        outcome = run_sweep(sweep, progress)
    show_failures(outcome.failures)
    print(_summary(outcome))
    return 1 if outcome.failures else 0


def _make_sweep(arguments: argparse.Namespace) -> Sweep:
    from_file = read_sweep(arguments.config) if arguments.config else {}
    sweep = Sweep(**from_file | given(arguments, _OVERRIDES))
    return dataclasses.replace(
        sweep,
        env_options=sweep.env_options | dict(arguments.env_option),
        shared_options=dict(arguments.agent_option),
    )


def _summary(outcome: SweepOutcome) -> str:
    succeeded = len(outcome.trials) - outcome.skipped - len(outcome.failures)
    counts = ["1 trial run" if succeeded == 1 else f"{succeeded} trials run"]
    if outcome.skipped:
        counts.append(f"{outcome.skipped} already done")
    if outcome.failures:
        counts.append(f"{len(outcome.failures)} failed")
    folder = os.path.commonpath([outcome.store.path(trial) for trial in outcome.trials])
    viewer = f"tensorboard --logdir {shlex.quote(str(outcome.store.dashboard))}"
    return f"{', '.join(counts)}, in {folder}. To view: {viewer}"
