"""Any parametric law, optimised by a global search on sampled rollouts."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gym_taskexp.checks import Array, InputError, brief, float_array
from gym_taskexp.control.base import Controller, filled_blocks, gram_blocks
from gym_taskexp.control.descent import Sample, polish, race, within
from gym_taskexp.control.law import LawClass
from gym_taskexp.control.rollouts import draw_scenarios
from gym_taskexp.control.surface import fit_surface, sensitivities
from gym_taskexp.models.base import Model
from gym_taskexp.problem import ControlProblem

MAX_PARAMETERS = 32


class ParametricLaw(LawClass):
    """The controllers u = law(x, θ), or law(x, θ, h), with `low` ≤ θ ≤ `high`."""

    def __init__(self, law: Callable[..., Any], low: ArrayLike, high: ArrayLike) -> None:
        self.law = law
        self.low = np.atleast_1d(float_array("low", low))
        self.high = float_array("high", high, self.low.shape)
        self.width = self.high - self.low
        if self.low.ndim != 1 or not (np.isfinite(self.width) & (self.width > 0)).all():
            raise InputError(
                f"low is {brief(low)} and high {brief(high)}: "
                "give one finite range a parameter, with low below high"
            )
        if not 0 < len(self.low) <= MAX_PARAMETERS:
            raise InputError(
                f"the law has {len(self.low)} parameters: "
                f"use 1 to {MAX_PARAMETERS}, or TorchModule for more"
            )

    def check(self, task: ControlProblem) -> None:
        task.probe("law", self.law, task.input_dim, second=(self.low + self.high) / 2)
        task.compiled("law", self.law, task.input_dim, (self.low, self.high))

    def candidates(
        self, task: ControlProblem, model: Model, rng: np.random.Generator, count: int
    ) -> Array:
        return rng.uniform(self.low, self.high, (count, len(self.low)))

    def synthesise(
        self, task: ControlProblem, model: Model, rng: np.random.Generator, effort: float
    ) -> Controller:
        """Scan the box, race descents from many of its best points, and polish the winner."""
        sample = functools.partial(self._sample, task, model, rng, effort)
        winner = race(sample, len(self.low), effort, rng, heats=3)
        best = polish(map(sample, (512, 1024, 2048)), winner.mean, 1.5 * winner.axes())
        controller = self.build(task, self.low + self.width * best)
        if np.isfinite(sample(16)(best[None])).any():
            return controller
        return controller.failed("every rollout diverges, wherever the search looked")

    def hessian_blocks(
        self,
        best: Controller,
        model: Model,
        rng: np.random.Generator,
        effort: float = 1.0,
        rows: int = 1,
    ) -> Array:
        """J_Aθ J_θθ⁻¹ J_θA, over the parameters that the box does not pin."""
        centre = (best.parameters - self.low) / self.width
        return self._hessian_at(best.task, model, centre, None, rng, effort, rows)

    def design_blocks(
        self,
        task: ControlProblem,
        model: Model,
        rng: np.random.Generator,
        effort: float = 1.0,
        rows: int = 1,
    ) -> Array:
        """Skips the last heat and the polish: a design needs only the right basin."""
        sample = functools.partial(self._sample, task, model, rng, effort)
        winner = race(sample, len(self.low), effort, rng, heats=2)
        return self._hessian_at(task, model, winner.mean, winner.axes(), rng, effort, rows)

    def _hessian_at(
        self,
        task: ControlProblem,
        model: Model,
        centre: Array,
        axes: Array | None,
        rng: np.random.Generator,
        effort: float,
        rows: int,
    ) -> Array:
        room = np.minimum(centre, 1 - centre)
        # Polishing puts a pinned parameter on the box's edge; a race only brings it near.
        is_loose = room > (1e-9 if axes is None else 1e-3)
        if axes is None or not is_loose.all():
            axes = 0.02 * np.eye(len(centre))[:, is_loose]
        if not axes.size:
            return filled_blocks(task, rows, 0.0)
        surface = None
        for rollouts in (128, 128, 256, 512, 2048):
            sample = self._sample(task, model, rng, effort, rollouts)
            surface = fit_surface(sample, centre, within(axes, room))
            axes = axes / 4 if surface is None else surface.level_axes()
        if surface is None:
            return filled_blocks(task, rows, np.nan)
        ends = centre + np.vstack([surface.axes.T, -surface.axes.T])
        eye = np.eye(surface.axes.shape[1])
        mixed = sensitivities(
            self.build(task, self.low + self.width * centre),
            model,
            self.low + self.width * ends,
            np.hstack([eye, -eye]) / 2,
            rng,
            round(4096 * effort),
        )
        with np.errstate(all="ignore"):
            return gram_blocks(task, rows, mixed, surface.inverse_curvature() @ mixed)

    def _sample(
        self,
        task: ControlProblem,
        model: Model,
        rng: np.random.Generator,
        effort: float,
        rollouts: int,
    ) -> Sample:
        scenarios = draw_scenarios(task, model, rng, max(4, round(rollouts * effort)))
        law = self.build(task, self.low)
        return lambda points: law.costs_at(
            self.low + self.width * points.clip(0, 1), model.matrix, scenarios
        )
