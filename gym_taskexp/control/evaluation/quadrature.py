"""The expected cost of a loop with one noisy state, by carrying its density on a grid.

    cost += Σᵢ massᵢ c(xᵢ, u(xᵢ)),   next density = Σᵢ massᵢ N(f(xᵢ, u(xᵢ)), σ²)

The grid is blind to what happens between its nodes, so it is compared with rollouts there.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.controller import Controller
from gym_taskexp.control.evaluation.callables import AnyController, inputs_along, inputs_at
from gym_taskexp.control.evaluation.structure_check import (
    VisitedPoints,
    is_library_function,
    is_library_task,
    visit,
)
from gym_taskexp.models.base import Model
from gym_taskexp.problem import ControlProblem
from gym_taskexp.sizes import affordable

_NODES_PER_SIGMA = 64
_MAX_NODES = 2**15
_KERNEL_REACH = 7.5  # standard deviations
_NEGLIGIBLE_MASS = 1e-14
_DIVERGED = 1e100
# The mean errors of interpolating between nodes that pass, as shares of the rollouts' spread. They
# are below the standard error of the Monte Carlo that would take the grid's place.
_COST_TOLERANCE = 1e-3
_STATE_TOLERANCE = 3e-3
_PILOT_ROLLOUTS = 256


class _GridStep(NamedTuple):
    """The state's nodes and their masses, with the cost and the mean next state at each."""

    nodes: Array
    masses: Array
    costs: Array
    means: Array


def has_grid(task: ControlProblem, model: Model) -> bool:
    """Whether one noisy number, which the controller sees as it is, is all the state there is."""
    dynamics = task.dynamics
    has_fixed_start = not (callable(task.start) or np.any(dynamics.start_std))
    is_measured = dynamics.is_state_measured and not np.any(model.sensor_var)
    is_scalar = dynamics.layout.full_state_dim == 1 and not dynamics.periods.any()
    return is_scalar and has_fixed_start and is_measured and model.noise_var[0] > 0


def cost_by_quadrature(
    task: ControlProblem, model: Model, controller: AnyController, rollouts: int
) -> float | None:
    """None if the controller has a memory, or the grid misses what `rollouts` rollouts meet."""
    if _shows_memory(task, model, controller, min(rollouts, _PILOT_ROLLOUTS)):
        return None
    check = None
    if not _is_library_loop(task, controller):
        visited = visit(task, model, controller, rollouts, explores_tails=False)
        check = _GridCheck(task, model, visited)
    total = 0.0
    for h, step in enumerate(_grid_steps(task, model, controller)):
        if not np.abs(step.means).max() < _DIVERGED:
            return math.inf
        total += float(step.costs @ step.masses)
        if check is not None:
            check.compare(h, step)
    return total if check is None or check.passes else None


def _grid_steps(
    task: ControlProblem, model: Model, controller: AnyController
) -> Iterator[_GridStep]:
    nodes = task.draw_starts(np.random.default_rng(0), 1)[0]
    masses = np.ones(1)
    for h in range(task.horizon):
        inputs = inputs_at(task, controller, nodes[None], h)
        costs, means = _costs_and_means(task, model, nodes[None], inputs, h)
        yield _GridStep(nodes, masses, costs, means)
        nodes, masses = _add_noise(means, masses, math.sqrt(model.noise_var[0]))


def _costs_and_means(
    task: ControlProblem, model: Model, states: Array, inputs: Array, h: int
) -> tuple[Array, Array]:
    dynamics = task.dynamics
    schedule = dynamics.schedule_from(h)[0]
    costs = task.batch_cost(dynamics.points(states, inputs, schedule), h)[0]
    means = np.empty_like(costs)
    at_once = affordable(len(costs), dynamics.compiled.work_rows)
    for first in range(0, len(costs), at_once):
        some = slice(first, first + at_once)
        means[some] = dynamics.step(states[:, some], inputs[:, some], model.parameters, schedule)[0]
    return costs, means


def _add_noise(means: Array, masses: Array, sigma: float) -> tuple[Array, Array]:
    """The nodes and masses of a mixture of Gaussians, on a lattice through zero."""
    spacing = max(sigma / _NODES_PER_SIGMA, float(np.ptp(means)) / _MAX_NODES)
    positions = means / spacing
    nearest = np.rint(positions)
    offsets = positions - nearest
    bins = (nearest - nearest.min()).astype(int)

    # Quadratic splines keep the cost smooth in the means, and add a variance of exactly Δ²/4.
    spline = (0.5 * (0.5 - offsets) ** 2, 0.75 - offsets**2, 0.5 * (0.5 + offsets) ** 2)
    binned = np.zeros(bins.max() + len(spline))
    for shift, shares in enumerate(spline):
        binned += np.bincount(bins + shift, masses * shares, len(binned))

    width = math.sqrt(max((sigma / spacing) ** 2 - 0.25, 1e-6))
    reach = math.ceil(_KERNEL_REACH * width)
    gaussian = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    density = np.convolve(binned, gaussian / gaussian.sum())
    occupied = np.flatnonzero(density > _NEGLIGIBLE_MASS)
    return (occupied + nearest.min() - 1 - reach) * spacing, density[occupied]


class _GridCheck:
    """Sums how far the cost and the next state of rollouts are from the grid's, interpolated."""

    def __init__(self, task: ControlProblem, model: Model, visited: VisitedPoints) -> None:
        self._task = task
        self._model = model
        self._points = visited.points
        self._cost_error = 0.0
        self._cost_spread = 0.0
        self._state_error = 0.0
        self._state_spread = 0.0

    def compare(self, h: int, step: _GridStep) -> None:
        layout = self._task.dynamics.layout
        states = self._points[h, layout.state]
        inputs = self._points[h, layout.input]
        costs, means = _costs_and_means(self._task, self._model, states, inputs, h)
        self._cost_error += np.abs(np.interp(states[0], step.nodes, step.costs) - costs).mean()
        self._state_error += np.abs(np.interp(states[0], step.nodes, step.means) - means).mean()
        self._cost_spread += costs.std()
        self._state_spread += math.sqrt(means.var() + self._model.noise_var[0])

    @property
    def passes(self) -> bool:
        costs_agree = self._cost_error <= _COST_TOLERANCE * self._cost_spread
        states_agree = self._state_error <= _STATE_TOLERANCE * self._state_spread
        return bool(costs_agree and states_agree)


def _is_library_loop(task: ControlProblem, controller: AnyController) -> bool:
    """Whether the controller's law is the library's own too, as the bump's is."""
    if not (is_library_task(task) and isinstance(controller, Controller)):
        return False
    return controller.compiled_law is not None and is_library_function(controller.compiled_law)


def _shows_memory(
    task: ControlProblem, model: Model, controller: AnyController, rollouts: int
) -> bool:
    """Whether its input for a reading changes when that reading follows another history."""
    if isinstance(controller, Controller):
        return bool(len(controller.first_memory))
    points, outputs = visit(task, model, controller, rollouts)
    inputs = points[:, task.dynamics.layout.input]
    for h in range(task.horizon):
        outputs[h] = np.roll(outputs[h], h, axis=1)
        inputs[h] = np.roll(inputs[h], h, axis=1)
    answered = inputs_along(task, controller, outputs)
    return not np.allclose(answered, inputs, rtol=1e-6, atol=1e-9 * np.abs(inputs).max())
