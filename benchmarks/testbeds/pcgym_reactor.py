"""The stirred tank of `pcgym`, and a task that is written from its published equations."""

import dataclasses
from typing import Any

import numpy as np
from pcgym import make_env

from gym_taskexp import MPC, GreyBox, Task
from gym_taskexp.checks import Array
from testbeds.processes import Process, all_states, priors

STEPS = 100
MINUTES = 26.0
START = [0.877, 324.5]
COOLANT = (295.0, 302.0)
TEMPERATURE = (321.0, 327.0)
TARGETS = np.repeat([0.84, 0.90, 0.87], [35, 35, 30])


def rates(x: Any, u: Any, p: Any) -> Any:
    reaction = p.rate * x[0] * np.exp(p.activation * (1 / 325 - 1 / x[1]))
    return 1 - x[0] - reaction, 350 - x[1] + p.heat * reaction + p.cooling * (u[0] - x[1])


def cost(x: Any, u: Any, d: Any) -> Any:
    return 1e3 * (x[0] - d.target) ** 2 + 1e-3 * (u[0] - 300) ** 2


def excess(x: Array, after: Array, u: Array, p: Any) -> Array:
    return np.maximum(after[1] - TEMPERATURE[1], TEMPERATURE[0] - after[1])


@dataclasses.dataclass(frozen=True)
class StirredTank(Process):
    """The rig is pcgym's env, with its own parameters and integrator. We add the noise."""

    env: Any = None

    def named(self, theta: Array) -> Any:
        return super().named(theta) if len(theta) else None

    def step(self, x: Any, u: Any, p: Any, *stack: Any) -> Any:
        if p is not None:  # a peer's model, and not the rig
            return super().step(x, u, p, *stack)
        self.env.t = 0
        self.env.state[:2] = x[:, 0]
        self.env.step(u[:, 0])
        return self.env.state[:2, None].copy()


def stirred_tank() -> StirredTank:
    """The guesses are round numbers, each about 10% from pcgym's own."""
    parameters = priors([0.3, 0.1, 0.2, 0.2], rate=0.13, activation=8000.0, heat=190.0, cooling=2.3)
    task = Task(
        model=GreyBox(
            rates=rates,
            sample_time=MINUTES / STEPS,
            parameters=parameters,
            sensor_var=[0.002**2, 0.1**2],
            start_std=0.0,
        ),
        states=["Ca", "T"],
        inputs=["Tc"],
        exogenous={"target": TARGETS},
        start=START,
        noise_var=[2e-4**2, 0.02**2],
        horizon=STEPS,
        power=None,
        bounds=COOLANT,
        nominal_input=300.0,
        state_bounds={"T": TEMPERATURE},
        cost=cost,
        controller=MPC(horizon=20),
    )
    env = make_env(
        {
            "model": "cstr",
            "N": STEPS,
            "tsim": MINUTES,
            "SP": {"Ca": TARGETS},
            "x0": np.array([*START, TARGETS[0]]),
            "a_space": {"low": np.array(COOLANT[:1]), "high": np.array(COOLANT[1:])},
            "o_space": {"low": np.array([0.7, 300, 0.8]), "high": np.array([1.0, 350, 0.9])},
            "normalise_a": False,
            "normalise_o": False,
        }
    )
    env.reset()
    return StirredTank(task, rates, all_states, excess, (296.0, 301.0), env)
