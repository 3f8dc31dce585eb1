"""A heater with a hidden state, as a GreyBox and as plain matrices."""

import numpy as np
from scipy.linalg import expm

from gym_taskexp import GreyBox, Parameter, ParametricLaw, Task, Trajectory

HEATER = np.array([0.005, 0.0065, 16.0])
GUESSES = {
    "gain": Parameter(0.02, 0, 1),
    "loss": Parameter(0.003, 1e-4, 0.03),
    "lag": Parameter(7.0, 1, 40),
}
LAW = ParametricLaw(lambda y, gains: -gains[0] * y[0], [0], [1])


def heater_rates(x, u, p):
    return p.gain * u[0] - p.loss * x[0], (x[0] - x[1]) / p.lag


def read_sensor(x, u, p):
    return (x[1],)


def heater_box(**changes):
    settings = {"rates": heater_rates, "measure": read_sensor, "parameters": GUESSES}
    return GreyBox(sample_time=2.0, outputs=["T"], **settings | changes)


def task_of(box, **changes):
    settings = {"states": 2, "inputs": 1, "horizon": 50, "power": 1.0, "controller": LAW}
    return Task(model=box, cost=_cost, **settings | changes)


def _cost(x, u):
    return x[0] ** 2 + u[0] ** 2


def linear_heater(theta):
    gain, loss, lag = theta
    whole = expm(2.0 * np.array([[-loss, 0, gain], [1 / lag, -1 / lag, 0], [0, 0, 0]]))
    return whole[:2, :2], whole[:2, 2:]


def heater_run(seed, steps=300, noise=0.02, sensor=0.05, start=(3.0, 1.0), hold=15, delay=0):
    rng, (transition, push) = np.random.default_rng(seed), linear_heater(HEATER)
    inputs = np.repeat(rng.uniform(-50, 50, steps // hold + 1), hold)[:steps, None]
    states = [np.array(start)]
    for u in np.vstack([np.zeros((delay, 1)), inputs])[:steps]:
        states.append(transition @ states[-1] + push @ u + [noise * rng.normal(), 0])
    return Trajectory(rng.normal(np.array(states)[:, 1:], sensor), inputs)
