"""The Hessian of a searched law, from the curvature of its cost about the best gains."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.base import blocks_of, filled_blocks, gram_blocks
from gym_taskexp.control.evaluation.monte_carlo import draw_scenarios
from gym_taskexp.control.parametric.curvature import estimate_curvature
from gym_taskexp.control.parametric.global_search import Sample, within
from gym_taskexp.control.parametric.law import LawController
from gym_taskexp.control.parametric.response_surface import Surface, fit_surface
from gym_taskexp.control.parametric.sensitivity import sensitivities
from gym_taskexp.models.base import Model


def searched_blocks(
    law: LawController,
    model: Model,
    place: Callable[[Array], Array],
    centre: Array,
    axes: Array | None,
    rng: np.random.Generator,
    effort: float,
    rows: int,
) -> Array:
    """J_θg J_gg⁻¹ J_gθ, over the gains g that the box does not pin.

    `place` gives the law's parameters at points of the unit box, where `law` is at `centre`. `axes`
    are those of the race that found it, or None if it was polished. A law's own copy p of θ adds
    J_pp − J_pg J_gg⁻¹ J_gp.
    """
    task, theta, room = law.task, model.parameters.ravel(), np.minimum(centre, 1 - centre)

    def sample(rollouts: float, parameters: Callable[[Array], Array]) -> Sample:
        luck = draw_scenarios(task, model, rng, max(4, round(rollouts)))
        return lambda points: law.costs_at(parameters(points), theta, luck)

    # Polishing puts a pinned parameter on the box's edge; a race only brings it near.
    is_loose = room > (1e-9 if axes is None else 1e-3)
    if axes is None or not is_loose.all():
        axes = 0.02 * np.eye(len(centre))[:, is_loose]
    loose, mixed, inverse = axes.shape[1], np.zeros((0, len(theta))), np.zeros((0, 0))
    if loose:
        surface: Surface | None = None
        for rollouts in (128, 128, 256, 512, 2048):
            count = effort * (rollouts if surface is None else surface.enough(rollouts))
            costs = sample(count, lambda points: place(points.clip(0, 1)))
            surface = fit_surface(costs, centre, within(axes, room))
            axes = axes / 4 if surface is None else surface.level_axes()
        if surface is None:
            return filled_blocks(task, rows, np.nan)
        axes, inverse, eye = surface.axes, surface.inverse_curvature(), np.eye(loose)
        ends, contrasts = place(centre + np.vstack([axes.T, -axes.T])), np.hstack([eye, -eye]) / 2
        mixed = sensitivities(law, model, ends, contrasts, rng, round(4096 * effort))

    def with_copy(points: Array) -> Array:
        gains = place(centre + points[:, :loose] @ axes.T)[:, : len(centre)]
        return np.hstack([gains, points[:, loose:]])

    with np.errstate(all="ignore"):
        if not law.uses_model:
            return gram_blocks(task, rows, mixed, inverse @ mixed)
        joint = estimate_curvature(task, theta, lambda n: sample(n, with_copy), effort, loose)
        # As a square in the change of [g, p], which the noise of J_gp cannot make negative.
        change = np.vstack([-inverse @ (mixed + joint[:loose, loose:]), np.eye(len(theta))])
        return blocks_of(task, rows, change.T @ joint @ change)
