"""Derivatives of a sampled cost, by wide differences on common random numbers.

A law may jump, as the car's does. Gradients along a rollout miss the jumps; differences do not.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.law import LawController
from gym_taskexp.control.rollouts import draw_scenarios, expected_covariates

if TYPE_CHECKING:
    from gym_taskexp.task import Model

# Differences in θ are sized to raise the cost by this share: clear of the sampling noise, and
# still where the cost is quadratic.
RISE = 0.003
# Differences in A move each step by about this many standard deviations of the noise.
_SHAKE = 1.5
_ROLLOUTS_PER_SHAKE = 16


class Surface(NamedTuple):
    """J(centre + axes t) ≈ cost + slope·t + ½ tᵀ curvature t."""

    centre: Array
    axes: Array
    cost: float
    slope: Array
    curvature: Array


def fit_surface(mean_costs: Callable[[Array], Array], centre: Array, axes: Array) -> Surface | None:
    """The quadratic through ± each axis and ± each pair of axes; None if a point diverges."""
    eye = np.eye(axes.shape[1])
    pairs = list(itertools.combinations(range(len(eye)), 2))
    half = np.array([*eye, *((eye[i] + eye[j]) / np.sqrt(2) for i, j in pairs)])
    costs = mean_costs(centre + np.vstack([0 * eye[0], half, -half]) @ axes.T)
    if not np.isfinite(costs).all():
        return None
    above, below = costs[1:].reshape(2, -1)
    bends = above + below - 2 * costs[0]
    curvature = np.diag(bends[: len(eye)])
    for (i, j), bend in zip(pairs, bends[len(eye) :], strict=True):
        curvature[i, j] = curvature[j, i] = bend - (bends[i] + bends[j]) / 2
    slope = np.linalg.lstsq(half, (above - below) / 2)[0]
    return Surface(centre, axes, float(costs[0]), slope, curvature)


def level_axes(surface: Surface) -> Array:
    """Principal axes, resized (at most threefold) so that each raises the cost by `RISE`."""
    values, vectors = np.linalg.eigh(surface.curvature)
    target = 2 * RISE * abs(surface.cost) + 1e-300
    return surface.axes @ vectors / np.sqrt(np.clip(values / target, 1 / 9, 9))


def floored_inverse(curvature: Array, floor: float) -> Array:
    """The inverse, with flat or negative directions taken as curved by `floor`."""
    values, vectors = np.linalg.eigh(curvature)
    return vectors / np.maximum(np.abs(values), floor + 1e-300) @ vectors.T


def sensitivities(
    controller: LawController,
    model: Model,
    candidates: Array,
    contrasts: Array,
    rng: np.random.Generator,
    rollouts: int,
) -> Array:
    """∇_A of `contrasts @ J(candidates; A)`, as two independent estimates (2 × rows × dx·dφ).

    Shakes all of `A` at once and regresses on the shakes, so that every rollout informs every
    entry. The shakes are shaped by the features that `controller` meets.
    """
    task, size = controller.task, model.matrix.size
    pilot = draw_scenarios(task, model, rng, 64)
    covariates = expected_covariates(task, model.matrix, controller, pilot)
    if not np.isfinite(covariates).all():
        return np.full((2, len(contrasts), size), np.nan)
    scale = np.sqrt(np.diag(covariates))
    scale = np.where(scale > 0, scale, np.inf)
    values, vectors = np.linalg.eigh(covariates / np.outer(scale, scale))
    spread = np.sqrt(np.maximum(values, 1e-10))
    whiten = (vectors / spread / scale[:, None]).T
    colour = (vectors * spread * np.where(np.isfinite(scale), scale, 0.0)[:, None]).T
    typical = np.sqrt(np.diag(model.matrix @ covariates @ model.matrix.T).clip(0) / task.horizon)
    sigma = np.maximum(np.sqrt(model.noise_var), 1e-5 * typical + 1e-12)[:, None]
    reach = _SHAKE * sigma * np.sqrt(task.horizon * size / task.feature_dim) / 2

    def responses(directions: Iterable[Array]) -> Iterable[Array]:
        for direction in directions:
            shake = reach * direction.reshape(task.shape) @ whiten
            luck = draw_scenarios(task, model, rng, count)
            above, below = (
                controller.costs_at(candidates, model.matrix + sign * shake, luck).mean(axis=1)
                for sign in (1, -1)
            )
            yield contrasts @ (above - below) / 2

    rounds = max(1, round(rollouts / (2 * size * _ROLLOUTS_PER_SHAKE)))
    count = max(2, rollouts // (2 * size * rounds))
    halves = np.zeros((2, size, len(contrasts)))
    with np.errstate(all="ignore"):
        for half, _ in itertools.product(halves, range(rounds)):
            # An orthonormal basis makes the regression a transpose.
            basis = np.linalg.qr(rng.standard_normal((size, size)))[0]
            half += basis.T @ np.array(list(responses(basis))) / rounds
        whitened = halves.transpose(0, 2, 1).reshape(2, -1, *task.shape)
        return (whitened / reach @ colour).reshape(2, -1, size)
