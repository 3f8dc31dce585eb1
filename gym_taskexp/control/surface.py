"""Derivatives of a sampled cost, by wide differences on common random numbers.

A law may jump, as the car's does. Gradients along a rollout miss the jumps; differences do not.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.base import Controller
from gym_taskexp.control.differences import state_steps, whitening
from gym_taskexp.control.law import LawController
from gym_taskexp.control.rollouts import Scenarios, draw_scenarios, pilot_scenarios, simulate
from gym_taskexp.models.base import Model

# Differences in θ raise the cost by a share in this range: the least that stands clear of the
# sampling noise, since wider ones are biased by the cubic term.
_RISE = (1e-4, 6e-3)
# Differences in A move each step by about this many standard deviations of the noise. Smaller
# ones drown in it; larger ones destabilise a lightly damped loop.
_SHAKE = 0.3
# A shake that sends some rollout far beyond the usual costs is tried again at these shares.
_BACK_OFF = (1.0, 1 / 4, 1 / 16, 1 / 64)
_ROLLOUTS_PER_SHAKE = 16
_ENTRIES_PER_SHAKE = 1024  # more are shaken some rows at a time, to keep the basis small
_DITHER = 0.3  # of each input's standard deviation


class Surface(NamedTuple):
    """J(centre + axes t) ≈ J(centre) + slope·t + ½ tᵀ curvature t, in rollouts' mean cost."""

    axes: Array
    slope: Array
    curvature: Array
    wanted_curvature: float

    def level_axes(self) -> Array:
        """Principal axes, resized (at most twofold) toward the wanted curvature."""
        values, vectors = np.linalg.eigh(self.curvature)
        return self.axes @ vectors / np.sqrt(np.clip(values / self.wanted_curvature, 1 / 4, 4))

    def inverse_curvature(self) -> Array:
        """The inverse, in which noise cannot make a direction look flat or negative."""
        values, vectors = np.linalg.eigh(self.curvature)
        floor = 0.25 * min(self.wanted_curvature, float(np.abs(values).mean())) + 1e-300
        return vectors / np.maximum(np.abs(values), floor) @ vectors.T


def fit_surface(costs_at: Callable[[Array], Array], centre: Array, axes: Array) -> Surface | None:
    """The quadratic through ± each axis and ± each pair of axes; None if a rollout diverges."""
    eye = np.eye(axes.shape[1])
    pairs = list(itertools.combinations(range(len(eye)), 2))
    half = np.array([*eye, *((eye[i] + eye[j]) / np.sqrt(2) for i, j in pairs)])
    costs = costs_at(centre + np.vstack([0 * eye[0], half, -half]) @ axes.T)
    if not np.isfinite(costs).all():
        return None
    above, below = costs[1:].reshape(2, len(half), -1)
    each_bend = above + below - 2 * costs[0]
    bends = each_bend.mean(axis=1)
    curvature = np.diag(bends[: len(eye)])
    for (i, j), bend in zip(pairs, bends[len(eye) :], strict=True):
        curvature[i, j] = curvature[j, i] = bend - (bends[i] + bends[j]) / 2
    slope = np.linalg.lstsq(half, (above - below).mean(axis=1) / 2)[0]
    roughness = min(each_bend.std(axis=1).mean() / (np.abs(bends).mean() + 1e-300), 1e3)
    rise = np.clip(_RISE[1] * (roughness / 4) ** 2, *_RISE)
    return Surface(axes, slope, curvature, float(2 * rise * abs(costs[0].mean())) + 1e-300)


def sensitivities(
    controller: LawController,
    model: Model,
    candidates: Array,
    contrasts: Array,
    rng: np.random.Generator,
    rollouts: int,
) -> Array:
    """∇_A of `contrasts @ J(candidates; A)` (rows × dx·dφ).

    Shakes all of `A` at once and regresses on the shakes, so that every rollout informs every
    entry. The shakes are shaped by the features that `controller` meets.
    """
    task, size = controller.task, model.matrix.size
    pilot = pilot_scenarios(task, model, rng)
    features = dithered_features(controller, model, pilot, rng)
    usual = controller.costs_at(candidates, model.matrix, pilot)
    if not (np.abs(features).max() < 1e150 and np.isfinite(usual).all()):
        return np.full((len(contrasts), size), np.nan)
    ceiling = usual.max() + 10 * usual.std() + abs(usual.mean())
    whiten, colour = whitening(features)
    at_once = min(task.state_dim, max(1, _ENTRIES_PER_SHAKE // task.feature_dim))
    sigma = state_steps(model.noise_var, model.matrix @ features, 1e-5)[:, None]
    reach = _SHAKE * sigma * np.sqrt(at_once)

    def response(entries: Array, values: Array) -> Array:
        direction = np.zeros(task.shape)
        direction.flat[entries] = values
        shake = reach * direction @ whiten
        luck = draw_scenarios(task, model, rng, count)
        for share in _BACK_OFF:
            above, below = (
                controller.costs_at(candidates, model.matrix + side * shake, luck)
                for side in (share, -share)
            )
            if max(above.max(), below.max()) <= ceiling:
                break
        return contrasts @ (above - below).mean(axis=1) / (2 * share)

    rounds = max(1, round(rollouts / (size * _ROLLOUTS_PER_SHAKE)))
    count = max(4, rollouts // (size * rounds))
    total = np.zeros((size, len(contrasts)))
    with np.errstate(all="ignore"):
        stride = at_once * task.feature_dim
        for entries in rounds * np.split(np.arange(size), range(stride, size, stride)):
            # An orthonormal basis makes the regression a transpose.
            basis = np.linalg.qr(rng.standard_normal((len(entries), len(entries))))[0]
            total[entries] += basis.T @ np.array([response(entries, row) for row in basis])
        whitened = total.T.reshape(-1, *task.shape) / rounds
        return (whitened / reach @ colour).reshape(-1, size)


def dithered_features(
    controller: Controller, model: Model, scenarios: Scenarios, rng: np.random.Generator
) -> Array:
    """The features (dφ × n) at the states that `controller` meets, with noise added to its inputs.

    Without the noise, a linear law makes the features collinear, and a shake too big for any other
    law would pass for harmless.
    """
    task = controller.task
    with np.errstate(all="ignore"):
        points = np.hstack([p for p, _ in simulate(task, model.matrix, controller, scenarios)])
        inputs = points[task.state_dim :].T
        inputs[:] = task.limits.clip(rng.normal(inputs, _DITHER * inputs.std(axis=0)))
        return task.batch_features(points)
