"""Four physical rigs, simulated without the library. Every guess is off at least twofold."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gym_taskexp import GreyBox, Parameter, ParametricLaw, Task, Trajectory
from gym_taskexp.checks import Array

ROOM = 22.2  # °C
PENDULUM_SAMPLE_TIME = 0.02

Vector = Sequence[float]


class PhysicalRig(NamedTuple):
    """A model with one sensor, its truth, and how its input is driven."""

    model: GreyBox
    start: tuple[float, ...]
    truth: tuple[float, ...]
    noise_std: tuple[float, ...]
    sensor_std: float
    drive: Callable[[Vector, float], float]  # the input, from the readings and a level in [−1, 1]
    hold: int  # steps between one random level and the next
    substeps: int = 4

    def task(self) -> Task:
        return fitting_task(self.model, self.start)

    def record(self, rng: np.random.Generator, steps: int) -> Trajectory:
        """One log."""
        levels = np.repeat(rng.uniform(-1, 1, steps // self.hold + 1), self.hold)
        draws = rng.standard_normal((steps + 1, len(self.start) + 1))
        x = np.array(self.start)
        readings = []
        inputs = []
        for level, (*process_noise, sensor_noise) in zip(levels, draws, strict=False):
            (output,) = self.model.measure(x, None, self.truth)
            readings.append(output + self.sensor_std * sensor_noise)
            inputs.append([self.drive(readings, level)])
            x = self._advance(x, inputs[-1]) + np.multiply(self.noise_std, process_noise)
        return Trajectory(np.array(readings)[:, None], np.array(inputs[:-1]))

    def _advance(self, x: Array, u: Vector) -> Array:
        """One sample, by the midpoint rule."""
        dt = self.model.sample_time / self.substeps
        for _ in range(self.substeps):
            midpoint = x + dt / 2 * np.array(self.model.rates(x, u, self.truth))
            x = x + dt * np.array(self.model.rates(midpoint, u, self.truth))
        return x


def fitting_task(model: GreyBox, start: Vector, **settings: Any) -> Task:
    """A task for fitting alone, so its cost and controller are the plainest there are."""
    return Task(
        model=model,
        states=len(start),
        inputs=1,
        start=start,
        cost=quadratic_cost,
        horizon=100,
        power=1.0,
        controller=ParametricLaw(proportional_law, [0], [1]),
        **settings,
    )


def quadratic_cost(x: Vector, u: Vector) -> float:
    return x[0] ** 2 + u[0] ** 2


def proportional_law(y: Vector, gains: Vector) -> float:
    return -gains[0] * y[0]


def first_state(x: Vector, u: Vector, p: Vector) -> Vector:
    return (x[0],)


def last_state(x: Vector, u: Vector, p: Vector) -> Vector:
    return (x[-1],)


def heater_rates(x: Vector, u: Vector, p: Vector) -> Vector:
    gain, loss, lag = p
    return gain * u[0] - loss * (x[0] - ROOM), (x[0] - x[1]) / lag


def slide_rates(x: Vector, u: Vector, p: Vector) -> Vector:
    gain, drag, friction = p
    return x[1], gain * u[0] - drag * x[1] - friction * math.tanh(x[1] / 0.001)


def tank_rates(x: Vector, u: Vector, p: Vector) -> Vector:
    pump, upper, lower = p
    upper_outflow = upper * math.sqrt(max(x[0], 0.0))
    lower_outflow = lower * math.sqrt(max(x[1], 0.0))
    return pump * u[0] - upper_outflow, upper_outflow - lower_outflow


def pendulum_rates(x: Vector, u: Vector, p: Vector) -> Vector:
    gravity, drag, gain = p
    return x[1], gravity * math.sin(x[0]) - drag * x[1] + gain * u[0]


def balancing_input(angles: Vector, level: float) -> float:
    """Proportional and derivative feedback, which holds the pendulum up."""
    change = angles[-1] - angles[-2] if len(angles) > 1 else 0.0
    return 2 * level - 14 * angles[-1] - 2.5 * change / PENDULUM_SAMPLE_TIME


def _model(
    rates: Callable[..., Vector],
    sample_time: float,
    measure: Callable[..., Vector],
    **guess_low_high: tuple[float, float, float],
) -> GreyBox:
    parameters = {name: Parameter(*entry) for name, entry in guess_low_high.items()}
    return GreyBox(rates=rates, sample_time=sample_time, measure=measure, parameters=parameters)


RIGS = {
    "heater": PhysicalRig(
        _model(
            heater_rates,
            2.0,
            last_state,
            gain=(0.02, 0, 1),
            loss=(0.02, 1e-4, 1),
            lag=(8.0, 1, 500),
        ),
        start=(ROOM, ROOM),
        truth=(0.005, 0.0065, 16.0),
        noise_std=(0.03, 0.0),
        sensor_std=0.1,
        drive=lambda readings, level: 50 + 50 * level,
        hold=25,
    ),
    "slide with Coulomb friction": PhysicalRig(
        _model(
            slide_rates,
            0.01,
            first_state,
            gain=(8.0, 0, 100),
            drag=(1.0, 0, 100),
            friction=(0.2, 0, 10),
        ),
        start=(0.0, 0.0),
        truth=(3.0, 2.0, 0.5),
        noise_std=(0.0, 0.002),
        sensor_std=1e-4,
        drive=lambda readings, level: level,
        hold=40,
        substeps=20,
    ),
    "two tanks, one hidden": PhysicalRig(
        _model(
            tank_rates, 4.0, last_state, pump=(0.1, 0, 1), upper=(0.025, 0, 1), lower=(0.1, 0, 1)
        ),
        start=(4.0, 4.0),
        truth=(0.04, 0.06, 0.05),
        noise_std=(0.01, 0.01),
        sensor_std=0.03,
        drive=lambda readings, level: 3 + 2.5 * level,
        hold=20,
    ),
    "unstable, under feedback": PhysicalRig(
        _model(
            pendulum_rates,
            PENDULUM_SAMPLE_TIME,
            first_state,
            gravity=(4.0, 0, 100),
            drag=(2.0, 0, 50),
            gain=(5.0, 0, 50),
        ),
        start=(0.0, 0.0),
        truth=(10.0, 0.8, 2.0),
        noise_std=(0.0, 0.01),
        sensor_std=0.002,
        drive=balancing_input,
        hold=15,
    ),
}
