"""A scalar system with ten narrow bumps, of which only the one at the goal matters."""

from __future__ import annotations

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.parametric.closed_form import ClosedForm
from gym_taskexp.systems.base import NOISE_VAR, POWER, PaperSettings, System, View
from gym_taskexp.task import Task

GOAL = 10.0
CENTRES = (GOAL, -14.0, -11.0, -8.0, -5.0, -2.0, 1.0, 4.0, 7.0, 13.0)


def bump(x: float, index: int) -> float:
    return max(1.0 - 100.0 * (x - CENTRES[index]) ** 2, 0.0)


def features(x: Array, u: Array) -> tuple[float, ...]:
    # A tuple needs no allocation once compiled.
    s = x[0]
    return (
        s, u[0],
        bump(s, 0), bump(s, 1), bump(s, 2), bump(s, 3), bump(s, 4),
        bump(s, 5), bump(s, 6), bump(s, 7), bump(s, 8), bump(s, 9),
    )  # fmt: skip


def cost(x: Array, u: Array) -> float:
    return (x[0] - GOAL) ** 2 + 0.01 * u[0] ** 2


def law(x: Array, gains: Array) -> float:
    u = gains[0] * x[0] + gains[-1]
    for index in range(len(CENTRES)):
        u += gains[1 + index] * bump(x[0], index)
    return u


def cancel(matrix: Array) -> Array:
    """The gains that undo the model's drift and bumps, and aim at the goal."""
    return np.concatenate([-matrix[0, :1], -matrix[0, 2:], [GOAL]])


def system() -> System:
    """The paper's motivating example.

    Dynamics: x' = 0.8 x + u − 3 Σ φᵢ(x) + w, with φᵢ(x) = max(1 − 100 (x − cᵢ)², 0).
    Action: u. Observation: x, then the shares of steps and of energy left.
    Reward: −(x − 10)² − 0.01 u². Start: 0. End: after 10 steps.
    Sources: the paper omits the last centre, 13, and states power 10 where its runs used 5.
    """
    task = Task(
        features=features,
        cost=cost,
        states=["x"],
        inputs=["u"],
        feature_names=["x", "u", *(f"bump({centre:g})" for centre in CENTRES)],
        horizon=10,
        power=POWER,
        noise_var=NOISE_VAR,
        controller=ClosedForm(law, cancel),
    )
    return System(
        task,
        true_parameters=np.array([[0.8, 1.0] + [-3.0] * len(CENTRES)]),
        episodes=110,
        paper=PaperSettings(30, 20, 10, hessian="outer", epoch_opening="uniform"),
        view=View(goal=(GOAL,), landmarks=CENTRES, span=19.0),
    )
