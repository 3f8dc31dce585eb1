"""Monte Carlo cost of a controller on a model. Sharing `Scenarios` pairs the comparison.

Wherever `parameters` are a model's θ, they are in its shape, or have a flat column a scenario.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from gym_taskexp.checks import Array, InputError, brief, float_array
from gym_taskexp.compile import raise_pending
from gym_taskexp.control.base import Controller
from gym_taskexp.control.evaluation.closed_loop import (
    Scenarios,
    columns,
    first_points,
    observe,
    proceed,
)
from gym_taskexp.models.base import Model
from gym_taskexp.problem import ControlProblem
from gym_taskexp.sizes import affordable

AnyController = Callable[[Array, int], Any]


class Step(NamedTuple):
    """One step of some rollouts, one a column. The next step overwrites it.

    points: [x, u, remembered inputs]. following: x'. costs: the totals so far.
    work: what the model left there, which begins with φ if it has features.
    """

    points: Array
    outputs: Array
    following: Array
    costs: Array
    work: Array


def scenarios_at_once(task: ControlProblem, count: int) -> int:
    readings = 0 if task.dynamics.is_state_measured else task.output_dim
    return affordable(count, task.horizon * (task.state_dim + readings), least=4)


def draw_scenarios(
    task: ControlProblem, model: Model, rng: np.random.Generator, count: int
) -> Scenarios:
    """`count` scenarios, or fewer if episodes are so long that their noise would not fit."""
    return draw_mixture(task, [model], rng, count)[1]


def draw_mixture(
    task: ControlProblem, models: Sequence[Model], rng: np.random.Generator, count: int
) -> tuple[Array, Scenarios]:
    """θ and scenarios that are shared out evenly among `models`."""
    count = scenarios_at_once(task, count)
    if len(models) > 1:
        count = affordable(count, task.dynamics.size, least=4)
    order = rng.permutation(len(models))[:count]
    picks = np.resize(np.arange(len(order)), count if len(order) > 1 else 1)

    def spread(field: int, size: int) -> Array:
        values = np.empty((size, len(order)))
        for k, index in enumerate(order):
            values[:, k] = np.ravel(models[index][field])
        return np.ascontiguousarray(values[:, picks])

    noise = rng.standard_normal((task.horizon, task.state_dim, count))
    noise *= np.sqrt(spread(1, task.state_dim))
    starts = task.draw_starts(rng, count)
    if task.dynamics.start_std is not None:
        starts = rng.normal(starts, task.dynamics.start_std[:, None])
    sensor_std = np.sqrt(spread(2, task.output_dim))
    sensor_std = sensor_std if sensor_std.any() else sensor_std[:0]
    sensor_noise = rng.standard_normal((task.horizon, len(sensor_std), count)) * sensor_std
    return spread(0, task.dynamics.size), Scenarios(starts, noise, sensor_noise)


def pilot_scenarios(task: ControlProblem, model: Model, rng: np.random.Generator) -> Scenarios:
    """Few enough scenarios to keep all their points and features."""
    compiled = task.dynamics.compiled
    width = compiled.layout.rows + compiled.function.width
    return draw_scenarios(task, model, rng, affordable(64, task.horizon * width))


def inputs_of(task: ControlProblem, controller: AnyController, outputs: Array, step: int) -> Array:
    """The bounded inputs (du × n) that a controller with no memory gives at `outputs` (dy × n)."""
    return task.limits.clip(started(task, controller)(outputs, step).T).T


def answers(task: ControlProblem, controller: AnyController, outputs: Array) -> Array:
    """The bounded inputs (H × du × n) that a controller gives in episodes with these readings."""
    inputs = np.empty((len(outputs), task.input_dim, outputs.shape[2]))
    for group in groups(controller, outputs.shape[2]):
        respond = started(task, controller)
        for step, readings in enumerate(outputs[:, :, group]):
            inputs[step, :, group] = task.limits.clip(respond(readings, step).T).T
    return inputs


def started(task: ControlProblem, controller: AnyController) -> Callable[[Array, int], Array]:
    """From readings to inputs, one rollout a column. One of our controllers is left undisturbed."""
    memory = None

    def by_law(outputs: Array, step: int) -> Array:
        nonlocal memory
        assert isinstance(controller, Controller)
        inputs, memory = controller.respond(outputs, memory, step)
        return inputs

    def by_batch(outputs: Array, step: int) -> Array:
        return np.asarray(controller.batch(outputs.T.copy(), step)).T  # type: ignore[attr-defined]

    def one_by_one(outputs: Array, step: int) -> Array:
        inputs = np.empty((task.input_dim, outputs.shape[1]))
        for k in range(outputs.shape[1]):
            inputs[:, k] = _asked(task, controller, outputs[:, k].copy(), step)
        return inputs

    if isinstance(controller, Controller):
        return by_law
    return by_batch if hasattr(controller, "batch") else one_by_one


def _asked(task: ControlProblem, controller: AnyController, reading: Array, step: int) -> Any:
    if not reading @ reading < np.inf:
        return np.nan
    try:
        action = float_array("the controller's input", controller(reading, step))
    except OverflowError:
        return np.nan
    if action.size != task.input_dim:
        raise InputError(
            f"the controller returned {brief(action)}: return shape ({task.input_dim},)"
        )
    return action.ravel()


def groups(controller: AnyController, count: int) -> list[slice]:
    """Which rollouts run together. A plain callable may keep a memory, so it gets one at a time."""
    return (
        [slice(0, count)]
        if hasattr(controller, "batch")
        else [slice(k, k + 1) for k in range(count)]
    )


def simulate(
    task: ControlProblem, parameters: Array, controller: AnyController, scenarios: Scenarios
) -> Iterator[tuple[int, slice, Step]]:
    """Each step of each group of rollouts, with its number and the group's columns."""
    compiled, periods, dx = task.dynamics.compiled, task.dynamics.periods, task.state_dim
    address, cost, (low, high, _) = compiled.handle, task.batch_cost.handle, task.limits
    thetas, firsts = columns(task, parameters), first_points(task, scenarios)
    _, noise, sensor_noise = scenarios
    for group in groups(controller, firsts.shape[1]):
        respond, first, points = started(task, controller), group.start, firsts[:, group].copy()
        theta = thetas if thetas.shape[1] == 1 else thetas[:, group].copy()
        visited, outputs, inputs, work = (
            np.empty((rows, points.shape[1]))
            for rows in (compiled.layout.rows, task.output_dim, task.input_dim, compiled.work_rows)
        )
        totals = np.zeros(points.shape[1])
        seen = Step(visited, outputs, points[:dx], totals, work)
        for step in range(len(noise)):
            observe(address, points, theta, work, sensor_noise[step], first, periods, outputs)
            with np.errstate(all="ignore"):
                inputs[:] = respond(outputs, step)
            visited[:] = points
            proceed(
                address, cost, points, theta, work, inputs, low, high, noise, step, first, totals
            )
            raise_pending()
            visited[dx : dx + len(low)] = points[dx : dx + len(low)]
            yield step, group, seen


