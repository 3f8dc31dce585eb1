"""Two chains of lags that can be made any size, to show how time grows with it."""

import math
from collections.abc import Sequence

import numpy as np

from gym_taskexp import LQR, GreyBox, Parameter, Task, TaskEnv
from gym_taskexp.checks import Array
from testbeds.physical import last_state


def linear_chain(states: int, power: float) -> TaskEnv:
    """A model with features, whose two inputs drive the first two states."""
    task = Task(
        features=linear_features,
        cost=regulator_cost,
        states=states,
        inputs=2,
        horizon=50,
        power=power,
        noise_var=0.1,
        controller=LQR(),
    )
    state_matrix = 0.7 * np.eye(states) + 0.2 * np.eye(states, k=-1)
    input_matrix = np.eye(states, 2)
    return TaskEnv(task, np.hstack([state_matrix, input_matrix]))


def linear_features(x: Array, u: Array) -> Array:
    return np.concatenate((x, u))


def regulator_cost(x: Array, u: Array) -> float:
    return np.sum(x**2) + np.sum(u**2)


def saturating_chain(parameters: int, states: int, horizon: int) -> TaskEnv:
    """A physical model with one sensor, at its end. Its task knows no noise level."""
    guesses = {f"p{k}": Parameter(0.7, 0.05, 1.6) for k in range(3)}
    guesses |= {f"p{k}": Parameter(0.0, -1, 1) for k in range(3, parameters)}
    task = Task(
        model=GreyBox(step=saturating_step, measure=last_state, parameters=guesses),
        cost=set_point_cost,
        states=states,
        inputs=1,
        horizon=horizon,
        power=1.0,
        controller=LQR(),
    )
    truth = [1.5, 1.0, 1.0] + [0.01] * (parameters - 3)
    return TaskEnv(task, truth, noise_var=1e-4, sensor_var=1e-4)


def saturating_step(x: Array, u: Array, p: Sequence[float]) -> Array:
    """Each lag drives the next. Parameters after the third shape the actuator's curve."""
    drive = p[0] * u[0]
    for k in range(3, len(p)):
        drive += p[k] * math.sin(k * u[0])
    next_x = np.empty(len(x))
    for i in range(len(x)):
        next_x[i] = x[i] + 0.6 * (p[1] * drive - p[2] * x[i])
        drive = x[i] / math.sqrt(1 + 0.1 * x[i] ** 2)
    return next_x


def set_point_cost(x: Array, u: Array) -> float:
    return (x[-1] - 0.3) ** 2 + 0.1 * u[0] ** 2
