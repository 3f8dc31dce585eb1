"""Two simulators that others wrote, each with a model from its physics and guesses well off.

A rig's `run(controller, seed)` returns the log, and the noiseless states that only scoring sees.
"""

import contextlib
import dataclasses
import io
import random
from pathlib import Path

import gym_electric_motor
import numpy as np
from tclab import TCLabModel

from agents.lookup.references import load_module
from gym_taskexp import GreyBox, Parameter, ParametricLaw, Task, Trajectory

EXAMPLES = Path(__file__).parents[1] / "examples"
SENSOR_STEP = 0.3223  # °C, as the board's readings show


class Board:
    """The example's task, with a budget in place of its limits, so that energies are equal.

    With `is_white`, the sensors' rounding gives way to independent errors of its mean and size.
    """

    def __init__(self, is_white=False):
        self.is_white = is_white
        self.example = load_module(str(EXAMPLES / "heater_board.py"))
        self.task = dataclasses.replace(self.example.task, power=2500.0, state_bounds=None)

    def run(self, controller, seed):
        exact, is_white = [], self.is_white

        class WatchedLab(TCLabModel):
            def measurement(self, temperature):  # before the sensor's noise and rounding
                exact.append(temperature)
                return super().measurement(temperature)

            def quantize(self, temperature):
                if is_white:
                    return temperature - SENSOR_STEP * random.random()
                return super().quantize(temperature)

        random.seed(seed)
        with contextlib.redirect_stdout(io.StringIO()):
            log = self.example.run(controller, WatchedLab)
        rises = np.reshape(exact, (-1, 2)) - exact[:2]
        return log, np.c_[np.full_like(rises, np.nan), rises]


PERIOD = 0.005
SENSOR_STD = 1.0  # A and rad/s. The simulator has no noise of its own.


def motor_rates(x, u, p):
    """The armature's current also makes the field, so torque goes as its square."""
    current, speed = x
    return (
        (u[0] - p.resistance * current - p.mutual * current * speed) / p.inductance,
        (p.mutual * current**2 - p.drag * speed) / p.inertia,
    )


def wanted_speed(h):
    return 120.0 * min(h / 40, 1.0)


def motor_cost(x, u, h):
    return (x[1] - wanted_speed(h)) ** 2 + 0.01 * u[0] ** 2


def computed_torque(y, gains, p, h):
    """A speed loop asks for a torque, and a current loop for the voltage that gives it."""
    current, speed = y
    acceleration = (wanted_speed(h + 1) - wanted_speed(h)) / PERIOD
    acceleration += gains[0] * (wanted_speed(h) - speed)
    torque = p.inertia * acceleration + p.drag * wanted_speed(h)
    wanted = np.sqrt(max(torque, 0.0) / p.mutual)
    return (p.resistance + p.mutual * speed) * wanted + gains[1] * (wanted - current)


class Motor:
    """A series DC motor on its default load."""

    def __init__(self):
        self.env = gym_electric_motor.make("Cont-SC-SeriesDc-v0", tau=PERIOD, visualization=())
        guesses = {
            "resistance": 0.15,
            "inductance": 0.003,
            "mutual": 0.004,
            "inertia": 0.006,
            "drag": 0.02,
        }
        self.task = Task(
            model=GreyBox(
                rates=motor_rates,
                sample_time=PERIOD,
                parameters={name: Parameter(g, g / 5, g * 5) for name, g in guesses.items()},
                start_std=0.0,
            ),
            states=["current", "speed"],
            inputs=["volts"],
            cost=motor_cost,
            horizon=60,
            power=150.0,
            bounds=(0, 30),
            controller=ParametricLaw(computed_torque, [0, 0], [200, 2], uses_model=True),
        )

    def run(self, controller, seed):
        motor, rng = self.env.unwrapped, np.random.default_rng(seed)
        limits = dict(zip(motor.state_names, motor.limits, strict=True))
        measured = [motor.state_names.index(name) for name in ("i", "omega")]
        noise = rng.normal(0, SENSOR_STD, (self.task.horizon + 1, 2))
        (state, _), _ = self.env.reset(seed=0)
        states, inputs = [(state * motor.limits)[measured]], []
        for h in range(self.task.horizon):
            inputs.append(controller(states[-1] + noise[h], h))
            (state, _), _, has_tripped, *_ = self.env.step(inputs[-1] / limits["u"])
            assert not has_tripped, f"the current passed {limits['i']} A"
            states.append((state * motor.limits)[measured])
        return Trajectory(states + noise, inputs), np.array(states)
