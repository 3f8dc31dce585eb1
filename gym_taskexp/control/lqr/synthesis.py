"""Finite-horizon LQR with an affine term and a Kalman filter, and its exact Hessian."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gym_taskexp.checks import Array, InputError, brief, finite_array
from gym_taskexp.control.base import Controller, ControllerClass, filled_blocks
from gym_taskexp.control.lqr.controllers import (
    AffineController,
    FilteredController,
    LinearLaw,
    filter_shapes,
    needs_filter,
    unfiltered,
)
from gym_taskexp.control.lqr.coordinates import Frame, frame_of
from gym_taskexp.control.lqr.kalman import curvature_in_parameters, kalman
from gym_taskexp.control.lqr.linear_loop import LinearLoop
from gym_taskexp.control.lqr.linearisation import Linearisation, Plant
from gym_taskexp.control.lqr.riccati import Solution, curvature, is_wide, riccati, second_moments
from gym_taskexp.control.step_sizes import linearised_features
from gym_taskexp.control.structure import affine_features
from gym_taskexp.models.base import Model
from gym_taskexp.numerics.linalg import is_definite
from gym_taskexp.problem import ControlProblem
from gym_taskexp.sizes import MAX_NUMBERS, affordable

MAX_VARIABLES = 200  # states, remembered inputs and inputs together
_NUMBERS_AT_ONCE = 1_000_000


class _Design(NamedTuple):
    linear: Linearisation
    solution: Solution | None


@dataclass(frozen=True, eq=False)
class LQR(ControllerClass):
    """Time-varying affine controllers for a quadratic cost, on a Kalman filter where one is needed.

    A model that is not affine is linearised at `about=(x, u)`; a physical one, by default, at its
    equilibrium of least cost. The synthesis ignores input bounds; the controller
    then clips to them.
    """

    about: tuple[ArrayLike, ArrayLike] | None = None

    def check(self, task: ControlProblem) -> None:
        compiled = task.dynamics.compiled
        counted = f"{compiled.layout.rows} states and inputs"
        if compiled.layout.memory_dim:
            counted += f", {compiled.layout.memory_dim} of them remembered inputs"
        if compiled.layout.rows > MAX_VARIABLES:
            raise InputError(f"the task has {counted}: for LQR, use at most {MAX_VARIABLES}")
        each = (compiled.layout.rows + 1) ** 2
        if not task.dynamics.is_regression:  # the gains' derivatives are kept too
            each = max(
                each, int(task.belief.free.sum()) * task.input_dim * compiled.layout.rows // 4
            )
        if task.horizon > MAX_NUMBERS // each:
            raise InputError(
                f"horizon is {task.horizon:,}: for LQR with {counted}, "
                f"use at most {MAX_NUMBERS // each:,} steps"
            )
        self._check_features(task, self._about(task))
        if not is_definite(_frame(task).weights[:, -task.input_dim :, -task.input_dim :]):
            raise InputError("the cost leaves an input free: for LQR, add a term like 0.01 * u @ u")

    def build(self, task: ControlProblem, parameters: Array) -> Controller:
        return (FilteredController if needs_filter(task) else AffineController)(task, parameters)

    def synthesise(
        self, task: ControlProblem, model: Model, rng: np.random.Generator, effort: float
    ) -> Controller:
        return self.synthesise_for_all(task, [model], rng, effort)

    def synthesise_for_all(
        self, task: ControlProblem, models: Sequence[Model], rng: np.random.Generator, effort: float
    ) -> Controller:
        """The estimate's filter, with the gains of least mean cost."""
        (linear, solution), frame = self._design(task, models[0]), _frame(task)
        if not np.isfinite(linear.plant.sensor).all() or np.isnan(linear.plant.dynamics).any():
            return self._failed(task, "the model has no finite slope where it is linearised")
        if solution is None:
            return self._failed(task, "the Riccati recursion overflows or has no minimum")
        law, (dynamics, sensor) = unfiltered(solution.gains), linear.plant
        is_measured = task.dynamics.is_state_measured
        with np.errstate(all="ignore"):
            if needs_filter(task):
                corrections = kalman(linear.plant, frame, models[0], is_measured).gains[:, :-1]
                law = LinearLaw(
                    law.gains, corrections, dynamics[:-1], sensor, frame.start_mean[:-1]
                )
            if len(models) > 1:
                kept = models[: affordable(len(models), 4 * frame.weights.size, least=2)]
                plants = Plant(*map(np.array, zip(*(linear.at(m[0]) for m in kept), strict=True)))
                loop = LinearLoop(frame, plants, kept, law, is_measured)
                law = law._replace(gains=loop.least_mean_gains())
            law = law.measured_from(-frame.centre)
        flat = np.concatenate([part.ravel() for part in law]) if needs_filter(task) else law.gains
        if not np.isfinite(flat).all():
            return self._failed(task, "the Kalman filter overflows")
        return self.build(task, flat)

    def hessian_blocks(
        self,
        best: Controller,
        model: Model,
        rng: np.random.Generator,
        effort: float = 1.0,
        rows: int = 1,
    ) -> Array:
        return self.design_blocks(best.task, model, rng, effort, rows)

    def design_blocks(
        self,
        task: ControlProblem,
        model: Model,
        rng: np.random.Generator,
        effort: float = 1.0,
        rows: int = 1,
    ) -> Array:
        """Exact for the linearised problem. With regressors, it is taken in the entries of D."""
        (linear, solution), frame = self._design(task, model), _frame(task)
        if solution is None:
            return filled_blocks(task, rows, np.nan)
        with np.errstate(all="ignore"):
            if task.dynamics.is_regression:
                return _blocks_of_rows(linear, solution, model, rows)
            seen = kalman(linear.plant, frame, model, task.dynamics.is_state_measured)
            (free, slopes), blocks = linear.slopes(), filled_blocks(task, 1, 0.0)
            bounds = np.array(task.limits[:2]) - frame.centre[frame.states :]
            own = curvature_in_parameters(linear.plant, slopes, frame, solution, seen, bounds)
        blocks[0][np.ix_(free, free)] = own
        return blocks

    def _design(self, task: ControlProblem, model: Model) -> _Design:
        linear = Linearisation(task, _frame(task), model.parameters, self._about(task))
        return _Design(linear, riccati(linear.plant.dynamics, linear.frame.weights))

    def _failed(self, task: ControlProblem, reason: str) -> Controller:
        shapes = filter_shapes(task)
        shape = sum(map(math.prod, shapes)) if needs_filter(task) else shapes[0]
        return self.build(task, np.zeros(shape)).failed(reason)

    def _about(self, task: ControlProblem) -> Array | None:
        if self.about is None:
            return None
        if not isinstance(self.about, tuple | list) or len(self.about) != 2:
            raise InputError(f"about is {brief(self.about)}: give (state, input)")
        x = finite_array("the state in `about`", self.about[0], (task.state_dim,))
        return np.append(x, finite_array("the input in `about`", self.about[1], (task.input_dim,)))

    def _check_features(self, task: ControlProblem, about: Array | None) -> None:
        """Regressors can be judged now. Any other model is judged at its estimate."""
        if not task.dynamics.is_regression:
            return
        if about is None and affine_features(task) is None:
            raise InputError(
                "the features are not affine in x and u: "
                "linearise them with LQR(about=(x, u)), or use ParametricLaw"
            )
        if about is not None and not np.isfinite(linearised_features(task, about)).all():
            raise InputError(
                f"about is {brief(self.about)}, where the features have no finite slope: "
                "give a point at which they are smooth"
            )


def _blocks_of_rows(linear: Linearisation, solution: Solution, model: Model, rows: int) -> Array:
    """A few rows of D at a time, mapped to those of `A`."""
    dynamics, size = linear.plant.dynamics, linear.frame.states + 1
    groups = np.arange(linear.task.state_dim).reshape(-1, rows)
    width = dynamics.shape[1]
    depth = width - size if is_wide(dynamics, len(solution.gains)) else width
    at_once = max(1, _NUMBERS_AT_ONCE // (rows * width**2 * depth))
    steps = second_moments(dynamics, solution.gains, linear.frame.start_moment, model.noise_var)
    moments = np.array([moment[:size, :size] for moment in steps])
    blocks = [
        curvature(dynamics, solution, moments, groups[first : first + at_once])
        for first in range(0, len(groups), at_once)
    ]
    lift = np.kron(np.eye(rows), linear.lift)
    return lift @ np.concatenate(blocks) @ lift.T


def _frame(task: ControlProblem) -> Frame:
    frame = frame_of(task)
    if frame is None:
        raise InputError("the cost is not quadratic in x and u, as LQR needs: use ParametricLaw")
    return frame
