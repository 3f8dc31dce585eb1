"""Monte Carlo cost of a controller on a model. Sharing `Scenarios` pairs the comparison."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from gym_taskexp.checks import Array, InputError, brief, float_array
from gym_taskexp.models.base import Model
from gym_taskexp.problem import ControlProblem
from gym_taskexp.sizes import affordable

AnyController = Callable[[Array, int], Any]


class Scenarios(NamedTuple):
    """The luck of n rollouts: first states (dx × n) and noise (H × dx × n)."""

    starts: Array
    noise: Array


def scenarios_at_once(task: ControlProblem, count: int) -> int:
    return affordable(count, task.horizon * task.state_dim, least=4)


def draw_scenarios(
    task: ControlProblem, model: Model, rng: np.random.Generator, count: int
) -> Scenarios:
    """`count` scenarios, or fewer if episodes are so long that their noise would not fit."""
    count = scenarios_at_once(task, count)
    noise = rng.standard_normal((task.horizon, task.state_dim, count))
    noise *= np.sqrt(model.noise_var)[:, None]
    return Scenarios(task.draw_starts(rng, count), noise)


def pilot_scenarios(task: ControlProblem, model: Model, rng: np.random.Generator) -> Scenarios:
    """Few enough scenarios to keep all their points and features."""
    width = task.state_dim + task.input_dim + task.feature_dim
    return draw_scenarios(task, model, rng, affordable(64, task.horizon * width))


def inputs_of(task: ControlProblem, controller: AnyController, states: Array, step: int) -> Array:
    """The bounded inputs (du × n) that any controller gives at `states` (dx × n)."""
    if hasattr(controller, "batch"):
        return task.limits.clip(controller.batch(states.T, step)).T
    inputs = np.full((states.shape[1], task.input_dim), np.nan)
    rows = states.T.copy()
    for k in np.flatnonzero(np.isfinite(rows).all(axis=1)):
        try:
            action = float_array("the controller's input", controller(rows[k], step))
        except OverflowError:
            continue
        if action.size != task.input_dim:
            raise InputError(
                f"the controller returned {brief(action)}: return shape ({task.input_dim},)"
            )
        inputs[k] = action.ravel()
    return task.limits.clip(inputs).T


def simulate(
    task: ControlProblem, matrix: Array, controller: AnyController, scenarios: Scenarios
) -> Iterator[tuple[Array, Array]]:
    """For each step, the points [x, u] and their features, one rollout a column."""
    states = scenarios.starts
    for step, noise in enumerate(scenarios.noise):
        with np.errstate(all="ignore"):
            points = np.vstack([states, inputs_of(task, controller, states, step)])
            features = task.batch_features(points)
            states = matrix @ features + noise
        yield points, features


def rollout_costs(
    task: ControlProblem, matrix: Array, controller: AnyController, scenarios: Scenarios
) -> Array:
    """The total cost of each rollout; inf where it diverges."""
    if hasattr(controller, "compiled_costs"):
        return controller.compiled_costs(matrix, scenarios)
    steps = enumerate(simulate(task, matrix, controller, scenarios))
    with np.errstate(all="ignore"):
        total = sum(task.batch_cost(points, step)[0] for step, (points, _) in steps)
    return np.where(np.isfinite(total), total, np.inf)


def expected_covariates(
    task: ControlProblem, matrix: Array, controller: AnyController, scenarios: Scenarios
) -> Array:
    """The mean of `Σ φ φᵀ` over an episode under `controller`."""
    with np.errstate(all="ignore"):
        terms = (phi @ phi.T for _, phi in simulate(task, matrix, controller, scenarios))
        return np.asarray(sum(terms)) / scenarios.starts.shape[1]
