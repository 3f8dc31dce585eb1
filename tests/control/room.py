"""A room under a strong wind of signals, with the same system written out in plain NumPy."""

import numpy as np

from gym_taskexp import GreyBox, Parameter, Task

HORIZON = 12
OUTSIDE = 5 + 10 * np.sin(1.3 * np.arange(HORIZON))
TARGET = np.where(np.arange(HORIZON) % 4 < 2, 17.0, 22.0)
TRUTH = {"gain": 0.5, "loss": 0.2}
START = 15.0
NOISE_VAR = 0.01


def step(x, u, p, d):
    return (x[0] + p.gain * u[0] - p.loss * (x[0] - d.outside),)


def measure(x, u, p, d):
    return (x[0] + 0.1 * d.outside,)


def cost(x, u, d):
    return (x[0] - d.target) ** 2 + 0.5 * u[0] ** 2


def tracking_law(y, gains, memory, h, d):
    error = d.target - y[0]
    return gains[0] * error + gains[1] * (memory[0] - d.outside) + 0.01 * h, d.target


def room_task(controller, **changes):
    model = GreyBox(
        step=step,
        measure=measure,
        outputs=["reading"],
        sample_time=1.0,
        parameters={"gain": Parameter(0.4, 0.1, 2), "loss": Parameter(0.1, 0.01, 1)},
        sensor_var=0.0,
    )
    settings = {
        "model": model,
        "states": ["room"],
        "inputs": ["heat"],
        "exogenous": {"outside": OUTSIDE, "target": TARGET},
        "cost": cost,
        "horizon": HORIZON,
        "start": START,
        "noise_var": NOISE_VAR,
        "controller": controller,
    }
    return Task(**settings | changes)


def plain_episodes(policy, noise):
    """The costs and states under `policy(y, h)`, for noise of shape (steps, episodes)."""
    states = [np.full(noise.shape[1], START)]
    costs = 0.0
    for h in range(HORIZON):
        x = states[-1]
        u = policy(x + 0.1 * OUTSIDE[h], h)
        costs += (x - TARGET[h]) ** 2 + 0.5 * u**2
        states.append(x + TRUTH["gain"] * u - TRUTH["loss"] * (x - OUTSIDE[h]) + noise[h])
    return costs, np.array(states)


def plain_law(gains):
    """`tracking_law` as such a policy."""

    def policy(y, h):
        last_target = TARGET[h - 1] if h else 0.0
        return gains[0] * (TARGET[h] - y) + gains[1] * (last_target - OUTSIDE[h]) + 0.01 * h

    return policy
