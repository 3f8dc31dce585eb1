"""Processes with limits. Each has a task, and a simulator that shares no code with the library.

The equations take any numbers that NumPy's functions do, so that the peers can use them too.
"""

import dataclasses
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gym_taskexp import MPC, GreyBox, Parameter, Task, Trajectory
from gym_taskexp.checks import Array

SUBSTEPS = 10


class Episodes(NamedTuple):
    """Of n rigs. The arrays are steps × signals × n, and all but the inputs have a last row."""

    states: Array
    readings: Array
    inputs: Array
    costs: Array  # n
    excesses: Array  # n: the furthest that each went beyond a limit

    def log(self, task: Task) -> Trajectory:
        """The first rig's."""
        signals = task.course.by_name(0, len(self.readings))
        return Trajectory(self.readings[:, :, 0], self.inputs[:, :, 0], exogenous=signals)


@dataclasses.dataclass(frozen=True)
class Process:
    """`excess(x, next x, u, p)` is above 0 where a step breaks a limit."""

    task: Task
    rates: Callable[..., Any]
    measure: Callable[..., Any]
    excess: Callable[..., Any]
    trial_inputs: tuple[Any, Any]  # the low and the high of those that are logged

    def draw_truth(self, rng: np.random.Generator) -> Array:
        """From the task's prior, within two of its standard deviations."""
        errors = rng.standard_normal((20, self.task.dynamics.size))
        inside = errors[(np.abs(errors) < 2).all(axis=1)][0]
        return self.task.belief.mean + inside * self.task.dynamics.spread

    def named(self, theta: Array) -> Any:
        names = self.task.dynamics.parameter_names
        return types.SimpleNamespace(**dict(zip(names, theta, strict=True)))

    def step(self, x: Any, u: Any, p: Any, stack: Callable[..., Any] = np.array) -> Any:
        """By classical Runge-Kutta substeps."""
        h = self.task.dynamics.sample_time / SUBSTEPS
        for _ in range(SUBSTEPS):
            k1 = stack(self.rates(x, u, p))
            k2 = stack(self.rates(x + h / 2 * k1, u, p))
            k3 = stack(self.rates(x + h / 2 * k2, u, p))
            k4 = stack(self.rates(x + h * k3, u, p))
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        return x

    def run(
        self,
        policy: Callable[[Array, int], Any],
        truth: Array,
        rng: np.random.Generator,
        count: int = 1,
    ) -> Episodes:
        """An episode of `count` rigs. `policy(readings, h)` takes and gives one row a rig."""
        task = self.task
        p = self.named(truth)
        sensor_std = np.sqrt(task.dynamics.known_sensor_noise)[:, None]
        x = np.repeat(np.array(task.start, dtype=float)[:, None], count, axis=1)
        u = np.repeat(task.limits.rest[:, None], count, axis=1)
        states, readings, inputs = [], [], []
        costs = np.zeros(count)
        excesses = np.full(count, -np.inf)
        for h in range(task.horizon + 1):
            states.append(x)
            readings.append(rng.normal(self.measure(x, u, p), sensor_std))
            if h == task.horizon:
                break
            u = task.limits.clip(np.reshape(policy(readings[-1].T, h), (count, -1))).T
            inputs.append(u)
            signals = dict(zip(task.exogenous_names, task.course.at(h), strict=True))
            costs += task.cost(x, u, **({"d": types.SimpleNamespace(**signals)} if signals else {}))
            x = rng.normal(self.step(x, u, p), np.sqrt(task.known_noise)[:, None])
            excesses = np.maximum(excesses, self.excess(states[-1], x, u, p))
        return Episodes(np.array(states), np.array(readings), np.array(inputs), costs, excesses)

    def logs(self, truth: Array, rng: np.random.Generator, count: int = 3) -> list[Trajectory]:
        """Runs under random binary inputs, each level of which lasts a tenth of an episode."""
        task = self.task
        hold = task.horizon // 10
        runs = []
        for _ in range(count):
            is_high = rng.random((task.horizon // hold + 1, task.input_dim)) < 0.5
            levels = np.where(is_high, self.trial_inputs[1], self.trial_inputs[0])
            runs.append(
                self.run(lambda _, h, levels=levels: levels[h // hold], truth, rng).log(task)
            )
        return runs

    def changed(self, **arguments: Any) -> "Process":
        return dataclasses.replace(self, task=dataclasses.replace(self.task, **arguments))


def priors(shares: Any, **guesses: float) -> dict[str, Parameter]:
    """Positive parameters, whose standard deviations are these shares of their guesses."""
    pairs = zip(guesses.items(), np.broadcast_to(shares, len(guesses)), strict=True)
    return {name: Parameter(g, g / 10, g * 10, std=share * g) for (name, g), share in pairs}


def all_states(x: Any, u: Any, p: Any) -> Any:
    return x


# A lithium cell on fast charge. Its voltage feels the current at once, and its core is hidden.

CHARGES = np.array([0.0, 0.05, 0.1, 0.3, 0.6, 0.8, 1.0])
OPEN_CIRCUIT = np.array([3.0, 3.35, 3.45, 3.6, 3.8, 3.97, 4.2])


def cell_rates(x: Any, u: Any, p: Any) -> Any:
    to_surface = (x[2] - x[3]) / p.r_core
    return (
        u[0] / (3600 * p.capacity),
        (p.r1 * u[0] - x[1]) / p.tau,
        (u[0] * (p.r0 * u[0] + x[1]) - to_surface) / p.c_core,
        (to_surface - (x[3] - 25) / p.r_air) / 4.5,
    )


def cell_sensors(x: Any, u: Any, p: Any) -> Any:
    return np.interp(x[0], CHARGES, OPEN_CIRCUIT) + x[1] + p.r0 * u[0], x[3]


def cell_excess(x: Array, after: Array, u: Array, p: Any) -> Array:
    volts = np.array([cell_sensors(state, u, p)[0] for state in (x, after)])
    sides = [*(volts - 4.2), *(3.0 - volts), after[0] - 0.95, 0.02 - after[0], after[2] - 40]
    return np.max(sides, axis=0)


def cell() -> Process:
    parameters = priors(
        [0.3, 0.3, 0.3, 0.05, 0.3, 0.3, 0.3],
        r0=0.010, r1=0.016, tau=35.0, capacity=2.3, c_core=62.7, r_core=1.94, r_air=3.19,
    )  # fmt: skip
    task = Task(
        model=GreyBox(
            rates=cell_rates,
            sample_time=4.0,
            parameters=parameters,
            measure=cell_sensors,
            outputs=["volts", "skin"],
            sensor_var=[0.002**2, 0.1**2],
            start_std=0.0,
        ),
        states=["charge", "polarisation", "core", "surface"],
        inputs=["current"],
        start=[0.1, 0.0, 25.0, 25.0],
        noise_var=0.0,
        horizon=150,
        power=None,
        bounds=(-20, 20),
        state_bounds={"charge": (0.02, 0.95), "core": (None, 40)},
        output_bounds={"volts": (3.0, 4.2)},
        cost=lambda x, u: 100 * (x[0] - 0.8) ** 2 + 1e-4 * u[0] ** 2,
        controller=MPC(),
    )
    return Process(task, cell_rates, cell_sensors, cell_excess, (0.0, 14.0))


# An exothermic reactor that is to be held at an unstable point. Only its temperature is measured.

REACTOR_CEILING = 355.0


def reactor_rates(x: Any, u: Any, p: Any) -> Any:
    reaction = p.rate * x[0] * np.exp(p.activation * (1 / 350 - 1 / x[1]))
    return 1 - x[0] - reaction, 350 - x[1] + p.heat * reaction + p.cooling * (u[0] - x[1])


def reactor_sensor(x: Any, u: Any, p: Any) -> Any:
    return (x[1],)


def reactor_cost(x: Any, u: Any, d: Any) -> Any:
    return (x[1] - d.target) ** 2 + 0.01 * (u[0] - 300) ** 2


def reactor() -> Process:
    parameters = priors(
        [0.1, 0.03, 0.05, 0.1], rate=1.0, activation=8750.0, heat=209.2, cooling=2.092
    )
    task = Task(
        model=GreyBox(
            rates=reactor_rates,
            sample_time=0.05,
            parameters=parameters,
            measure=reactor_sensor,
            outputs=["T"],
            sensor_var=0.2**2,
            start_std=0.0,
        ),
        states=["reactant", "temperature"],
        inputs=["coolant"],
        exogenous={"target": 350.0},
        start=[0.877, 324.5],
        noise_var=[3e-4**2, 0.03**2],
        horizon=80,
        power=None,
        bounds=(250, 350),
        nominal_input=300.0,
        state_bounds={"temperature": (None, REACTOR_CEILING)},
        cost=reactor_cost,
        controller=MPC(horizon=20),
    )

    def excess(x: Array, after: Array, u: Array, p: Any) -> Array:
        return after[1] - REACTOR_CEILING

    return Process(task, reactor_rates, reactor_sensor, excess, (275.0, 300.0))


# The van de Vusse reactor, A → B → C and 2 A → D, with Klatt and Engell's constants, in hours.

VUSSE_CEILING = 135.0


def vusse_rates(x: Any, u: Any, p: Any) -> Any:
    kelvin = x[2] + 273.15
    arrhenius = 1.287e12 * np.exp(-9758.3 / kelvin)
    to_b = p.first * arrhenius * x[0]
    to_c = p.second * arrhenius * x[1]
    to_d = p.side * 9.043e9 * np.exp(-8560.0 / kelvin) * x[0] ** 2
    from_jacket = p.transfer * 4032.0 * 0.215 * (x[3] - x[2])
    heating = (from_jacket / 10.01 - 4.2 * to_b + 11.0 * to_c + 41.85 * to_d) / (0.9342 * 3.01)
    return (
        u[0] * (5.1 - x[0]) - to_b - to_d,
        -u[0] * x[1] + to_b - to_c,
        u[0] * (130.0 - x[2]) + heating,
        (u[1] - from_jacket) / (5.0 * 2.0),
    )


def vusse_cost(x: Any, u: Any, d: Any) -> Any:
    return 100 * (x[1] - d.target) ** 2 + 1e-4 * (u[0] - 20) ** 2 + 1e-8 * (u[1] + 1000) ** 2


def van_de_vusse() -> Process:
    parameters = priors(0.1, first=1.0, second=1.0, side=1.0, transfer=1.0)
    task = Task(
        model=GreyBox(
            rates=vusse_rates,
            sample_time=0.005,
            parameters=parameters,
            sensor_var=0.0,
            start_std=0.0,
        ),
        states=["a", "b", "reactor", "jacket"],
        inputs=["flow", "heat"],
        exogenous={"target": np.where(np.arange(100) < 30, 0.8, 1.15)},
        start=[0.8, 0.5, 134.14, 130.0],
        noise_var=[0.003**2, 0.002**2, 0.02**2, 0.02**2],
        horizon=100,
        power=None,
        bounds=([5, -8500], [100, 0]),
        nominal_input=[20.0, -1000.0],
        state_bounds={"reactor": (None, VUSSE_CEILING)},
        cost=vusse_cost,
        controller=MPC(horizon=20),
    )

    def excess(x: Array, after: Array, u: Array, p: Any) -> Array:
        return after[2] - VUSSE_CEILING

    return Process(task, vusse_rates, all_states, excess, ([10.0, -6000.0], [50.0, -1000.0]))
