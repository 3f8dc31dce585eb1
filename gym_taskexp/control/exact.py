"""J(π; A) without sampling, where the problem allows it."""

from __future__ import annotations

import math

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.differences import typical_sizes
from gym_taskexp.control.lqr import AffineController
from gym_taskexp.control.riccati import second_moments, transition
from gym_taskexp.control.rollouts import AnyController, draw_scenarios, inputs_of, record
from gym_taskexp.control.structure import (
    affine_features,
    agree,
    quadratic_cost,
    recentred,
    start_moment,
    with_one,
)
from gym_taskexp.models.base import Model
from gym_taskexp.problem import ControlProblem
from gym_taskexp.sizes import MAX_NUMBERS, affordable

_NODES_PER_SIGMA = 64
_MAX_NODES = 2**15
_NEGLIGIBLE_MASS = 1e-14


def exact_cost(task: ControlProblem, model: Model, controller: AnyController) -> float | None:
    """The expected cost, inf if it overflows, or None if only Monte Carlo can tell."""
    with np.errstate(all="ignore"):
        if not _sees_state(task, model):
            return None
        cost = _cost_by_moments(task, model, controller)
        if cost is None and has_grid(task, model):
            cost = _cost_by_quadrature(task, model, controller)
    return cost if cost is None or math.isfinite(cost) else math.inf


def has_grid(task: ControlProblem, model: Model) -> bool:
    is_fixed = not callable(task.start) and not np.any(task.dynamics.start_std)
    return task.state_dim == 1 and model.noise_var[0] > 0 and is_fixed and _sees_state(task, model)


def _sees_state(task: ControlProblem, model: Model) -> bool:
    dynamics = task.dynamics
    return dynamics.regressors is not None and not (
        dynamics.machine.memory or dynamics.periods.any()
    )


def _cost_by_moments(task: ControlProblem, model: Model, controller: AnyController) -> float | None:
    lift = None if task.limits.is_bounded else affine_features(task)
    cost = None if lift is None else quadratic_cost(task)
    if lift is None or cost is None or cost.weights.size > MAX_NUMBERS:
        return None
    gains = _affine_gains(task, model, controller)
    if gains is None:
        return None
    centre, dx = cost.centre, task.state_dim
    gains = recentred(gains, centre[:dx], dx)
    gains[:, :, dx] -= centre[dx:]
    dynamics = transition(model.matrix, recentred(lift, centre, dx), centre)
    moments = second_moments(dynamics, gains, start_moment(task, centre), model.noise_var)
    return float(sum(map(np.vdot, cost.weights, moments)))


def _affine_gains(task: ControlProblem, model: Model, controller: AnyController) -> Array | None:
    """The gains of a controller that is affine wherever its own rollouts go."""
    if isinstance(controller, AffineController) and len(controller.parameters) == task.horizon:
        return controller.parameters
    dx = task.state_dim
    scenarios = draw_scenarios(task, model, np.random.default_rng(0), 64)
    gains = []
    for step, points in enumerate(record(task, model.matrix, controller, scenarios)[0]):
        # Read a step away that is as long as the rollouts' own spread, whatever its units.
        middle = points[:dx, :1]
        steps = np.maximum(np.ptp(points[:dx], axis=1), 1e-6 * np.abs(middle[:, 0]))
        steps = np.where(steps > 0, steps, typical_sizes(task)[:dx])
        probes = middle + np.eye(dx, dx + 1) * steps[:, None]
        gain = inputs_of(task, controller, probes, step).copy()
        gain[:, :dx] = (gain[:, :dx] - gain[:, dx:]) / (probes - middle).diagonal()
        gain = recentred(gain, -middle[:, 0], dx)
        if not agree(gain, with_one(points[:dx], dx), points[dx:]):
            return None
        gains.append(gain)
    return np.array(gains)


def _cost_by_quadrature(task: ControlProblem, model: Model, controller: AnyController) -> float:
    """Push the density of a scalar state forward on a grid."""
    nodes, mass = task.draw_starts(np.random.default_rng(0), 1), np.ones(1)
    total = 0.0
    for step in range(task.horizon):
        points = np.vstack([nodes, inputs_of(task, controller, nodes, step)])
        total += float(task.batch_cost(points, step)[0] @ mass)
        stride = affordable(len(mass), task.feature_dim)
        parts = np.hsplit(points, range(stride, len(mass), stride))
        means = np.concatenate([model.matrix[0] @ task.batch_features(part) for part in parts])
        if not np.abs(means).max() < 1e100:
            return math.inf
        nodes, mass = _add_noise(means, mass, math.sqrt(model.noise_var[0]))
    return total


def _add_noise(means: Array, mass: Array, sigma: float) -> tuple[Array, Array]:
    """Nodes (1 × n) and masses of a mixture of Gaussians, on a lattice through zero."""
    spacing = max(sigma / _NODES_PER_SIGMA, float(np.ptp(means)) / _MAX_NODES)
    position = means / spacing
    nearest = np.rint(position)
    offset, first = position - nearest, nearest.min()
    index = (nearest - first).astype(int)
    # Quadratic splines keep the cost smooth in the means, and add a variance of exactly Δ²/4.
    shares = (0.5 * (0.5 - offset) ** 2, 0.75 - offset**2, 0.5 * (0.5 + offset) ** 2)
    size = index.max() + 3
    binned: Array = np.sum([np.bincount(index + i, mass * shares[i], size) for i in range(3)], 0)
    width = math.sqrt(max((sigma / spacing) ** 2 - 0.25, 1e-6))
    reach = math.ceil(7.5 * width)
    bell = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    blurred = np.convolve(binned, bell / bell.sum())
    kept = np.flatnonzero(blurred > _NEGLIGIBLE_MASS)
    return ((kept + first - 1 - reach) * spacing)[None], blurred[kept]
