"""How `fit` and `design` of a physical model grow with its parameters, states and horizon."""

import math
import time
import warnings

import numpy as np
from common import FIRST_SEED, row
from threadpoolctl import threadpool_limits

from agents import design_experiment, fit_logs, make_agent
from gym_taskexp import LQR, GreyBox, Parameter, Task, TaskEnv

RUNS, SMALL = 3, {"parameters": 3, "states": 1, "horizon": 100}


def lags(x, u, p):
    """A chain of saturating lags. Parameters after the third shape the actuator's curve."""
    push = p[0] * u[0]
    for k in range(3, len(p)):
        push += p[k] * math.sin(k * u[0])
    moved = np.empty(len(x))
    for i in range(len(x)):
        moved[i] = x[i] + 0.6 * (p[1] * push - p[2] * x[i])
        push = x[i] / math.sqrt(1 + 0.1 * x[i] ** 2)
    return moved


def last(x, u, p):
    return (x[-1],)


def cost(x, u):
    return (x[-1] - 0.3) ** 2 + 0.1 * u[0] ** 2


def rig(parameters, states, horizon):
    """The task, which knows no noise level, and its logs."""
    guesses = {f"p{k}": Parameter(0.7, 0.05, 1.6) for k in range(3)}
    guesses |= {f"p{k}": Parameter(0.0, -1, 1) for k in range(3, parameters)}
    task = Task(
        model=GreyBox(step=lags, measure=last, parameters=guesses),
        cost=cost,
        states=states,
        inputs=1,
        horizon=horizon,
        power=1.0,
        controller=LQR(),
    )
    truth = [1.5, 1.0, 1.0] + [0.01] * (parameters - 3)
    agent = make_agent("gaussian", task, FIRST_SEED)
    agent.explore(TaskEnv(task, truth, noise_var=1e-4, sensor_var=1e-4), RUNS)
    return task, agent.runs


def seconds(function, **sizes):
    task, logs = rig(**SMALL | sizes)
    began = time.process_time()
    function(task, logs, seed=0)
    return time.process_time() - began


def growth():
    row("ten times the", "command", "seconds before", "seconds after", "ratio")
    for function in (fit_logs, design_experiment):
        seconds(function)  # loads the kernels
        for name, size in SMALL.items():
            before, after = seconds(function), seconds(function, **{name: 10 * size})
            row(name, function.__name__, f"{before:.2f}", f"{after:.2f}", f"{after / before:.1f}")


if __name__ == "__main__":
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        growth()
