"""`taskexp limit`: the information limit of each system."""

from __future__ import annotations

import argparse

from agents.cli.flags import ENV_HELP, add_option_flag
from agents.design.limit import MAX_LIMIT_HORIZON, check_has_limit, information_limit
from agents.lookup.environments import make_env
from agents.reports.cells import describe_limit
from agents.running.progress_display import InLog, slow_work
from gym_taskexp.systems import DEFAULT


def add_flags(parser: argparse.ArgumentParser) -> None:
    env_help = f"{ENV_HELP} (default: {DEFAULT})"
    parser.add_argument("--env", nargs="+", default=[DEFAULT], help=env_help)
    option_help = f"such as power=5; the horizon may be at most {MAX_LIMIT_HORIZON:,}"
    add_option_flag(parser, "--env-option", option_help)


def run(arguments: argparse.Namespace) -> int:
    """Compute the constant c: after T episodes, no explorer's predicted excess is below c / T."""
    envs = {name: make_env(name, dict(arguments.env_option)) for name in arguments.env}
    for env in envs.values():  # refuse any before the slow work on the first
        check_has_limit(env.unwrapped.scorer.task)
    for name, env in envs.items():
        with slow_work(InLog.HEARTBEAT):
            limit = information_limit(env)
        print(f"{name}: {describe_limit(limit)}", flush=True)
    return 0
