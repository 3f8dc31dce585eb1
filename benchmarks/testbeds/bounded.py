"""Built-in systems with bounds on their states, and truths that their tasks do not expect."""

import dataclasses
import functools
from typing import Any

import numpy as np
from common.trials import FIRST_SEED

from gym_taskexp import Prior, Task, TaskEnv, systems
from gym_taskexp.checks import Array
from gym_taskexp.systems.heaters import ROOM

HOTTEST = 45.0  # °C, for both of the heaters' sensors
FARTHEST = 20.0  # on each of the drone's axes


@functools.cache
def bounded_task(name: str) -> Task:
    """The task of the heaters, the drone or the tanks. The tanks have a bound of their own."""
    system = systems.load(name)
    if name == "heaters":
        bounds = {"T1": (None, HOTTEST), "T2": (None, HOTTEST)}
        return dataclasses.replace(system.task, power=None, state_bounds=bounds)
    if name == "drone":
        return dataclasses.replace(
            system.task,
            power=300.0,  # hovering alone takes 96
            state_bounds=dict.fromkeys("xyz", (-FARTHEST, FARTHEST)),
            prior=Prior(guess=system.true_parameters, std=np.tile([0.01] * 9 + [0.1], (6, 1))),
        )
    return system.task


def truth_from_prior(task: Task, trial: int) -> Array:
    """A draw of θ from the task's prior, within the parameters' bounds."""
    dynamics = task.dynamics
    rng = np.random.default_rng([FIRST_SEED, trial])
    while True:
        truth = rng.normal(task.belief.mean.ravel(), dynamics.spread)
        if ((dynamics.low <= truth) & (truth <= dynamics.high)).all():
            return truth.reshape(task.shape)


def lagging_heaters(lag: float) -> TaskEnv:
    """The heaters, whose power follows the input with a lag that `bounded_task` lacks."""
    return TaskEnv(_lagging_task(), [*systems.load("heaters").true_parameters, lag])


@functools.cache
def _lagging_task() -> Task:
    task = bounded_task("heaters")
    parameters = {**task.model.parameters, "power_lag": 1.0}
    return dataclasses.replace(
        task,
        model=dataclasses.replace(task.model, rates=_lagging_rates, parameters=parameters),
        states=[*task.states, "P1", "P2"],
        start=[ROOM] * 4 + [0, 0],
    )


def _lagging_rates(x: Array, u: Array, p: Any) -> tuple[float, ...]:
    heater1, heater2, sensor1, sensor2, power1, power2 = x
    flow = p.coupling * (heater1 - heater2)
    return (
        p.gain1 * power1 - p.loss * (heater1 - ROOM) - flow,
        p.gain2 * power2 - p.loss * (heater2 - ROOM) + flow,
        (heater1 - sensor1) / p.lag,
        (heater2 - sensor2) / p.lag,
        (u[0] - power1) / p.power_lag,
        (u[1] - power2) / p.power_lag,
    )
