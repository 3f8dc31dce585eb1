"""`taskexp limit`."""

from __future__ import annotations

import argparse

from agents.cli.flags import ENVS, add_option
from agents.design.limit import information_limit
from agents.lookup.environments import make_env
from agents.reports.tables import describe_limit
from gym_taskexp.systems import DEFAULT


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--env", nargs="+", default=[DEFAULT], help=f"{ENVS} (default: {DEFAULT})")
    add_option(parser, "--env-option", "such as power=5")


def run(arguments: argparse.Namespace) -> int:
    """Compute the constant c: after T episodes, no explorer's predicted excess is below c / T."""
    envs = {name: make_env(name, dict(arguments.env_option)) for name in arguments.env}
    for name, env in envs.items():
        print(f"{name}: {describe_limit(information_limit(env))}", flush=True)
    return 0
