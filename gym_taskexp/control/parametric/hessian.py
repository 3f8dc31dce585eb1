"""The Hessian 𝓗 of a law whose gains g minimise its cost J(g; θ).

If the model is off by δ, the best gains move by −J_gg⁻¹ J_gθ δ. That costs δᵀ 𝓗 δ / 2, with

    𝓗 = J_θg J_gg⁻¹ J_gθ

Gains on the edge of their box cannot move, and are left out. A law with its own copy p of θ adds
J_pp − J_pg J_gg⁻¹ J_gp. All derivatives are differences on common random numbers.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.blocks import filled_blocks, gram_blocks, positive_blocks
from gym_taskexp.control.evaluation.scenarios import draw_scenarios
from gym_taskexp.control.parametric.curvature import estimate_curvature
from gym_taskexp.control.parametric.law_controller import LawController
from gym_taskexp.control.parametric.response_surface import (
    RETREAT,
    ResponseSurface,
    SampledCost,
    fit_response_surface,
    shortened,
)
from gym_taskexp.control.sensitivity import perturbation_for
from gym_taskexp.models.base import Model

_FIRST_AXIS = 0.02
_SURFACE_ROLLOUTS = (128, 128, 256, 512, 2048)
_MIXED_ROLLOUTS = 4096
# Polishing puts a gain right on the box's edge, and CMA-ES only brings it near.
_EDGE_IF_POLISHED = 1e-9
_EDGE_IF_SEARCHED = 1e-3


class Optimum(NamedTuple):
    """A law at its best gains.

    Attributes:
        law: The controller.
        point: Its gains, as a point of the unit box.
        parameters_at: The law's parameters at other points, one a row.
        search_axes: The principal axes of the search that ended there, or None if it was polished.
    """

    law: LawController
    point: Array
    parameters_at: Callable[[Array], Array]
    search_axes: Array | None

    @property
    def room(self) -> Array:
        """Each gain's distance from the nearer edge."""
        return np.minimum(self.point, 1 - self.point)


def hessian_at_optimum(
    optimum: Optimum, model: Model, rng: np.random.Generator, effort: float, rows: int
) -> Array:
    """The diagonal blocks of 𝓗. The gains are measured along the axes of a response surface."""
    law = optimum.law
    task = law.task
    axes = _free_axes(optimum)
    free = axes.shape[1]
    inverse = np.zeros((0, 0))  # J_gg⁻¹
    mixed = np.zeros((0, task.dynamics.size))  # J_gθ
    if free:
        surface = _surface_in_gains(optimum, axes, model, rng, effort)
        if surface is None:
            return filled_blocks(task, rows, np.nan)
        axes = surface.axes
        inverse = surface.inverse_curvature()
        ends = optimum.parameters_at(optimum.point + np.vstack([axes.T, -axes.T]))
        central_differences = np.hstack([np.eye(free), -np.eye(free)]) / 2
        mixed = perturbation_for(law, model).sampled_gradients(
            functools.partial(law.costs_at, ends),
            central_differences,
            rng,
            round(_MIXED_ROLLOUTS * effort),
        )

    with np.errstate(all="ignore"):
        if not law.uses_model:
            return gram_blocks(task, rows, mixed, inverse @ mixed)
        joint = _curvature_in_gains_and_copy(optimum, axes, model, rng, effort)
        # As a square in the change of [g, p], which the noise of J_gp cannot make negative.
        change_of_gains = -inverse @ (mixed + joint[:free, free:])
        change = np.vstack([change_of_gains, np.eye(task.dynamics.size)])
        return positive_blocks(task, rows, change.T @ joint @ change)


def _free_axes(optimum: Optimum) -> Array:
    """First axes, one a column, that span the gains which the box does not pin."""
    is_polished = optimum.search_axes is None
    is_free = optimum.room > (_EDGE_IF_POLISHED if is_polished else _EDGE_IF_SEARCHED)
    if optimum.search_axes is not None and is_free.all():
        return optimum.search_axes
    return _FIRST_AXIS * np.eye(len(is_free))[:, is_free]


def _surface_in_gains(
    optimum: Optimum, axes: Array, model: Model, rng: np.random.Generator, effort: float
) -> ResponseSurface | None:
    """J_gg, from the last of several fits that each refine the axes."""

    def parameters_at(points: Array) -> Array:
        return optimum.parameters_at(points.clip(0, 1))

    surface = None
    for most in _SURFACE_ROLLOUTS:
        rollouts = most if surface is None else surface.rollouts_needed(most)
        cost = _sampled_cost(optimum.law, parameters_at, model, rng, effort * rollouts)
        surface = fit_response_surface(cost, optimum.point, shortened(axes, optimum.room))
        axes = axes / RETREAT if surface is None else surface.next_axes()
    return surface


def _curvature_in_gains_and_copy(
    optimum: Optimum, axes: Array, model: Model, rng: np.random.Generator, effort: float
) -> Array:
    """The Hessian of J in [g, p], with g along `axes`."""
    law = optimum.law
    free = axes.shape[1]

    def parameters_at(points: Array) -> Array:
        moves, copies = np.hsplit(points, [free])
        gains = optimum.parameters_at(optimum.point + moves @ axes.T)[:, : len(law.gains)]
        return np.hstack([gains, copies])

    sampler = functools.partial(_sampled_cost, law, parameters_at, model, rng)
    return estimate_curvature(law.task, model.parameters.ravel(), sampler, effort, others=free)


def _sampled_cost(
    law: LawController,
    parameters_at: Callable[[Array], Array],
    model: Model,
    rng: np.random.Generator,
    rollouts: float,
) -> SampledCost:
    scenarios = draw_scenarios(law.task, model, rng, max(4, round(rollouts)))
    return lambda points: law.costs_at(parameters_at(points), model.parameters, scenarios)
