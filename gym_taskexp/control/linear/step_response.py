"""How far a model's states really move, which sets the lengths of its finite differences."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.step_sizes import typical_sizes
from gym_taskexp.control.structure import cost_stages, costs_at, quadratic_cost, resting_point
from gym_taskexp.models.rollout import replay
from gym_taskexp.problem import ControlProblem

_MOST_STEPS = 400
_DIVERGED = 1e100


class StepResponse(NamedTuple):
    """How far each of [x, u] moves, and the cheapest [x, u] that the responses met."""

    sizes: Array
    cheapest_point: Array


def step_response(task: ControlProblem, theta: Array) -> StepResponse:
    """Hold each input high and low, until a state that costs has moved as far as matters."""
    dynamics = task.dynamics
    layout = dynamics.layout
    typical = typical_sizes(task)
    start = resting_point(task)[layout.state]
    cost = quadratic_cost(task)
    cost_scales = np.full(task.state_dim, np.nan) if cost is None else cost.scales[layout.state]

    pushes = np.diag(typical[layout.input])
    inputs = task.limits.clip(task.limits.rest + np.vstack([pushes, -pushes])).T
    steps = min(task.horizon, _MOST_STEPS) + dynamics.delays.longest
    held_inputs = np.broadcast_to(inputs, (steps + 1, *inputs.shape))
    starts = dynamics.full_states(np.repeat(start[:, None], inputs.shape[1], axis=1))
    with np.errstate(all="ignore"):
        states = replay(dynamics, theta, starts, held_inputs[:-1]).states
        distances = np.abs(states - start[:, None])  # steps × states × responses
        counts = _until_first_beyond(distances, cost_scales)
        furthest = np.where(counts[:, None], distances, 0.0).max(axis=(0, 2))
        points = np.concatenate([states, held_inputs], axis=1).swapaxes(0, 1)[:, counts]
        costs = costs_at(task, points, cost_stages(task, task.course, task.horizon // 2, 1))[0]

    is_sized_by_response = np.isnan(cost_scales) & (furthest > 1e-9 * np.abs(start))
    sizes = np.where(is_sized_by_response, furthest, typical[layout.state])
    sizes = np.maximum(sizes, 1e-5 * np.abs(start))
    cheapest = np.nan_to_num(costs, nan=np.inf).argmin()
    return StepResponse(np.append(sizes, typical[layout.input]), points[:, cheapest])


def _until_first_beyond(distances: Array, scales: Array) -> Array:
    """A mask (steps × responses) that ends at the first step where a state passes its scale."""
    is_beyond = (distances > scales[:, None]).any(axis=1)
    stays_near = np.logical_and.accumulate(~is_beyond)
    was_near = np.vstack([stays_near[:1], stays_near[:-1]])
    return np.asarray(was_near & (distances < _DIVERGED).all(axis=1))
