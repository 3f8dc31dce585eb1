"""The series DC motor that `gym-electric-motor` simulates, with a model from its physics."""

from collections.abc import Callable
from typing import Any

import gym_electric_motor
import numpy as np

from gym_taskexp import GreyBox, Parameter, ParametricLaw, Task, Trajectory
from gym_taskexp.checks import Array

SAMPLE_TIME = 0.005
SENSOR_STD = 1.0  # A and rad/s. The simulator has no noise of its own.
GUESSES = {"resistance": 0.15, "inductance": 0.003, "mutual": 0.004, "inertia": 0.006, "drag": 0.02}


def rates(x: Array, u: Array, p: Any) -> tuple[float, float]:
    """The armature's current also makes the field, so torque goes as its square."""
    current, speed = x
    return (
        (u[0] - p.resistance * current - p.mutual * current * speed) / p.inductance,
        (p.mutual * current**2 - p.drag * speed) / p.inertia,
    )


def reference_speed(h: int) -> float:
    return 120.0 * min(h / 40, 1.0)


def cost(x: Array, u: Array, h: int) -> float:
    return (x[1] - reference_speed(h)) ** 2 + 0.01 * u[0] ** 2


def computed_torque(y: Array, gains: Array, p: Any, h: int) -> float:
    """A speed loop asks for a torque, and a current loop for the voltage that gives it."""
    current, speed = y
    acceleration = (reference_speed(h + 1) - reference_speed(h)) / SAMPLE_TIME
    acceleration += gains[0] * (reference_speed(h) - speed)
    torque = p.inertia * acceleration + p.drag * reference_speed(h)
    reference_current = np.sqrt(max(torque, 0.0) / p.mutual)
    feedforward = (p.resistance + p.mutual * speed) * reference_current
    return feedforward + gains[1] * (reference_current - current)


class DCMotor:
    """The motor on its default load, which is to follow a ramp in speed."""

    def __init__(self) -> None:
        self.env = gym_electric_motor.make("Cont-SC-SeriesDc-v0", tau=SAMPLE_TIME, visualization=())
        parameters = {
            name: Parameter(guess, guess / 5, guess * 5) for name, guess in GUESSES.items()
        }
        self.task = Task(
            model=GreyBox(
                rates=rates, sample_time=SAMPLE_TIME, parameters=parameters, start_std=0.0
            ),
            states=["current", "speed"],
            inputs=["volts"],
            cost=cost,
            horizon=60,
            power=150.0,
            bounds=(0, 30),
            controller=ParametricLaw(computed_torque, [0, 0], [200, 2], uses_model=True),
        )

    def run(self, controller: Callable[[Array, int], Array], seed: int) -> tuple[Trajectory, Array]:
        """The log, and the noiseless states."""
        motor = self.env.unwrapped
        # The simulator gives and takes each signal as a share of its limit.
        limits = dict(zip(motor.state_names, motor.limits, strict=True))
        measured = [motor.state_names.index(name) for name in ("i", "omega")]
        noise = np.random.default_rng(seed).normal(0, SENSOR_STD, (self.task.horizon + 1, 2))

        (signals, _), _ = self.env.reset(seed=0)
        states = [(signals * motor.limits)[measured]]
        inputs = []
        for h in range(self.task.horizon):
            inputs.append(controller(states[-1] + noise[h], h))
            (signals, _), _, has_tripped, *_ = self.env.step(inputs[-1] / limits["u"])
            assert not has_tripped, f"the current passed {limits['i']} A"
            states.append((signals * motor.limits)[measured])
        return Trajectory(states + noise, inputs), np.array(states)
