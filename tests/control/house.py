"""A house with weather, a fan, a set point and a price, and its equations as plain matrices."""

import functools

import numpy as np
from scipy.linalg import expm

from gym_taskexp import LQR, GreyBox, Parameter, Task
from gym_taskexp.task import Model

HORIZON = 16
STEPS = np.arange(HORIZON)
USUAL = {
    "outside": 5 + 6 * np.sin(STEPS / 2),
    "fan": 0.5 + 0.5 * np.cos(STEPS),
    "target": np.where(STEPS < 7, 17.0, 21.0),
    "price": 1 + 0.8 * np.sin(STEPS),
}
START = np.array([15.0, 16.0])
HOUSE = Model(np.array([0.1, 0.6]), np.array([0.02, 0.01]), np.array([0.04]))
MATRIX = Model(np.array([[0.8, 0.1, 0.5, 0.1], [0.3, 0.7, 0, 0]]), np.array([0.02, 0.01]))


def rates(x, u, p, d):
    air = p.gain * u[0] + p.loss * (1 + d.fan) * (d.outside - x[0]) + 0.2 * (x[1] - x[0])
    return air, 0.4 * (x[0] - x[1])


def measure(x, u, p, d):
    return ((1 - 0.2 * d.fan) * x[1] + 0.1 * d.outside,)


def features(x, u, d):
    return x[0], x[1], u[0], d.fan * (d.outside - x[0])


def cost(x, u, d):
    return (x[1] - d.target) ** 2 + 0.1 * d.price * u[0] ** 2


@functools.cache
def house(kind, **options):
    """The task and its true model. The "physical" one interpolates the weather."""
    settings = {"states": ["air", "wall"], "inputs": ["heat"], "exogenous": USUAL, "cost": cost}
    settings |= {"horizon": HORIZON, "power": 100.0, "start": START, "controller": LQR(**options)}
    if kind == "features":
        return Task(features=features, **settings), MATRIX
    parameters = {"loss": Parameter(0.2, 0.01, 1), "gain": Parameter(0.5, 0.1, 2)}
    model = GreyBox(rates=rates, measure=measure, sample_time=1.0, parameters=parameters)
    return Task(model=model, interpolate=["outside"], **settings), HOUSE


def value(signals, name, step):
    values = np.atleast_1d(signals[name])
    return values[min(step, len(values) - 1)]


def matrices(kind, signals, step):
    """A, B and c of x' = A x + B u + c."""
    fan = value(signals, "fan", step)
    outside = value(signals, "outside", step)
    if kind == "features":
        vented = MATRIX.parameters[:, 3] * fan
        a = MATRIX.parameters[:, :2] - np.outer(vented, [1, 0])
        return a, MATRIX.parameters[:, 2], vented * outside
    loss, gain = HOUSE.parameters * [1 + fan, 1]
    generator = np.zeros((5, 5))  # of the air, the wall, the heat, the weather and its slope
    generator[:2] = [-loss - 0.2, 0.2, gain, loss, 0], [0.4, -0.4, 0, 0, 0]
    generator[3, 4] = 1.0
    exact = expm(generator)[:2]
    slope = value(signals, "outside", step + 1) - outside
    return exact[:, :2], exact[:, 2], exact[:, 3:] @ [outside, slope]


def stepped(kind, x, u, signals, step=0):
    a, b, c = matrices(kind, signals, step)
    return a @ x + b * u + c


def reading(kind, x, signals):
    if kind == "features":
        return x.copy()
    return (1 - 0.2 * value(signals, "fan", 0)) * x[1:] + 0.1 * value(signals, "outside", 0)


def best_inputs(kind, x, signals, count):
    """The optimal inputs of `count` steps from x, by dense least squares."""
    by_inputs = np.zeros((2, count))
    rows = []
    wanted = []
    for step in range(count):
        rows += [by_inputs[1], np.sqrt(0.1 * value(signals, "price", step)) * np.eye(count)[step]]
        wanted += [value(signals, "target", step) - x[1], 0.0]
        a, b, c = matrices(kind, signals, step)
        x = a @ x + c
        by_inputs = a @ by_inputs
        by_inputs[:, step] = b
    return np.linalg.lstsq(np.array(rows), np.array(wanted), rcond=None)[0]
