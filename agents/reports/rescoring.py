"""Rebuilds the system of saved runs, to score their controllers again and to find its limit."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from agents.design.limit import information_limit
from agents.lookup.environments import make_env
from agents.lookup.references import code_of
from agents.lookup.sources import source_of
from agents.reports.comparison import Comparison
from agents.running.progress import counted
from agents.storage.records import TrialRecord
from gym_taskexp.checks import Array, InputError
from gym_taskexp.control.controller import Controller


def rescore(comparison: Comparison) -> None:
    """Replace all of the recorded scores or none, and set the scorer and the limit."""
    records = [record for group in comparison.groups for record in group.records]
    try:
        env = _rebuild_env(comparison)
        note = f"rescoring {comparison.system}"
        curves = [_rescored_curves(env, record) for record in counted(records, note)]
    except InputError as error:
        warnings.warn(f"{comparison.system} keeps its recorded scores: {error}", stacklevel=2)
        return
    for record, rescored in zip(records, curves, strict=True):
        record.metrics.update(rescored)
    comparison.scorer = env.unwrapped.scorer
    try:
        comparison.limit = information_limit(env)
    except InputError as error:
        warnings.warn(f"{comparison.system} is shown without its limit: {error}", stacklevel=2)


def _rebuild_env(comparison: Comparison) -> Any:
    # The project may have moved between one agent's runs and another's.
    setups = [group.setup for group in comparison.groups]
    still_there = [setup for setup in setups if Path(source_of(setup.env)).is_file()]
    setup = (still_there or setups)[0]
    code = code_of(setup.env)
    plans = [plan for group in comparison.groups_with_results for plan in group.plans]
    if code and not all(plan.was_run_with("env", code) for plan in plans):
        raise InputError(f"{setup.env}, or a helper of it, has changed since the runs")
    return make_env(setup.env, setup.env_options)


def _rescored_curves(env: Any, record: TrialRecord) -> dict[str, Array]:
    task = env.unwrapped.task
    excess = record.metrics["excess_cost"].copy()
    shares = record.metrics.get("controller_broken_share", np.full(len(excess), np.nan)).copy()
    # A diverged score stands: where the estimate had no controller, none was saved.
    for checkpoint in np.flatnonzero(np.isfinite(excess))[::-1]:
        try:
            controller = task.controller.build(task, record.parameters[checkpoint])
        except InputError as error:
            raise InputError(f"in results.npz of trial {record.number}, {error}") from None
        score = env.unwrapped.scorer.score(controller)
        # A score of MPC takes seconds, so one that comes out as recorded vouches for the rest.
        is_slow = controller.affordable_rollouts < Controller.affordable_rollouts
        if is_slow and score.excess == excess[checkpoint]:
            break
        excess[checkpoint] = score.excess
        if task.has_constraints:
            shares[checkpoint] = score.broken_share
    return {"excess_cost": excess, "controller_broken_share": shares}
