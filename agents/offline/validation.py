"""How a fitted model does on runs that it has not seen."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from agents.estimation.posterior import Posterior, Prediction
from gym_taskexp.checks import Array
from gym_taskexp.models.angles import wrapped
from gym_taskexp.task import Task
from gym_taskexp.trajectory import Trajectory, part

_HELD_OUT_SHARE = 0.2


class Validation(NamedTuple):
    """Each output's root-mean-square error on the held-out `runs`: inf if the model diverges."""

    one_step: Array
    free_run: Array
    runs: list[Trajectory]
    predictions: list[Prediction]


def split(runs: list[Trajectory]) -> tuple[list[Trajectory], list[Trajectory]]:
    """The runs to fit and those to hold out: the last fifth of the logs, or of a single log."""
    sources = list(dict.fromkeys(run.source for run in runs))
    if len(sources) > 1:
        count = max(1, round(_HELD_OUT_SHARE * len(sources)))
        last_sources = set(sources[-count:])
        fitted = [run for run in runs if run.source not in last_sources]
        held_out = [run for run in runs if run.source in last_sources]
        return fitted, held_out

    steps_to_fit = math.ceil((1 - _HELD_OUT_SHARE) * sum(map(len, runs)))
    fitted = []
    held_out = []
    for run in runs:
        cut = min(steps_to_fit, len(run))
        steps_to_fit -= cut
        if cut > 0:
            fitted.append(part(run, 0, cut))
        if cut < len(run):
            held_out.append(part(run, cut, len(run)))
    return fitted, held_out


def validated(posterior: Posterior, runs: list[Trajectory]) -> Validation:
    """Score the readings that the model can predict."""
    with np.errstate(all="ignore"):
        predictions = posterior.predictions(runs, True)
        measured = np.vstack([_predictable(posterior.task, run) for run in runs])
        one_step = np.vstack([prediction.one_step[1:] for prediction in predictions])
        free_run = np.vstack([prediction.free_run[1:] for prediction in predictions])
        is_scored = ~np.isnan(measured + one_step)

        def rms_error(predicted: Array) -> Array:
            errors = wrapped(measured - predicted, posterior.task.dynamics.periods)
            squares = np.sum(errors**2, axis=0, where=is_scored)
            squares[np.isnan(squares)] = np.inf  # the model has diverged
            return np.asarray(np.sqrt(squares / is_scored.sum(axis=0)))

        return Validation(rms_error(one_step), rms_error(free_run), runs, predictions)


def _predictable(task: Task, run: Trajectory) -> Array:
    """The readings after the first. The last is NaN if an input ramps to a value not logged."""
    readings = run.states[1:].copy()
    if run.last_input is None and task.dynamics.ramps_inputs_of(run):
        readings[-1] = np.nan
    return readings
