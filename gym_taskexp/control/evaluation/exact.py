"""J(π; A) without sampling, where the problem allows it."""

from __future__ import annotations

import math

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.base import Controller
from gym_taskexp.control.evaluation.monte_carlo import (
    AnyController,
    answers,
    draw_scenarios,
    inputs_of,
    record,
)
from gym_taskexp.control.lqr.controllers import (
    AffineController,
    FilteredController,
    LinearLaw,
    unfiltered,
)
from gym_taskexp.control.lqr.coordinates import Frame, frame_of
from gym_taskexp.control.lqr.linear_loop import LinearLoop
from gym_taskexp.control.lqr.linearisation import Linearisation, Plant
from gym_taskexp.control.lqr.riccati import second_moments
from gym_taskexp.control.step_sizes import typical_sizes
from gym_taskexp.control.structure import affine_features, agree, recentred, with_one
from gym_taskexp.models.base import Model
from gym_taskexp.problem import ControlProblem
from gym_taskexp.sizes import MAX_NUMBERS, affordable

_NODES_PER_SIGMA = 64
_MAX_NODES = 2**15
_NEGLIGIBLE_MASS = 1e-14


def exact_cost(task: ControlProblem, model: Model, controller: AnyController) -> float | None:
    """The expected cost, inf if it overflows, or None if only Monte Carlo can tell."""
    if task.dynamics.periods.any():
        return None
    with np.errstate(all="ignore"):
        cost = _cost_by_moments(task, model, controller)
        if cost is None and has_grid(task, model) and _is_memoryless(task, model, controller):
            cost = _cost_by_quadrature(task, model, controller)
    return cost if cost is None or math.isfinite(cost) else math.inf


def has_grid(task: ControlProblem, model: Model) -> bool:
    """Whether one noisy number, which the controller sees as it is, is all the state there is."""
    dynamics = task.dynamics
    is_fixed = not (callable(task.start) or np.any(dynamics.start_std))
    is_seen = dynamics.is_state_measured and not np.any(model.sensor_var)
    is_scalar = task.state_dim == 1 and not (dynamics.layout.memory_dim or dynamics.periods.any())
    return is_scalar and is_fixed and is_seen and model.noise_var[0] > 0


def _cost_by_moments(task: ControlProblem, model: Model, controller: AnyController) -> float | None:
    if task.dynamics.is_regression and affine_features(task) is None:
        return None
    if task.horizon * (task.dynamics.layout.rows + 1) ** 2 > MAX_NUMBERS:
        return None
    frame = frame_of(task)
    linear = None if frame is None else Linearisation(task, frame, model.parameters)
    law = _linear_law(task, model, controller) if linear and linear.is_exact else None
    if frame is None or linear is None or law is None:
        return None
    size, limits, rest = len(law.start), task.limits, frame.centre[frame.states :]
    is_direct = not isinstance(controller, FilteredController) and _reads_frame(task, model, frame)
    law = law.measured_from(np.append(np.resize(frame.centre[: frame.states], size), rest))
    if is_direct and not limits.is_bounded:
        steps = second_moments(
            linear.plant.dynamics, law.gains, frame.start_moment, model.noise_var
        )
        return float(sum(map(np.vdot, frame.weights, steps)))
    plants = Plant(*(part[None] for part in linear.plant))
    loop = LinearLoop(frame, plants, [model], law, is_direct)
    return loop.cost_within(limits.low - rest, limits.high - rest)


def _reads_frame(task: ControlProblem, model: Model, frame: Frame) -> bool:
    is_exact = task.dynamics.reads_state and not np.any(model.sensor_var)
    return is_exact and frame.states == task.state_dim


def _linear_law(task: ControlProblem, model: Model, controller: AnyController) -> LinearLaw | None:
    """The law of a controller that is affine wherever its own rollouts go."""
    if isinstance(controller, AffineController | FilteredController):
        # Its own bounds act before the task's, and its filter relies on them.
        own = controller.task
        is_alike = np.array_equal(own.limits, task.limits) and not own.dynamics.periods.any()
        if is_alike and len(controller.law.gains) == task.horizon:
            return controller.law
    if task.limits.is_bounded or len(getattr(controller, "first_memory", ())):
        return None
    dx, dy = task.state_dim, task.output_dim
    points, outputs = _pilot(task, model, controller)
    # Read a step away that is as long as the rollouts' own spread, whatever its units.
    middle = outputs[:, :, :1]
    steps = np.maximum(np.ptp(outputs, axis=2), 1e-6 * np.abs(middle[:, :, 0]))
    steps = np.where(steps > 0, steps, typical_sizes(task)[:dx] if dy == dx else 1.0)
    probes = middle + np.eye(dy, dy + 1) * steps[:, :, None]
    gains = answers(task, controller, probes)
    widths = np.einsum("hii->hi", (probes - middle)[:, :, :dy])
    gains[:, :, :dy] = (gains[:, :, :dy] - gains[:, :, dy:]) / widths[:, None]
    for step, inputs in enumerate(points[:, dx : dx + task.input_dim]):
        gains[step] = recentred(gains[step], -middle[step, :, 0], dy)
        if not agree(gains[step], with_one(outputs[step], dy), inputs):
            return None
    return unfiltered(gains)


def _pilot(task: ControlProblem, model: Model, controller: AnyController) -> tuple[Array, Array]:
    count = affordable(64, task.horizon * (task.dynamics.layout.rows + task.output_dim), least=4)
    scenarios = draw_scenarios(task, model, np.random.default_rng(0), count)
    return record(task, model.parameters, controller, scenarios)


def _is_memoryless(task: ControlProblem, model: Model, controller: AnyController) -> bool:
    """Whether it answers its rollouts' readings alike when each comes after another history."""
    if isinstance(controller, Controller):
        return not len(controller.first_memory)
    points, outputs = _pilot(task, model, controller)
    mixed = np.array(
        [np.roll(row, h, axis=1) for h, row in enumerate(np.hstack([outputs, points]))]
    )
    inputs = mixed[:, 2 : 2 + task.input_dim]
    found = answers(task, controller, mixed[:, :1])
    return np.allclose(found, inputs, rtol=1e-6, atol=1e-9 * np.abs(inputs).max())


def _cost_by_quadrature(task: ControlProblem, model: Model, controller: AnyController) -> float:
    """Push the density of a scalar state forward on a grid."""
    nodes, mass = task.draw_starts(np.random.default_rng(0), 1), np.ones(1)
    total, dynamics = 0.0, task.dynamics
    for step in range(task.horizon):
        points = np.vstack([nodes, inputs_of(task, controller, nodes, step)])
        total += float(task.batch_cost(points, step)[0] @ mass)
        stride = affordable(len(mass), dynamics.compiled.work_rows)
        parts = np.hsplit(points, range(stride, len(mass), stride))
        means = np.concatenate([dynamics.step(p[:1], p[1:], model.parameters)[0] for p in parts])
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
