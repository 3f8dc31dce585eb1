"""The loads of `offset_free`, as `linear.disturbance` has them, for an episode's mean model."""

from __future__ import annotations

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.linear.disturbance import load_directions, steady_shifts
from gym_taskexp.control.mpc.controller import PredictiveController
from gym_taskexp.control.mpc.episodes import linearised_episode
from gym_taskexp.numerics.differences import jacobian
from gym_taskexp.numerics.linalg import symmetrised
from gym_taskexp.problem import ControlProblem

_STEP = 1e-2  # of a signal's unit
_CONVEX = 1e-3  # the share of negative curvature that is taken for rounding


def with_loads(controller: PredictiveController, covariance: Array) -> PredictiveController:
    """`controller`, whose loads do nothing yet, with their directions.

    A cost that tracks is counted from the steady shift δ that a load calls for, which adds −W δ to
    its gradient. An economic cost is left as it is.
    """
    task = controller.task
    tuning = controller.tuning
    layout = task.dynamics.layout
    dx = task.state_dim
    size = layout.full_state_dim
    sizes = np.r_[layout.with_memory(tuning.state_units, tuning.input_units), tuning.input_units]
    episode = linearised_episode(controller, covariance.diagonal())[:-1]
    slopes = np.mean([step.dynamics[:, : len(sizes)] for step in episode], axis=0)
    sensor = np.mean([step.sensor[:, :size] for step in episode], axis=0)
    gain = np.pad(episode[-1].gain[:dx], ((0, size - dx), (0, 0)))
    directions = load_directions(task, slopes, sensor, gain, episode[-1].innovation_std, sizes)

    read = np.r_[:dx, size : len(sizes)]  # by the cost
    middle = len(episode) // 2
    curvature = np.zeros((len(sizes), len(sizes)))
    curvature[np.ix_(read, read)] = _curvature(task, episode[middle].point, middle, sizes[read])
    tilts = -curvature @ steady_shifts(slopes, directions, curvature, sizes)
    return controller.retuned(load_directions=directions[:dx], load_tilts=tilts[read])


def _curvature(task: ControlProblem, point: Array, step: int, sizes: Array) -> Array:
    """The cost's Hessian in [x, u], or zeros unless it is convex."""
    layout = task.dynamics.layout

    def cost(variables: Array) -> Array:
        states, inputs = np.vsplit(variables, [task.state_dim])
        arguments = layout.function_arguments(states, inputs, point[layout.exogenous])
        return task.batch_cost(arguments, step)

    def gradient(variables: Array) -> Array:
        return jacobian(cost, variables, _STEP * sizes).jacobians[:, 0].T

    centre = np.r_[point[layout.state], point[layout.input]]
    hessian = symmetrised(jacobian(gradient, centre[:, None], _STEP * sizes).jacobians[0])
    if not np.isfinite(hessian).all():
        return np.zeros_like(hessian)
    scaled = hessian * np.outer(sizes, sizes)
    values = np.linalg.eigvalsh(scaled)
    is_convex = values[0] >= -_CONVEX * values[-1]
    return np.where(np.abs(scaled) > 1e-8 * values[-1], hessian, 0.0) * is_convex
