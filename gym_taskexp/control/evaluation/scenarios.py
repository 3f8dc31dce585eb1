"""The random part of some rollouts, drawn in advance.

Controllers or models that are compared on the same scenarios share their noise, so the difference
of their costs is far more accurate than either cost. This is known as common random numbers.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gym_taskexp.checks import Array, InputError
from gym_taskexp.models.base import Model
from gym_taskexp.problem import ControlProblem
from gym_taskexp.sizes import affordable

_FEWEST_SCENARIOS = 4
_PILOT_SCENARIOS = 64


class Scenarios(NamedTuple):
    """The draws of n rollouts of H steps.

    Attributes:
        starts: The first states, dx × n.
        noise: The process noise w, H × dx × n.
        sensor_noise: The sensors' noise v, H × dy × n. Exact sensors have H × 0 × n.
    """

    starts: Array
    noise: Array
    sensor_noise: Array


class Outcomes(NamedTuple):
    """How n rollouts went.

    Attributes:
        costs: The total cost of each, or inf where it diverged.
        is_broken: For each of the task's `constraint_rows`, whether each broke it (rows × n).
    """

    costs: Array
    is_broken: Array


def scenarios_at_once(task: ControlProblem, count: int) -> int:
    """`count`, or fewer if episodes are so long that their noise would not fit in memory."""
    noisy_outputs = 0 if task.dynamics.is_state_measured else task.output_dim
    numbers_each = task.horizon * (task.state_dim + noisy_outputs)
    return affordable(count, numbers_each, least=_FEWEST_SCENARIOS)


def draw_scenarios(
    task: ControlProblem, model: Model, rng: np.random.Generator, count: int
) -> Scenarios:
    """`count` scenarios at the noise levels of `model`, or as many as fit in memory."""
    _, scenarios = draw_mixture(task, [model], rng, count)
    return scenarios


def pilot_scenarios(task: ControlProblem, model: Model, rng: np.random.Generator) -> Scenarios:
    """Few enough scenarios to keep all their points and features."""
    compiled = task.dynamics.compiled
    numbers_each = task.horizon * (compiled.layout.rows + compiled.function.width)
    return draw_scenarios(task, model, rng, affordable(_PILOT_SCENARIOS, numbers_each))


def draw_mixture(
    task: ControlProblem, models: Sequence[Model], rng: np.random.Generator, count: int
) -> tuple[Array, Scenarios]:
    """θ and scenarios that are shared out evenly among `models`.

    θ has a flat column for each scenario, or one for all if there is only one model.
    """
    count = scenarios_at_once(task, count)
    if len(models) > 1:
        count = affordable(count, task.dynamics.size, least=_FEWEST_SCENARIOS)
    chosen = [models[index] for index in rng.permutation(len(models))[:count]]
    columns = count if len(chosen) > 1 else 1
    theta = _in_turn([model.parameters for model in chosen], task.dynamics.size, columns)
    noise_var = _in_turn([model.noise_var for model in chosen], task.state_dim, columns)
    sensor_var = _in_turn([model.sensor_var for model in chosen], task.output_dim, columns)

    noise = rng.standard_normal((task.horizon, task.state_dim, count))
    noise *= np.sqrt(noise_var)
    starts = task.dynamics.draw_starts(rng, count)
    sensor_noise = np.empty((task.horizon, 0, count))
    if sensor_var.any():
        sensor_noise = rng.standard_normal((task.horizon, task.output_dim, count))
        sensor_noise *= np.sqrt(sensor_var)
    return theta, Scenarios(starts, noise, sensor_noise)


def checked_scenarios(task: ControlProblem, scenarios: Scenarios) -> Scenarios:
    """`scenarios` as kernels take them, if they fit `task`."""
    starts, noise, sensor_noise = (np.require(part, float, ["C", "W"]) for part in scenarios)
    count = starts.shape[-1]
    sensor_shapes = (task.horizon, task.output_dim, count), (task.horizon, 0, count)
    if (
        starts.shape != (task.state_dim, count)
        or noise.shape != (task.horizon, task.state_dim, count)
        or sensor_noise.shape not in sensor_shapes
    ):
        raise InputError(
            f"the scenarios have shapes {starts.shape}, {noise.shape} and {sensor_noise.shape}: "
            "give ones that were drawn for this task"
        )
    return Scenarios(starts, noise, sensor_noise)


def _in_turn(values: Sequence[ArrayLike], size: int, columns: int) -> Array:
    """An array (size × columns) whose columns go round and round `values`."""
    distinct = np.empty((size, len(values)))
    for k, value in enumerate(values):
        distinct[:, k] = np.ravel(value)
    return np.ascontiguousarray(distinct[:, np.arange(columns) % len(values)])
