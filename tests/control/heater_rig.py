"""Physical rigs for the tests of control. Tasks share their functions, which compile once."""

import inspect

import numpy as np
from scipy.linalg import expm

from gym_taskexp import LQR, GreyBox, Parameter, Task
from gym_taskexp.task import Model


def heater_rates(x, u, p):
    return (p.gain * u[0] - p.loss * (x[0] - 20.0)) / p.capacity, (x[0] - x[1]) / p.lag


def heater_sensor(x, u, p):
    return (x[1],)


def heater_cost(x, u):
    return (x[1] - 30.0) ** 2 + 0.01 * u[0] ** 2


HEATER = Model(np.array([2e-3, 5e-3, 0.1, 15.0]), np.array([0.05, 0.01]), np.array([0.04]))
# Data cannot tell the gain, the loss and the capacity from any multiple of all three.
BLIND = HEATER.parameters * [1, 1, 1, 0]


def heater(start_std=None, measure=heater_sensor, more=None, **changes):
    parameters = {
        "gain": Parameter(3e-3, 0, 1),
        "loss": Parameter(1e-2, 1e-5, 1),
        "capacity": Parameter(0.2, 1e-3, 10),
        "lag": Parameter(10.0, 1, 500),
    }
    model = GreyBox(
        rates=heater_rates,
        sample_time=4.0,
        parameters=parameters | (more or {}),
        measure=measure,
        outputs=["T"],
        start_std=start_std,
    )
    settings = {"model": model, "cost": heater_cost, "horizon": 25, "power": 900.0}
    settings |= {"start": 20.0, "controller": LQR()}
    return Task(states=["heater", "sensor"], inputs=["Q"], **settings | changes)


def pi_law(y, gains, memory, p):
    """Feedforward from the model, and an integrator that stops while the heater is saturated."""
    error = 30.0 - y[0]
    u = 10.0 * p.loss / p.gain + gains[0] * error + gains[1] * memory[0]
    return u, memory[0] + (error if 0.0 < u < 100.0 else 0.0)


class Plain:
    """A function that runs in Python, for tests that would take longer to compile than to run."""

    def __init__(self, function):
        self.function, self.__signature__ = function, inspect.signature(function)

    def __call__(self, *arguments, **keywords):
        return self.function(*arguments, **keywords)


def second_difference(scorer, shift, rollouts=None):
    """The second difference of the true excess cost, along this error in the parameters."""
    task, model = scorer.task, scorer.model
    wrong = (model._replace(parameters=model.parameters + side) for side in (shift, -shift))
    controllers = (task.controller.optimise(task, m, np.random.default_rng(0)) for m in wrong)
    return sum(scorer.score(controller, rollouts).excess for controller in controllers)


def by_hand(task, model, controller, delay=0):
    """The heater's cost without noise, stepped by its matrix exponential."""
    gain, loss, capacity, lag = model.parameters
    rates = np.array([[-loss / capacity, 0, gain / capacity], [1 / lag, -1 / lag, 0], [0, 0, 0]])
    step, rise, queue, total = expm(4 * rates)[:2], np.zeros(2), [0.0] * delay, 0.0
    for h in range(task.horizon):
        u = np.clip(np.ravel(controller(20 + rise[1:], h)), *task.limits[:2])
        total += heater_cost(20 + rise, u)
        queue.append(u[0])
        rise = step @ np.append(rise, queue.pop(0))
    return total
