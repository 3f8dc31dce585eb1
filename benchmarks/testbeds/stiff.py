"""Rigs that defeat an explicit integrator, simulated by SciPy: one stiff, and one that sticks."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

from gym_taskexp import GreyBox, Parameter, Task, Trajectory
from gym_taskexp.checks import Array
from testbeds.physical import Vector, first_state

_HOLD = 5  # steps


class HardRig(NamedTuple):
    """Its first state is read. `follow(x, u, truth, time)` gives the state after that time."""

    rates: Callable[..., Any]
    follow: Callable[[Array, float, Array, float], Array]
    true_values: dict[str, float]
    sample_time: float
    amplitude: float
    sensor_std: float

    @property
    def truth(self) -> Array:
        return np.array(list(self.true_values.values()))

    def task(self) -> Task:
        """Each guess is half the truth."""
        guesses = {name: Parameter(v / 2, v / 30, v * 30) for name, v in self.true_values.items()}
        model = GreyBox(
            rates=self.rates,
            sample_time=self.sample_time,
            parameters=guesses,
            measure=first_state,
            start_std=0,
        )
        return Task(model=model, states=2, inputs=1, noise_var=0.0)

    def record(self, rng: np.random.Generator, steps: int) -> Trajectory:
        """The inputs are the same in each run, and only the sensor's noise differs."""
        inputs, outputs = _response(
            self.follow, tuple(self.truth), self.sample_time, self.amplitude, steps
        )
        return Trajectory(rng.normal(outputs, self.sensor_std)[:, None], inputs[:, None])


@functools.cache
def _response(
    follow: Callable[..., Array],
    truth: tuple[float, ...],
    time: float,
    amplitude: float,
    steps: int,
) -> tuple[Array, Array]:
    levels = np.random.default_rng(0).uniform(-amplitude, amplitude, steps)
    inputs = np.repeat(levels, _HOLD)[:steps]
    states = [np.zeros(2)]
    for push in inputs:
        states.append(follow(states[-1], push, truth, time))
    return inputs, np.array(states)[:, 0]


def fan_rates(x: Vector, u: Vector, p: Vector) -> Vector:
    speed, current = x
    inertia, load = p
    torque = 0.02 * current - load * speed * abs(speed)
    return torque / inertia, (u[0] - 10 * current - 0.02 * speed) / 2e-5


def follow_fan(state: Array, push: float, truth: Array, time: float) -> Array:
    def rates(_: float, x: Array) -> Vector:
        return fan_rates(x, [push], truth)

    return solve_ivp(rates, (0, time), state, method="Radau", rtol=1e-7, atol=1e-9).y[:, -1]


def spring_rates(x: Vector, u: Vector, p: Vector) -> Vector:
    gain, spring, friction = p
    return x[1], gain * u[0] - spring * x[0] - friction * np.sign(x[1])


def follow_spring(state: Array, push: float, truth: Array, time: float) -> Array:
    """From one stop of the mass to the next, each found as an event."""
    gain, spring, friction = truth
    force = gain * push - spring * state[0]
    if state[1] == 0 and abs(force) <= friction:
        return state
    direction = np.sign(state[1] or force)

    def rates(_: float, x: Array) -> Vector:
        return x[1], gain * push - spring * x[0] - friction * direction

    def stop(_: float, x: Array) -> float:
        return x[1] * direction

    vars(stop).update(terminal=True, direction=-1)
    path = solve_ivp(rates, (0, time), state, events=stop, rtol=1e-10, atol=1e-12)
    if not path.status:
        return path.y[:, -1]
    return follow_spring(np.array([path.y[0, -1], 0.0]), push, truth, time - path.t[-1])


HARD_RIGS = {
    "stiff fan": HardRig(fan_rates, follow_fan, {"inertia": 2e-5, "load": 4e-7}, 0.05, 6.0, 0.5),
    "sticking spring": HardRig(
        spring_rates, follow_spring, {"gain": 4.0, "spring": 9.0, "friction": 1.5}, 0.2, 1.0, 0.002
    ),
}
