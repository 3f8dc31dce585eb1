"""Any parametric law, optimised by a global search on sampled rollouts."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gym_taskexp.checks import Array, InputError, brief, float_array, whole_number
from gym_taskexp.control.base import Controller, blocks_of, filled_blocks, gram_blocks
from gym_taskexp.control.curvature import estimate_curvature
from gym_taskexp.control.descent import Sample, polish, race, within
from gym_taskexp.control.law import LawClass, LawController
from gym_taskexp.control.mixture import knee_of, softened
from gym_taskexp.control.rollouts import draw_mixture, draw_scenarios
from gym_taskexp.control.sensitivity import sensitivities
from gym_taskexp.control.surface import fit_surface
from gym_taskexp.models.base import Model
from gym_taskexp.problem import ControlProblem

MAX_PARAMETERS = 32
MAX_MEMORY = 1_000


class ParametricLaw(LawClass):
    """The controllers u = law(y, gains[, memory][, p][, h]), with `low` ≤ gains ≤ `high`.

    memory: how many numbers the law keeps. They start at zero, and it returns (u, new_memory).
    uses_model: the law gets `p`, the estimated parameters.
    """

    def __init__(
        self,
        law: Callable[..., Any],
        low: ArrayLike,
        high: ArrayLike,
        *,
        memory: int = 0,
        uses_model: bool = False,
    ) -> None:
        if uses_model not in (True, False):
            raise InputError(f"uses_model is {brief(uses_model)}: give True or False")
        self.law, self.uses_model = law, bool(uses_model)
        self.memory = whole_number("memory", memory, 0, MAX_MEMORY)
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
        self.probe(task, (self.low + self.high) / 2)
        self.compiled(task, self.low, self.high)

    def build(self, task: ControlProblem, parameters: Array) -> LawController:
        gains, estimate = len(self.low), self.uses_model * task.dynamics.size
        if np.shape(parameters) != (gains + estimate,):
            then = f", and then the model's {estimate} parameters" if estimate else ""
            raise InputError(f"the parameters are {brief(parameters)}: give {gains} gains{then}")
        return super().build(task, parameters)

    def candidates(
        self, task: ControlProblem, model: Model, rng: np.random.Generator, count: int
    ) -> Array:
        return self.with_model(rng.uniform(self.low, self.high, (count, len(self.low))), model)

    def synthesise(
        self, task: ControlProblem, model: Model, rng: np.random.Generator, effort: float
    ) -> Controller:
        return self.synthesise_for_all(task, [model], rng, effort)

    def synthesise_for_all(
        self, task: ControlProblem, models: Sequence[Model], rng: np.random.Generator, effort: float
    ) -> Controller:
        """Scan the box, race descents from many of its best points, and polish the winner."""
        sample = plain = functools.partial(self._sample, task, models, rng, effort, np.inf)
        if len(models) > 1:
            scan = plain(8)(rng.random((256, len(self.low))))
            knee = knee_of(scan[np.sort(scan)[:, scan.shape[1] // 2].argmin()])
            sample = functools.partial(self._sample, task, models, rng, effort, knee)
        winner = race(sample, len(self.low), effort, rng, heats=3)
        best = polish(map(sample, (512, 1024, 2048)), winner.mean, 1.5 * winner.axes())
        controller = self.build(task, self._at(best, models[0]))
        if np.isfinite(plain(16)(best[None])).any():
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
        centre = (best.parameters[: len(self.low)] - self.low) / self.width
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
        sample = functools.partial(self._sample, task, [model], rng, effort, np.inf)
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
            return self._with_copy(task, model, centre, axes, None, rng, effort, rows)
        surface = None
        for rollouts in (128, 128, 256, 512, 2048):
            sample = self._sample(task, [model], rng, effort, np.inf, rollouts)
            surface = fit_surface(sample, centre, within(axes, room))
            axes = axes / 4 if surface is None else surface.level_axes()
        if surface is None:
            return filled_blocks(task, rows, np.nan)
        eye = np.eye(surface.axes.shape[1])
        mixed = sensitivities(
            self.build(task, self._at(centre, model)),
            model,
            self._at(centre + np.vstack([surface.axes.T, -surface.axes.T]), model),
            np.hstack([eye, -eye]) / 2,
            rng,
            round(4096 * effort),
        )
        parts = mixed, surface.inverse_curvature()
        return self._with_copy(task, model, centre, surface.axes, parts, rng, effort, rows)

    def _with_copy(
        self,
        task: ControlProblem,
        model: Model,
        centre: Array,
        axes: Array,
        parts: tuple[Array, Array] | None,
        rng: np.random.Generator,
        effort: float,
        rows: int,
    ) -> Array:
        """From J_gθ and J_gg⁻¹ along `axes`. A law's own `p` adds J_pp − J_pg J_gg⁻¹ J_gp."""
        theta, loose = model.parameters.ravel(), axes.shape[1]
        mixed, inverse = parts or (np.zeros((0, len(theta))), np.zeros((0, 0)))
        law = self.build(task, self._at(centre, model))

        def sample(rollouts: int) -> Sample:
            luck = draw_scenarios(task, model, rng, max(8, round(rollouts * effort)))

            def costs(points: Array) -> Array:
                gains = self.low + self.width * (centre + points[:, :loose] @ axes.T)
                return law.costs_at(np.hstack([gains, points[:, loose:]]), theta, luck)

            return costs

        with np.errstate(all="ignore"):
            if not self.uses_model:
                return gram_blocks(task, rows, mixed, inverse @ mixed)
            joint = estimate_curvature(task, theta, sample, loose)
            # As squares in the change of [g, p], so that the noise of J_gp cannot make it negative.
            change = np.vstack([-inverse @ (mixed + joint[:loose, loose:]), np.eye(len(theta))])
            return blocks_of(task, rows, change.T @ joint @ change)

    def _at(self, points: Array, model: Model) -> Array:
        """The controller's parameters at points of the unit box."""
        return self.with_model(self.low + self.width * points, model)

    def _sample(
        self,
        task: ControlProblem,
        models: Sequence[Model],
        rng: np.random.Generator,
        effort: float,
        knee: float,
        rollouts: int,
    ) -> Sample:
        theta, scenarios = draw_mixture(task, models, rng, max(4, round(rollouts * effort)))
        law = self.build(task, self.with_model(self.low, models[0]))
        return lambda points: softened(
            law.costs_at(self._at(points.clip(0, 1), models[0]), theta, scenarios), knee
        )
