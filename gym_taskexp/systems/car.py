"""A planar car that steers by turning its body, with more features than it needs."""

from __future__ import annotations

import math

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.parametric.parametric_law import ParametricLaw
from gym_taskexp.systems.base import NOISE_VAR, POWER, PaperSettings, System, View
from gym_taskexp.task import Task

STATES = ("x", "y", "vx", "vy", "heading", "turn_rate")
INPUTS = ("gas", "steer")
V1 = (-0.961837, -0.610856, -0.852378, 0.520136, -0.011232, 1.403844, 0.035755, 0.418917)
V2 = (1.140668, -1.017577, 0.165887, 0.869007, -0.019742, 0.335988, -0.53201, -0.687332)
NORM = float(np.linalg.norm(0.1 * np.eye(8) + np.outer(V1, V1) + np.outer(V2, V2), ord=2))


def features(x: Array, u: Array) -> tuple[float, ...]:
    cos, sin = math.cos(x[4]), math.sin(x[4])
    return (
        x[0], x[1], x[2], x[3], x[4], x[5], u[0], u[1],
        cos, sin, u[0] * cos, u[0] * sin, u[1] * cos, u[1] * sin,
    )  # fmt: skip


def cost(x: Array, u: Array) -> float:
    """zᵀ Q z for z = [x, u] and Q = (0.1 I + v₁v₁ᵀ + v₂v₂ᵀ) / ‖·‖."""
    size = first = second = 0.0
    for i in range(8):
        z = x[i] if i < 6 else u[i - 6]
        size += z * z
        first += V1[i] * z
        second += V2[i] * z
    return (0.1 * size + first * first + second * second) / NORM


def law(x: Array, gains: Array) -> tuple[float, float]:
    """Push along the heading toward a PD goal, and turn to line up with it, forward or back."""
    goal_x = -gains[0] * x[0] - gains[1] * x[2]
    goal_y = -gains[0] * x[1] - gains[1] * x[3]
    # Straight across, the target is atan's limit; with no goal at all, it is zero.
    target = math.atan(goal_y / goal_x) if goal_x != 0 else np.sign(goal_y) * math.pi / 2
    gas = goal_x * math.cos(x[4]) + goal_y * math.sin(x[4])
    return gas, -gains[2] * (x[4] - target) - gains[3] * x[5]


def system() -> System:
    """A car that must drive to the origin.

    Dynamics: position' = position + 0.1 velocity + w; velocity' = velocity + 0.1 gas (cos, sin)
        of the heading + w; heading' = heading + 0.1 turn rate + w; turn rate' = turn rate +
        0.1 steer + w.
    Action: gas and steer. Observation: the six states, then the shares of steps and of energy left.
    Reward: −[x, u]ᵀ Q [x, u]. Start: at rest, 100 from the origin. End: after 50 steps.
    Sources: the paper gives neither v₁ and v₂, the start, nor the range of the gains.
    """
    turned = ("cos", "sin", "gas*cos", "gas*sin", "steer*cos", "steer*sin")
    task = Task(
        features=features,
        cost=cost,
        states=STATES,
        inputs=INPUTS,
        feature_names=(*STATES, *INPUTS, *turned),
        horizon=50,
        power=POWER,
        noise_var=NOISE_VAR,
        start=(100 / math.sqrt(2), 100 / math.sqrt(2), 0.0, 0.0, 0.0, 0.0),
        controller=ParametricLaw(law, low=(0, 0, 0, -2), high=(5, 10, 30, 10)),
    )
    matrix = np.eye(6, 14)
    matrix[[0, 1, 2, 3, 4, 5], [2, 3, 10, 11, 5, 7]] = 0.1
    return System(
        task,
        true_parameters=matrix,
        episodes=600,
        paper=PaperSettings(100, 100, 10, hessian="outer", epoch_opening="gaussian"),
        view=View(across=0, up=1, goal=(0.0, 0.0), heading=4, span=10.0),
    )
