"""Rigs with known parameters, simulated without the library. Every guess is off by 2 × or more."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gym_taskexp import GreyBox, Parameter, ParametricLaw, Task, Trajectory


class Rig(NamedTuple):
    model: GreyBox
    states: int
    start: tuple[float, ...]
    truth: tuple[float, ...]
    noise_std: tuple[float, ...]
    sensor_std: float
    drive: Callable  # (reading, level) -> input, with a level that is held for `hold` steps
    hold: int
    substeps: int = 4


def fitting_task(model, states, start=0.0, inputs=1, **settings):
    """A task for fitting alone, so its cost and controller are the plainest there are."""
    return Task(
        model=model,
        states=states,
        inputs=inputs,
        start=start,
        cost=squared,
        horizon=100,
        power=1.0,
        controller=ParametricLaw(proportional, [0], [1]),
        **settings,
    )


def squared(x, u):
    return x[0] ** 2 + u[0] ** 2


def proportional(y, gains):
    return -gains[0] * y[0]


def record(rig, rng, steps):
    """One log, by the midpoint rule in many substeps."""
    model, h = rig.model, rig.model.sample_time / rig.substeps
    levels = np.repeat(rng.uniform(-1, 1, steps // rig.hold + 1), rig.hold)
    x, readings, inputs = list(rig.start), [], []
    for level, noise in zip(
        levels[: steps + 1], rng.standard_normal((steps + 1, len(x) + 1)).tolist(), strict=True
    ):
        readings.append(model.measure(x, None, rig.truth)[0] + rig.sensor_std * noise[-1])
        inputs.append([rig.drive(readings, float(level))])
        for _ in range(rig.substeps):
            rates = model.rates(x, inputs[-1], rig.truth)
            rates = model.rates(
                [v + h / 2 * r for v, r in zip(x, rates, strict=True)], inputs[-1], rig.truth
            )
            x = [v + h * r for v, r in zip(x, rates, strict=True)]
        x = [v + std * w for v, std, w in zip(x, rig.noise_std, noise, strict=False)]
    return Trajectory(np.array(readings)[:, None], np.array(inputs[:-1]))


def first(x, u, p):
    return (x[0],)


def last(x, u, p):
    return (x[-1],)


def heater(x, u, p):
    gain, loss, lag = p
    return gain * u[0] - loss * (x[0] - 22.2), (x[0] - x[1]) / lag


def slide(x, u, p):
    gain, drag, friction = p
    return x[1], gain * u[0] - drag * x[1] - friction * math.tanh(x[1] / 0.001)


def tanks(x, u, p):
    pump, upper, lower = p
    first, second = math.sqrt(max(x[0], 0.0)), math.sqrt(max(x[1], 0.0))
    return pump * u[0] - upper * first, upper * first - lower * second


def balance(x, u, p):
    gravity, drag, gain = p
    return x[1], gravity * math.sin(x[0]) - drag * x[1] + gain * u[0]


def steady(readings, level):
    return (
        2 * level
        - 14 * readings[-1]
        - 2.5 * (readings[-1] - readings[max(-2, -len(readings))]) / 0.02
    )


def _model(rates, sample_time, measure, **guesses):
    parameters = {name: Parameter(*entry) for name, entry in guesses.items()}
    return GreyBox(rates=rates, sample_time=sample_time, measure=measure, parameters=parameters)


RIGS = {
    "heater": Rig(
        _model(heater, 2.0, last, gain=(0.02, 0, 1), loss=(0.02, 1e-4, 1), lag=(8.0, 1, 500)),
        2, (22.2, 22.2), (0.005, 0.0065, 16.0), (0.03, 0.0), 0.1, lambda y, v: 50 + 50 * v, 25,
    ),
    "slide with Coulomb friction": Rig(
        _model(slide, 0.01, first, gain=(8.0, 0, 100), drag=(1.0, 0, 100), friction=(0.2, 0, 10)),
        2, (0.0, 0.0), (3.0, 2.0, 0.5), (0.0, 0.002), 1e-4, lambda y, level: level, 40, 20,
    ),
    "two tanks, one hidden": Rig(
        _model(tanks, 4.0, last, pump=(0.1, 0, 1), upper=(0.025, 0, 1), lower=(0.1, 0, 1)),
        2, (4.0, 4.0), (0.04, 0.06, 0.05), (0.01, 0.01), 0.03, lambda y, level: 3 + 2.5 * level, 20,
    ),
    "unstable, under feedback": Rig(
        _model(balance, 0.02, first, gravity=(4.0, 0, 100), drag=(2.0, 0, 50), gain=(5.0, 0, 50)),
        2, (0.0, 0.0), (10.0, 0.8, 2.0), (0.0, 0.01), 0.002, steady, 15,
    ),
}  # fmt: skip
