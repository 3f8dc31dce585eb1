"""Finite-horizon LQR with an affine term, and its exact Hessian."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gym_taskexp.checks import Array, InputError, brief, finite_array
from gym_taskexp.control.base import Controller, ControllerClass, filled_blocks
from gym_taskexp.control.differences import linearised_features
from gym_taskexp.control.riccati import curvature, riccati, second_moments, transition
from gym_taskexp.control.structure import (
    Quadratic,
    affine_features,
    is_definite,
    quadratic_cost,
    recentred,
    start_moment,
)
from gym_taskexp.models.base import Model
from gym_taskexp.problem import ControlProblem
from gym_taskexp.sizes import MAX_NUMBERS

MAX_VARIABLES = 200  # states and inputs together
_NUMBERS_AT_ONCE = 1_000_000


class AffineController(Controller):
    """u = K[h] x + k[h], with `parameters[h]` = [K | k]."""

    def act(self, outputs: Array, memory: Array, h: int) -> tuple[Array, Array]:
        return self.parameters[h, :, :-1] @ outputs + self.parameters[h, :, -1:], memory

    def describe(self) -> dict[str, Any]:
        return {
            "law": "u = gain[h] @ x + offset[h]",
            "gain": self.parameters[:, :, :-1].tolist(),
            "offset": self.parameters[:, :, -1].tolist(),
        }


@dataclass(frozen=True, eq=False)
class LQR(ControllerClass):
    """Time-varying affine controllers, for a quadratic cost and affine features.

    Other features are linearised at `about=(x, u)`. The synthesis and its Hessian ignore input
    bounds; the controller then clips to them.
    """

    about: tuple[ArrayLike, ArrayLike] | None = None

    def check(self, task: ControlProblem) -> None:
        variables = task.state_dim + task.input_dim
        if variables > MAX_VARIABLES:
            raise InputError(
                f"the task has {variables} states and inputs: for LQR, use at most {MAX_VARIABLES}"
            )
        longest = MAX_NUMBERS // (variables + 1) ** 2
        if task.horizon > longest:
            raise InputError(
                f"horizon is {task.horizon:,}: for LQR with {variables} states and inputs, "
                f"use at most {longest:,} steps"
            )
        self._lift(task)
        inputs = slice(task.state_dim + 1, None)
        if not is_definite(_cost(task).weights[:, inputs, inputs]):
            raise InputError("the cost leaves an input free: for LQR, add a term like 0.01 * u @ u")

    def build(self, task: ControlProblem, parameters: Array) -> Controller:
        return AffineController(task, parameters)

    def synthesise(
        self, task: ControlProblem, model: Model, rng: np.random.Generator, effort: float
    ) -> Controller:
        cost, dx = _cost(task), task.state_dim
        solution = riccati(self._linear_model(task, model)[0], cost.weights)
        if solution is None:
            return self.build(task, np.zeros((task.horizon, task.input_dim, dx + 1))).failed(
                "the Riccati recursion overflows or has no minimum"
            )
        gains = recentred(solution.gains, -cost.centre[:dx], dx)
        gains[:, :, dx] += cost.centre[dx:]
        return self.build(task, gains)

    def hessian_blocks(
        self,
        best: Controller,
        model: Model,
        rng: np.random.Generator,
        effort: float = 1.0,
        rows: int = 1,
    ) -> Array:
        """Exact: taken in the entries of D, a few rows at a time, and mapped to those of `A`."""
        task, cost = best.task, _cost(best.task)
        dynamics, lift = self._linear_model(task, model)
        solution, size = riccati(dynamics, cost.weights), len(dynamics)
        if solution is None:
            return filled_blocks(task, rows, np.nan)
        start, groups = start_moment(task, cost.centre), np.arange(size - 1).reshape(-1, rows)
        at_once = max(1, _NUMBERS_AT_ONCE // (rows * lift.shape[1] ** 3))
        lift = np.kron(np.eye(rows), lift)
        with np.errstate(all="ignore"):
            steps = second_moments(dynamics, solution.gains, start, model.noise_var)
            moments = np.array([moment[:size, :size] for moment in steps])
            blocks = [
                curvature(dynamics, solution, moments, groups[first : first + at_once])
                for first in range(0, len(groups), at_once)
            ]
            return lift @ np.concatenate(blocks) @ lift.T

    def _linear_model(self, task: ControlProblem, model: Model) -> tuple[Array, Array]:
        """D and T, on z measured from the cost's centre."""
        centre = _cost(task).centre
        lift = recentred(self._lift(task), centre, task.state_dim)
        with np.errstate(all="ignore"):
            return transition(model.matrix, lift, centre), lift

    def _lift(self, task: ControlProblem) -> Array:
        if self.about is not None:
            if not isinstance(self.about, tuple | list) or len(self.about) != 2:
                raise InputError(f"about is {brief(self.about)}: give (state, input)")
            x = finite_array("the state in `about`", self.about[0], (task.state_dim,))
            u = finite_array("the input in `about`", self.about[1], (task.input_dim,))
            linearised = linearised_features(task, np.concatenate([x, u]))
            if not np.isfinite(linearised).all():
                raise InputError(
                    f"about is {brief(self.about)}, where the features have no finite slope: "
                    "give a point at which they are smooth"
                )
            return linearised
        lift = affine_features(task)
        if lift is None:
            raise InputError(
                "the features are not affine in x and u: "
                "linearise them with LQR(about=(x, u)), or use ParametricLaw"
            )
        return lift


def _cost(task: ControlProblem) -> Quadratic:
    cost = quadratic_cost(task)
    if cost is None:
        raise InputError("the cost is not quadratic in x and u, as LQR needs: use ParametricLaw")
    return cost
