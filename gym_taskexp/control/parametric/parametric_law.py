"""Any parametric law, optimised by a global search on sampled rollouts."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gym_taskexp.checks import Array, InputError, brief, float_array, whole_number
from gym_taskexp.control.base import Controller
from gym_taskexp.control.evaluation.monte_carlo import draw_mixture
from gym_taskexp.control.parametric.global_search import Sample, polish, race, relay
from gym_taskexp.control.parametric.hessian import searched_blocks
from gym_taskexp.control.parametric.law import LawClass, LawController
from gym_taskexp.control.robust_loss import knee_of, softened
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
        sample = self._sampler(task, models, rng, effort)
        winner = race(sample, len(self.low), effort, rng, heats=3)[0]
        best = polish(map(sample, (512, 1024, 2048)), winner.mean, 1.5 * winner.axes())
        controller = self.build(task, self._at(best, models[0]))
        if np.isfinite(self._sample(task, models, rng, effort, np.inf, 16)(best[None])).any():
            return controller
        return controller.failed("every rollout diverges, wherever the search looked")

    def optima(
        self, near: Controller, models: Sequence[Model], rng: np.random.Generator, effort: float
    ) -> list[Controller]:
        samplers = [self._sampler(near.task, [model], rng, effort) for model in models]
        shared = race(self._sampler(near.task, models, rng, effort), len(self.low), effort, rng, 1)
        points = relay(samplers, self._unit(near), [descent.mean for descent in shared], rng)
        return [self.build(near.task, self._at(*pair)) for pair in zip(points, models, strict=True)]

    def hessian_blocks(
        self,
        best: Controller,
        model: Model,
        rng: np.random.Generator,
        effort: float = 1.0,
        rows: int = 1,
    ) -> Array:
        law, place = (
            self.build(best.task, best.parameters),
            functools.partial(self._at, model=model),
        )
        return searched_blocks(law, model, place, self._unit(best), None, rng, effort, rows)

    def design_blocks(
        self,
        task: ControlProblem,
        model: Model,
        rng: np.random.Generator,
        effort: float = 1.0,
        rows: int = 1,
    ) -> Array:
        """Skips the last heat and the polish: a design needs only the right basin."""
        winner = race(self._sampler(task, [model], rng, effort), len(self.low), effort, rng, 2)[0]
        place = functools.partial(self._at, model=model)
        law = self.build(task, place(winner.mean))
        return searched_blocks(law, model, place, winner.mean, winner.axes(), rng, effort, rows)

    def _unit(self, controller: Controller) -> Array:
        return (controller.parameters[: len(self.low)] - self.low) / self.width

    def _at(self, points: Array, model: Model) -> Array:
        """The controller's parameters at points of the unit box."""
        return self.with_model(self.low + self.width * points, model)

    def _sampler(
        self, task: ControlProblem, models: Sequence[Model], rng: np.random.Generator, effort: float
    ) -> Callable[[int], Sample]:
        knee = np.inf
        if len(models) > 1:
            scan = self._sample(task, models, rng, 1.0, knee, 8)(rng.random((256, len(self.low))))
            knee = knee_of(scan[np.sort(scan)[:, scan.shape[1] // 2].argmin()])
        return functools.partial(self._sample, task, models, rng, effort, knee)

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
