"""Small physical models that share their functions, so that each compiles once."""

import functools

import numpy as np

from gym_taskexp import GreyBox, Parameter, ParametricLaw, Task
from gym_taskexp.task import Model

TRUTH = {"gain": 0.5, "leak": 0.3, "lag": 2.0, "room": 1.0, "late": 1.4}


def rates(x, u, p):
    heating = p.gain * u[0] - p.leak * (x[0] - p.room) * (1 + 0.1 * x[0] ** 2)
    return heating, (x[0] - x[1]) / p.lag


def measure(x, u, p):
    return x[1] + 0.05 * x[1] ** 2, x[0] - x[1] + 0.2 * p.gain * u[0]


def measure_states(x, u, p):
    return x[1] + 0.05 * x[1] ** 2, x[0] - x[1]


def cost(x, u):
    return (x[1] - 2.0) ** 2 + 0.05 * u[0] ** 2


def law(y, gains):
    return (gains[0] + gains[1] * (2.2 - y[0]),)


@functools.cache
def warmer(noise_var=0.0, start_std=0.0, per_run=False, delay=0, power=2.0):
    """Two hidden states, and two sensors of which one feels the input if the start is known."""
    parameters = {
        "gain": Parameter(0.7, 0, 5),
        "leak": Parameter(0.2, 0.01, 5),
        "lag": Parameter(3.0, 0.2, 20),
        "room": Parameter(1.2, std=0.5, per_run=True) if per_run else Parameter(1.0, std=0),
        "late": Parameter(1.0, 0, 3) if delay == "late" else Parameter(1.4, std=0),
    }
    model = GreyBox(
        rates=rates,
        measure=measure_states if start_std is None else measure,
        sample_time=0.5,
        parameters=parameters,
        sensor_var=0.01,
        start_std=start_std,
    )
    return Task(
        model=model,
        cost=cost,
        states=2,
        inputs=1,
        horizon=24,
        power=power,
        bounds=(-1, 3),
        start=1.0,
        noise_var=noise_var,
        delay=delay,
        controller=ParametricLaw(law, [0, 0], [3, 2]),
    )


def true_model(task):
    return Model(np.array(list(TRUTH.values())), task.known_noise, np.full(2, 0.01))
