"""What each command does. Heavy modules load inside them, so that `--help` is quick."""

from __future__ import annotations

import dataclasses
import os
import shlex
import sys
from argparse import Namespace
from pathlib import Path

from agents.lookup.environments import make_env, make_task
from agents.sweeps.sweep import Sweep, read_sweep

_SHOWN_FAILURES = 5


def train(arguments: Namespace) -> int:
    """Explore, fit and score agents, and log their excess cost."""
    from agents.sweeps.runner import run_sweep
    from agents.storage.store import Store

    flags = {f.name: getattr(arguments, f.name, None) for f in dataclasses.fields(Sweep)}
    settings = read_sweep(arguments.config) if arguments.config else {}
    sweep = Sweep(**settings | {name: value for name, value in flags.items() if value is not None})
    sweep = dataclasses.replace(
        sweep,
        env_options=sweep.env_options | dict(arguments.env_option),
        shared_options=dict(arguments.agent_option),
    )
    (trials, skipped, failures), store = run_sweep(sweep), Store(sweep.out)
    for failure in failures[:_SHOWN_FAILURES]:
        reason = str(failure.error).strip().splitlines()[-1]
        print(f"failed: {reason} (see {store.failure_path(failure.trial)})", file=sys.stderr)
    ran = len(trials) - skipped - len(failures)
    counts = [f"{ran} trial{'s' * (ran != 1)} run"]
    counts += [
        f"{n} {word}" for n, word in ((skipped, "already done"), (len(failures), "failed")) if n
    ]
    place = store.root / os.path.commonpath([trial.folder for trial in trials])
    viewer = f"tensorboard --logdir {shlex.quote(str(store.dashboard))}"
    print(f"{', '.join(counts)}, in {place}. To view: {viewer}")
    return 1 if failures else 0


def evaluate(arguments: Namespace) -> int:
    """Rescore saved runs, and report them as tables and figures."""
    from agents.reports.report import write_report

    root = Path(arguments.runs)
    out = Path(arguments.out or root / "report")
    write_report(
        root,
        out,
        baseline=arguments.baseline,
        target=arguments.target,
        file_format=arguments.format,
        rescore=not arguments.recorded,
    )
    print(f"\nTables and figures are in {out}")
    return 0


def limit(arguments: Namespace) -> int:
    """Compute the constant c: after T episodes, no explorer's predicted excess is below c / T."""
    from agents.design.limit import information_limit
    from agents.reports.report import describe_limit

    envs = {name: make_env(name, dict(arguments.env_option)) for name in arguments.env}
    for name, env in envs.items():
        print(f"{name}: {describe_limit(information_limit(env))}", flush=True)
    return 0


def fit(arguments: Namespace) -> int:
    """Fit a rig's logs, check the fit, and save the controller."""
    from agents.rig.fit import report_fit
    from agents.rig.inputs import read_runs

    task = make_task(arguments.task)
    logs, held_out = read_runs(task, arguments, arguments.validate or [])
    report_fit(task, logs, held_out, Path(arguments.out), arguments.seed)
    return 0


def design(arguments: Namespace) -> int:
    """Write the inputs of a rig's next experiment."""
    from agents.rig.inputs import read_runs
    from agents.rig.next_run import report_design

    task = make_task(arguments.task)
    logs, _ = read_runs(task, arguments, [])
    report_design(task, logs, Path(arguments.out), arguments.target, arguments.seed)
    return 0
