"""The information that runs hold about a model's parameters, for either kind of model.

That information is called the *covariates*. They are `Λ = Σ φ φᵀ` for a regression, and the
filter's Fisher information in θ for any other model.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from gym_taskexp.checks import Array
from gym_taskexp.filtering.likelihood import Likelihood
from gym_taskexp.models.base import Model
from gym_taskexp.models.simulation import excited_runs
from gym_taskexp.prior import Belief
from gym_taskexp.problem import ControlProblem
from gym_taskexp.trajectory import Trajectory
from gym_taskexp.uncertainty import FILTER_RIDGE, Uncertainty, open_directions

_LEAST_NOISE = 1e-30  # without noise every design is perfect, and none could be compared
_PROBES = 8


def covariates_of(task: ControlProblem, model: Model, runs: Sequence[Trajectory]) -> Array:
    """The information in `runs`, if `model` is the truth."""
    runs = [run for run in runs if len(run)]
    if not runs:
        width = task.dynamics.blocks[1]
        return np.zeros((width, width))
    return _method_for(task).covariates(task, model, runs)


def uncertainty_at(
    task: ControlProblem, model: Model, covariates: Array | float = 0.0
) -> Uncertainty:
    """How covariates turn into error near `model`. Those of any data in hand spare a simulation."""
    return _method_for(task).uncertainty(task, model, covariates)


def probe_features(task: ControlProblem) -> tuple[Array, Array]:
    """A few states near the start (dx × n), and the features there (dφ × n) under small inputs."""
    rng = np.random.default_rng(0)
    starts = task.draw_starts(rng, _PROBES)
    states = starts + 0.01 * (1 + np.abs(starts)) * rng.random(starts.shape)
    inputs = task.limits.rest + 0.1 * rng.standard_normal((_PROBES, task.input_dim))
    inputs = task.limits.clip(inputs)
    signals = task.course.values[0]
    signals = signals + 0.01 * (1 + np.abs(signals)) * rng.random((_PROBES, len(signals)))
    arguments = task.dynamics.layout.function_arguments(states, inputs.T, signals)
    return states, task.batch_features(arguments)


class _Method(NamedTuple):
    covariates: Callable[[ControlProblem, Model, Sequence[Trajectory]], Array]
    uncertainty: Callable[[ControlProblem, Model, Array | float], Uncertainty]


def _method_for(task: ControlProblem) -> _Method:
    if task.dynamics.is_regression:
        return _Method(_regression_covariates, _regression_uncertainty)
    return _Method(_filter_covariates, _filter_uncertainty)


def _regression_covariates(task: ControlProblem, model: Model, runs: Sequence[Trajectory]) -> Array:
    features = np.vstack([task.dynamics.features_of(run) for run in runs])
    features = features[~np.isnan(features[:, 0])]
    return features.T @ features


def _regression_uncertainty(
    task: ControlProblem, model: Model, covariates: Array | float
) -> Uncertainty:
    noise_var = np.maximum(model.noise_var, _LEAST_NOISE)
    return Uncertainty(noise_var, task.belief, _constant_feature(task))


@functools.lru_cache(maxsize=32)
def _constant_feature(task: ControlProblem) -> int | None:
    """The first feature that is the same number, and not zero, wherever it is probed.

    It only shapes the ridge, which still does its job if that feature varies elsewhere.
    """
    _, features = probe_features(task)
    is_constant = (features == features[:, :1]).all(axis=1) & (features[:, 0] != 0)
    return int(is_constant.argmax()) if is_constant.any() else None


def _filter_covariates(task: ControlProblem, model: Model, runs: Sequence[Trajectory]) -> Array:
    likelihood = Likelihood(task.dynamics, runs, model.parameters)
    return likelihood.covariates(likelihood.values(model))


def _filter_uncertainty(
    task: ControlProblem, model: Model, covariates: Array | float
) -> Uncertainty:
    """θ is a single row with σ² = 1, since the Fisher information has the noise in it."""
    prior = task.belief
    precision = prior.precision.ravel()
    is_free = prior.free.ravel() & ~task.dynamics.per_run
    information = covariates + np.diag(precision)
    blind = open_directions(information, is_free)
    if blind.size:  # it may be only these data that miss those directions
        runs = excited_runs(task.dynamics, model, np.random.default_rng(0))
        information = information + covariates_of(task, model, runs)
        # A parameter with no effect here may have one elsewhere, as a hill far from the rig does.
        blind = open_directions(information, is_free & (np.diag(information) > 0))
    if blind.size:
        is_free[_parameters_to_hold(blind, information)] = False
    belief = Belief(prior.mean.reshape(1, -1), precision[None], is_free[None])
    return Uncertainty(np.ones(1), belief, ridge=FILTER_RIDGE, blind=blind)


def _parameters_to_hold(blind: Array, information: Array) -> Array:
    """One parameter for each blind direction. Holding those changes nothing that can be seen."""
    scaled = blind * np.sqrt(np.diag(information))[:, None]
    _, _, pivots = qr(scaled.T, pivoting=True)
    return np.asarray(pivots[: blind.shape[1]])
