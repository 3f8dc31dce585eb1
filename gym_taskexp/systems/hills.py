"""A point in a plane with four hills, of which only the one beside the goal matters."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.parametric.closed_form import ClosedForm
from gym_taskexp.models.greybox import GreyBox, Parameter
from gym_taskexp.systems.base import Scene, Shape, System, View
from gym_taskexp.task import Task

GOAL = (-5.5, 0.0)
HEIGHT = 5.0
INPUT_WEIGHT = 0.01
# The steady LQR gain for x' = x + u.
GAIN = 2 / (1 + math.sqrt(1 + 4 * INPUT_WEIGHT))
GUESSES = {"west": (-3.5, 1.5), "east": (6.5, 1.5), "south": (1.5, -6.5), "north": (-1.5, 3.5)}


def push(x: Array, centres: Any) -> tuple[float, float]:
    """Away from each centre, and nowhere on a centre itself."""
    along = up = 0.0
    for i in range(0, len(centres), 2):
        dx, dy = x[0] - centres[i], x[1] - centres[i + 1]
        squared = dx * dx + dy * dy
        if squared > 0.0:
            size = HEIGHT * math.exp(-squared) / math.sqrt(squared)
            along += size * dx
            up += size * dy
    return along, up


def step(x: Array, u: Array, p: Any) -> tuple[float, float]:
    along, up = push(x, p)
    return x[0] + u[0] + along, x[1] + u[1] + up


def cost(x: Array, u: Array) -> float:
    return (x[0] - GOAL[0]) ** 2 + (x[1] - GOAL[1]) ** 2 + INPUT_WEIGHT * (u[0] ** 2 + u[1] ** 2)


def law(x: Array, centres: Array) -> tuple[float, float]:
    along, up = push(x, centres)
    return GAIN * (GOAL[0] - x[0]) - along, GAIN * (GOAL[1] - x[1]) - up


def rule(parameters: Array) -> Array:
    return parameters.copy()


def scene(states: Array, parameters: Array) -> Scene:
    centres = parameters.reshape(-1, 1, 2)
    return Scene(states, [Shape(c, radius, "ground") for c in centres for radius in (1.5, 0.75)])


def system() -> System:
    """A point that must stay on the side of a hill.

    Dynamics: x' = x + u + 5 Σ exp(−‖x − cᵢ‖²) (x − cᵢ) / ‖x − cᵢ‖ + w, with w ~ N(0, I). The
        centres cᵢ are unknown.
    Action: u. Observation: x, then the shares of steps and of energy left.
    Reward: −‖x − g‖² − 0.01 ‖u‖², with g = (−5.5, 0). Start: 0. End: after 10 steps.
    Sources: Lee, Ziemann, Pappas and Matni, "Active Learning for Control-Oriented Identification of
        Nonlinear Systems" (2024). Ours are the guesses, each coordinate 1.5 off, and their prior.
    """
    # The hills are alike, so it is only their bounds that keep two from trading names.
    parameters = {
        f"{hill}_{axis}": Parameter(guess, guess - 3, guess + 3, std=1.5)
        for hill, centre in GUESSES.items()
        for axis, guess in zip("xy", centre, strict=True)
    }
    task = Task(
        model=GreyBox(step=step, parameters=parameters, sensor_var=0.0, start_std=0.0),
        cost=cost,
        states=["x", "y"],
        inputs=["ux", "uy"],
        horizon=10,
        power=1.0,
        noise_var=1.0,
        controller=ClosedForm(law, rule),
    )
    return System(
        task,
        true_parameters=np.array([-5.0, 0.0, 5.0, 0.0, 0.0, -5.0, 0.0, 5.0]),
        episodes=250,
        view=View(across=0, up=1, goal=GOAL, span=10.0, scene=scene, mapped=(0, 1)),
    )