def record(
    task: ControlProblem, parameters: Array, controller: AnyController, scenarios: Scenarios
) -> tuple[Array, Array]:
    """The points (H × rows × n) and readings (H × dy × n) of a few rollouts."""
    horizon, _, count = scenarios.noise.shape
    points = np.empty((horizon, task.dynamics.layout.rows, count))
    outputs = np.empty((horizon, task.output_dim, count))
    for step, group, seen in simulate(task, parameters, controller, scenarios):
        points[step, :, group], outputs[step, :, group] = seen.points, seen.outputs
    return points, outputs


def rollout_costs(
    task: ControlProblem, parameters: Array, controller: AnyController, scenarios: Scenarios
) -> Array:
    """The total cost of each rollout; inf where it diverges."""
    if hasattr(controller, "compiled_costs") and not getattr(controller, "failure", None):
        return controller.compiled_costs(task, parameters, scenarios)
    total = np.empty(scenarios.starts.shape[1])
    for _, group, seen in simulate(task, parameters, controller, scenarios):
        total[group] = seen.costs
    return np.where(np.isfinite(total), total, np.inf)


def expected_covariates(
    task: ControlProblem, matrix: Array, controller: AnyController, scenarios: Scenarios
) -> Array:
    """The mean of `Σ φ φᵀ` over an episode under `controller`."""
    steps = simulate(task, matrix, controller, scenarios)
    with np.errstate(all="ignore"):
        terms = (phi @ phi.T for phi in (seen.work[: task.feature_dim] for *_, seen in steps))
        return np.asarray(sum(terms)) / scenarios.starts.shape[1]
