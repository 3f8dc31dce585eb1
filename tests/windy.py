"""Two small rigs under signals that vary strongly, and their equations written out in NumPy."""

import functools

import numpy as np
from scipy.integrate import solve_ivp

from gym_taskexp import LQR, GreyBox, Task
from gym_taskexp.task import Model

HORIZON = 12
_STEPS = np.arange(HORIZON + 1)
USUAL = {
    "wind": 1.5 + np.cos(1.3 * _STEPS),
    "outside": 3 * np.sin(0.9 * _STEPS),
    "target": np.where(_STEPS < 5, 0.0, 2.0),
}
OTHER = {"wind": 1.5 - np.cos(0.7 * _STEPS), "outside": 2.0 * (-1.0) ** _STEPS}
MATRIX = np.array([[0.8, 0.5, 0.3]])
PARAMETERS = np.array([0.6, 0.4, 0.2])
SAMPLE_TIME = 0.5


def features(x, u, d):
    return x[0], u[0] * d.wind, d.outside


def rates(x, u, p, d):
    return (p.gain * u[0] - p.loss * d.wind * (x[0] - d.outside),)


def measure(x, u, p, d):
    return (x[0] + p.leak * d.outside,)


def cost(x, u, d):
    return (x[0] - d.target) ** 2 + 0.1 * u[0] ** 2


def _settings(is_other):
    return {
        "cost": cost,
        "states": ["room"],
        "inputs": ["heat"],
        "exogenous": USUAL | OTHER if is_other else USUAL,
        "horizon": HORIZON,
        "power": 2.0,
        "controller": LQR(),
    }


@functools.cache
def regression(is_other=False):
    return Task(features=features, noise_var=1e-4, **_settings(is_other))


@functools.cache
def physical(is_other=False):
    """Its sensor feels a signal too, and that signal is interpolated."""
    model = GreyBox(
        rates=rates,
        measure=measure,
        outputs=["sensed"],
        sample_time=SAMPLE_TIME,
        parameters={"gain": 0.8, "loss": 0.3, "leak": 0.1},
        sensor_var=1e-4,
        start_std=0.0,
    )
    return Task(model=model, noise_var=0.0, interpolate=["outside"], **_settings(is_other))


RIGS = {"regression": (regression, MATRIX), "physical": (physical, PARAMETERS)}


def true_model(task):
    truth = MATRIX if task.model is None else PARAMETERS
    return Model(truth, task.known_noise, task.dynamics.known_sensor_noise)


def reference(task, heat, signals, theta=None):
    """The states and the readings under the inputs `heat`, without noise."""
    a, b, c = np.ravel(true_model(task).parameters if theta is None else theta)
    wind, outside = signals["wind"], signals["outside"]
    states = [0.0]
    for h, u in enumerate(heat):
        if task.model is None:
            states.append(a * states[-1] + b * u * wind[h] + c * outside[h])
            continue

        def slope(t, x, h=h, u=u):
            now = outside[h] + (outside[h + 1] - outside[h]) * t / SAMPLE_TIME
            return a * u - b * wind[h] * (x - now)

        states.append(solve_ivp(slope, (0, SAMPLE_TIME), states[-1:], rtol=1e-9).y[0, -1])
    states = np.array(states)
    return states, states if task.model is None else states + c * outside[: len(states)]
