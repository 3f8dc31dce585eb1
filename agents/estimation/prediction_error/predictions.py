"""A fitted model's predictions of runs, one step ahead and running free."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from agents.estimation.posterior import Prediction
from agents.estimation.prediction_error.levenberg_marquardt import (
    FINE_TOLERANCE,
    LevenbergMarquardt,
)
from agents.estimation.prediction_error.objective import NegativeLogPosterior
from gym_taskexp.checks import Array
from gym_taskexp.filtering.forward_pass import FilterTrack
from gym_taskexp.filtering.likelihood import Likelihood
from gym_taskexp.filtering.value_layout import NO_INDICES, Unknowns
from gym_taskexp.models.base import Dynamics, Model
from gym_taskexp.trajectory import Trajectory, part

# A held-out run's nuisance parameters come from its opening: so many samples, or this share of it.
_OPENING_SAMPLES = 50
_OPENING_SHARE = 0.25


def predict_runs(likelihood: Likelihood, values: Array) -> list[Prediction]:
    return list(map(_prediction, likelihood.tracks(values), likelihood.free_runs(values)))


def predict_held_out(
    dynamics: Dynamics, model: Model, runs: Sequence[Trajectory], reads_new_input: bool
) -> list[Prediction]:
    """Predict runs that were not fitted, whose nuisance parameters their openings must give."""
    openings = [_opening(dynamics, run) for run in runs]
    likelihood = Likelihood(dynamics, openings, model.parameters, reads_new_input)
    unknowns = Unknowns(NO_INDICES, likelihood.unknowns().nuisance)
    optimiser = LevenbergMarquardt(NegativeLogPosterior(likelihood, unknowns))
    values = optimiser.minimise(likelihood.values(model), FINE_TOLERANCE).values
    return predict_runs(likelihood.of(runs, model.parameters), values)


def predict_continuation(
    fitted: Likelihood, model: Model, values: Array, run: Trajectory
) -> Prediction | None:
    """Predict a held-out `run` from the filter's state at the end of the fitted run before it.

    Returns None if it continues none of them.
    """
    for before, run_values in zip(fitted.runs, values[:, None], strict=True):
        if not _continues(before, run):
            continue
        joined = _joined(before, run)
        likelihood = Likelihood(fitted.dynamics, [joined], model.parameters, fitted.reads_new_input)
        (filtered,) = likelihood.tracks(run_values)
        (free,) = likelihood.tracks(run_values, rows_read=len(before) + 1)
        return Prediction(*(rows[len(before) :] for rows in _prediction(filtered, free)))
    return None


def _opening(dynamics: Dynamics, run: Trajectory) -> Trajectory:
    steps = max(int(_OPENING_SHARE * len(run)), dynamics.rig.state_dim)
    opening = part(run, 0, min(steps, _OPENING_SAMPLES - 1))
    _, start_var = dynamics.start_moments
    if start_var.any():  # the start is not known, so the run must not be anchored to it
        return dataclasses.replace(opening, first_step=1)
    return opening


def _continues(before: Trajectory, run: Trajectory) -> bool:
    return (
        before.source == run.source
        and before.first_step + len(before) == run.first_step
        and np.array_equal(before.states[-1], run.states[0], equal_nan=True)
        and before.exogenous.keys() == run.exogenous.keys()
        and (before.times is None) == (run.times is None)
    )


def _joined(before: Trajectory, run: Trajectory) -> Trajectory:
    """One run, from two parts that share a reading."""
    times = None
    if before.times is not None and run.times is not None:
        times = np.append(before.times, before.times[-1] + (run.times[1:] - run.times[0]))
    return dataclasses.replace(
        before,
        states=np.vstack([before.states, run.states[1:]]),
        inputs=np.vstack([before.inputs, run.inputs]),
        lines=None,
        exogenous={
            name: np.append(values[:-1], run.exogenous[name])
            for name, values in before.exogenous.items()
        },
        times=times,
        last_input=run.last_input,
    )


def _prediction(filtered: FilterTrack, free: FilterTrack) -> Prediction:
    return Prediction(
        one_step=filtered.predictions,
        errors=filtered.errors,
        error_std=np.sqrt(filtered.variances),
        free_run=free.predictions,
        states=filtered.states,
        free_states=free.states,
    )
