"""What a controller that plans in service needs to be unchanged in the task that loads it.

Its sample calls cannot tell: they are far from most limits, and its input there may be saturated.
So the model, the cost and the limits are saved as their values at a few points.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from gym_taskexp.checks import Array, brief
from gym_taskexp.control.export import plain_bounds
from gym_taskexp.control.structure import typical_inputs
from gym_taskexp.probing import near_start
from gym_taskexp.problem import ControlProblem
from gym_taskexp.signals import Course
from gym_taskexp.stored_fields import Fields

_POINTS = 6
# The parameters are probed beside the guess, which may be a zero that hides a term.
_PARAMETER_OFFSET = 0.3
_TOLERANCE = 1e-5  # above the integrator's


def sample_problem(task: ControlProblem) -> dict[str, Any]:
    dynamics = task.dynamics
    rng = np.random.default_rng(0)
    states = np.array([x for x, _ in near_start(task.draw_starts(rng, _POINTS), task.limits)])
    moves = typical_inputs(task) * rng.uniform(-0.5, 0.5, (_POINTS, task.input_dim))
    signals = task.course.at(0)
    theta = dynamics.belief.mean.ravel() + _PARAMETER_OFFSET * dynamics.spread
    probe = {
        "states": states,
        "inputs": task.limits.clip(task.limits.rest + moves),
        "signals": signals + 0.01 * (1 + np.abs(signals)),
        "theta": theta.clip(dynamics.low, dynamics.high),
    }
    arrays = probe | _values(task, **probe)
    return _limits(task) | {name: array.tolist() for name, array in arrays.items()}


def difference(task: ControlProblem, saved: Fields) -> str | None:
    """What in `task` is not as it was saved, if anything."""
    for name, limits in _limits(task).items():
        if saved.value(name) != limits:
            return f"{name} is {brief(saved.value(name))} in the file, and {brief(limits)} here"
    theta = saved.numbers("theta", (None,))
    if len(theta) != task.dynamics.size:
        return f"its model had {len(theta)} parameters, and now has {task.dynamics.size}"
    states = saved.numbers("states", (_POINTS, task.state_dim))
    inputs = saved.numbers("inputs", (_POINTS, task.input_dim))
    signals = saved.numbers("signals", (len(task.exogenous_names),))
    for name, values in _values(task, states, inputs, signals, theta).items():
        before = saved.numbers(name, values.shape)
        if (np.abs(values - before) > _TOLERANCE * np.abs(before).max(axis=0)).any():
            return f"the values of its {name} have changed"
    return None


def _limits(task: ControlProblem) -> dict[str, Any]:
    names = list(dict.fromkeys(task.constraint_rows.names))
    return {"limits": names, "max_change": plain_bounds(task.changes)}


def _values(
    task: ControlProblem, states: Array, inputs: Array, signals: Array, theta: Array
) -> dict[str, Array]:
    """One row a point, with 0 where a function is not finite."""
    dynamics = task.dynamics
    schedule = dynamics.schedule_along(Course(task.exogenous_names, signals[None]), 0, 1)[0]
    full_states = dynamics.layout.with_memory(states.T, inputs[-1])
    points = dynamics.points(full_states, inputs.T, schedule)
    values = {
        "model": dynamics.step(full_states, inputs.T, theta, schedule)[: task.state_dim],
        "measurement": dynamics.measure(full_states, theta, schedule),
        "cost": np.vstack([task.batch_cost(points, h) for h in (0, task.horizon - 1)]),
        "constraints": task.constraint_rows(points, theta),
    }
    return {name: np.where(np.isfinite(part), part, 0.0).T for name, part in values.items()}
