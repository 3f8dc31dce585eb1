"""Small tasks for the tests of MPC and its solver, which share their compiled functions."""

import dataclasses

import numpy as np

from gym_taskexp import MPC, GreyBox, Parameter, Task

# A cart that is to go to a target, with a state that is measured exactly.
CART_MATRIX = np.array([[1.0, 0.1, 0.005], [0.0, 0.95, 0.1]])
CART = Task(
    features=lambda x, u: (x[0], x[1], u[0]),
    cost=lambda x, u, d: (x[0] - d.target) ** 2 + 0.1 * x[1] ** 2 + 0.01 * u[0] ** 2,
    states=["position", "speed"],
    inputs=["force"],
    exogenous={"target": 1.0},
    horizon=25,
    noise_var=0.0,
    controller=MPC(),
)


def tank_step(x, u, p):
    return (x[0] + p.gain * u[0] - p.leak * x[0],)


# A level that is asked to go above its brim, with a noisy sensor.
TANK_TRUTH = np.array([0.5, 0.1])
TANK = Task(
    model=GreyBox(
        step=tank_step,
        parameters={
            "gain": Parameter(0.4, 0.1, 2, std=0.1),
            "leak": Parameter(0.12, 0, 1, std=0.03),
        },
        sensor_var=0.02**2,
        start_std=0.0,
    ),
    cost=lambda x, u, d: (x[0] - d.target) ** 2 + 0.1 * u[0] ** 2,
    states=["level"],
    inputs=["pump"],
    exogenous={"target": 1.5},
    horizon=15,
    noise_var=0.01**2,
    bounds=(-1, 1),
    state_bounds={"level": (None, 1.0)},
    controller=MPC(),
)


def changed(task, **arguments):
    return dataclasses.replace(task, **arguments)


def run_cart(controller, steps, start=(0.0, 0.0), load=0.0, delay=0):
    """The states and the inputs of the true cart."""
    states = [np.array(start)]
    inputs = []
    for h in range(steps):
        inputs.append(controller(states[-1], h)[0])
        acting = inputs[h - delay] if h >= delay else 0.0
        states.append(CART_MATRIX @ np.append(states[-1], acting + load))
    return np.array(states), np.array(inputs)


def cart_cost(states, inputs, target=1.0):
    return np.sum((states[:-1, 0] - target) ** 2 + 0.1 * states[:-1, 1] ** 2 + 0.01 * inputs**2)
