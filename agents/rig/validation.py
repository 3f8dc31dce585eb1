"""How a fitted model does on runs that it has not seen."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.task import Task
from gym_taskexp.trajectory import Trajectory

_HELD_OUT_SHARE = 0.2


class Validation(NamedTuple):
    """Root-mean-square errors by state, and the free run of each held-out trajectory."""

    one_step: Array
    free_run: Array
    simulations: list[Array]


def split(runs: list[Trajectory]) -> tuple[list[Trajectory], list[Trajectory]]:
    """Holds out the last fifth of the runs or, of a single run, of its steps."""
    sources = list(dict.fromkeys(run.source for run in runs))
    if len(sources) > 1:
        held = set(sources[-max(1, round(_HELD_OUT_SHARE * len(sources))) :])
        return [r for r in runs if r.source not in held], [r for r in runs if r.source in held]
    left = math.ceil((1 - _HELD_OUT_SHARE) * sum(map(len, runs)))
    early, late = [], []
    for run in runs:
        cut, left = min(max(left, 0), len(run)), left - len(run)
        early.append(
            Trajectory(run.states[: cut + 1], run.inputs[:cut], run.sample_time, run.source)
        )
        late.append(Trajectory(run.states[cut:], run.inputs[cut:], run.sample_time, run.source))
    return [run for run in early if len(run)], [run for run in late if len(run)]


def residuals(task: Task, matrix: Array, run: Trajectory) -> Array:
    return run.states[1:] - task.features_of(run) @ matrix.T


def free_run(task: Task, matrix: Array, run: Trajectory) -> Array:
    """The model's states under the run's inputs, from its first state alone."""
    states = np.empty_like(run.states)
    states[0] = run.states[0]
    for step, action in enumerate(run.inputs):
        point = np.concatenate([states[step], action])[:, None]
        states[step + 1] = matrix @ task.batch_features(point)[:, 0]
    return states


def validate(task: Task, matrix: Array, runs: list[Trajectory]) -> Validation:
    def rms(errors: list[Array]) -> Array:
        size = np.sqrt(np.mean(np.vstack(errors) ** 2, axis=0))
        return np.where(np.isnan(size), np.inf, size)

    with np.errstate(all="ignore"):
        simulations = [free_run(task, matrix, run) for run in runs]
        drifts = [(path - run.states)[1:] for path, run in zip(simulations, runs, strict=True)]
        return Validation(rms([residuals(task, matrix, r) for r in runs]), rms(drifts), simulations)
