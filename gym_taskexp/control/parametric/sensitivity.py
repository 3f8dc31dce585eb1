"""How the costs of a law's candidates change with the model's parameters, by shaking those."""

from __future__ import annotations

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.base import Controller
from gym_taskexp.control.evaluation.closed_loop import Scenarios
from gym_taskexp.control.evaluation.monte_carlo import draw_scenarios, pilot_scenarios, record
from gym_taskexp.control.parametric.law import LawController
from gym_taskexp.control.step_sizes import parameter_ends, parameter_sizes, state_steps, whitening
from gym_taskexp.models.base import Model

# Differences in A move each step by about this many standard deviations of the noise. Smaller
# ones drown in it; larger ones destabilise a lightly damped loop.
_SHAKE = 0.3
# A shake that sends some rollout far beyond the usual costs is tried again at these shares.
_BACK_OFF = (1.0, 1 / 4, 1 / 16, 1 / 64)
_ROLLOUTS_PER_SHAKE = 16
_ENTRIES_PER_SHAKE = 1024  # more are shaken some rows at a time, to keep the basis small
_DITHER = 0.3  # of each input's standard deviation
# Any other model is shaken until a typical rollout's cost changes by this share, but no parameter
# by more than this share of its size.
_COST_CHANGE, _WIDEST = 0.02, 0.05
_MOST_POINTS = 512


def sensitivities(
    controller: LawController,
    model: Model,
    candidates: Array,
    contrasts: Array,
    rng: np.random.Generator,
    rollouts: int,
) -> Array:
    """∇_θ of `contrasts @ J(candidates; θ)`, over the flat parameters; NaN if rollouts diverge."""
    method = _along_axes if not controller.task.dynamics.is_regression else _all_at_once
    return method(controller, model, candidates, contrasts, rng, rollouts)


def _along_axes(
    controller: LawController,
    model: Model,
    candidates: Array,
    contrasts: Array,
    rng: np.random.Generator,
    rollouts: int,
) -> Array:
    """All differences share their scenarios, so parameters that only act together still cancel."""
    task, theta = controller.task, model.parameters.ravel()
    pilot, axes = pilot_scenarios(task, model, rng), model_axes(controller, model, rng)
    usual = controller.compiled_costs(task, theta, pilot)
    if not (np.isfinite(usual).all() and np.isfinite(axes).all()):
        return np.full((len(contrasts), len(theta)), np.nan)
    luck = draw_scenarios(task, model, rng, max(32, rollouts // max(4, len(axes) // 2)))
    wanted, ceiling = _COST_CHANGE * np.abs(usual).mean(), _ceiling(usual)
    moves, responses = np.empty_like(axes), np.empty((len(axes), len(contrasts)))
    with np.errstate(all="ignore"):
        for k, shake in enumerate(_WIDEST * axes):
            for _ in range(4):
                ends = parameter_ends(task, theta, shake)
                costs = np.array([controller.compiled_costs(task, end, pilot) for end in ends])
                change = np.median(np.abs(costs - usual), axis=1).max()
                if change <= 2 * wanted or not wanted:
                    break
                shake = shake * max(wanted / change, 1 / 16)
            for share in _BACK_OFF:
                ends = parameter_ends(task, theta, share * shake)
                above, below = (controller.costs_at(candidates, end, luck) for end in ends)
                most = np.quantile(np.maximum(above, below), 0.98, method="higher")
                if most <= ceiling and np.isfinite(above - below).all():
                    break
            moves[k], responses[k] = ends[0] - ends[1], contrasts @ (above - below).mean(axis=1)
        return slopes_from(moves, responses, parameter_sizes(task, theta))


def slopes_from(moves: Array, responses: Array, sizes: Array) -> Array:
    """The slopes (m × p) that explain `responses` (k × m) to these `moves` (k × p) of θ."""
    slopes, free = np.zeros((responses.shape[1], len(sizes))), sizes > 0
    scaled = moves[:, free] / sizes[free]
    lengths = np.linalg.norm(scaled, axis=1, keepdims=True) + 1e-300
    slopes[:, free] = (np.linalg.pinv(scaled / lengths) @ (responses / lengths)).T / sizes[free]
    return slopes


def model_axes(controller: Controller, model: Model, rng: np.random.Generator) -> Array:
    """Changes to θ, one a row and each about its own size, whose effects on a step are unrelated.

    Along them, the small effect of parameters that nearly cancel is measured by itself.
    """
    task, dynamics, theta = controller.task, controller.task.dynamics, model.parameters.ravel()
    sizes, dx, du = parameter_sizes(task, theta), task.state_dim, task.input_dim
    points = dithered_points(controller, model, pilot_scenarios(task, model, rng), rng)
    points = points[:, rng.permutation(points.shape[1])[:_MOST_POINTS]]
    count, points = points.shape[1], np.tile(points, 2)
    states, inputs = np.delete(points, slice(dx, dx + du), axis=0), points[dx : dx + du]
    axes, effects = np.diag(sizes)[sizes > 0], []
    with np.errstate(all="ignore"):
        for axis in axes:
            ends = np.repeat(parameter_ends(task, theta, 1e-4 * axis).T, count, axis=1)
            both = np.vstack([dynamics.step(states, inputs, ends), dynamics.measure(states, ends)])
            spread = both[:, :count].std(axis=1, keepdims=True) + 1e-9 * np.abs(both[:, :1])
            effects.append(((both[:, :count] - both[:, count:]) / spread).ravel())
        found = np.nan_to_num(
            np.reshape(effects, (len(axes), -1 if effects else 0)), False, 0, 0, 0
        )
        lengths = np.linalg.norm(found, axis=1)
        if not (lengths < 1e150).all():
            return axes * np.nan
    lengths = np.maximum(lengths, 1e-3 * lengths.max(initial=0.0) + 1e-300)
    found /= lengths[:, None]
    turned = np.linalg.eigh(found @ found.T)[1].T * (lengths.min(initial=1.0) / lengths)
    return turned / np.abs(turned).max(axis=1, keepdims=True, initial=0.0) @ axes


def _ceiling(usual: Array) -> float:
    return float(usual.max() + 10 * usual.std() + abs(usual.mean()))


def _all_at_once(
    controller: LawController,
    model: Model,
    candidates: Array,
    contrasts: Array,
    rng: np.random.Generator,
    rollouts: int,
) -> Array:
    """Shakes all of `A` at once and regresses on the shakes: every rollout informs every entry.

    The shakes are shaped by the features that `controller` meets.
    """
    task, size = controller.task, model.matrix.size
    pilot = pilot_scenarios(task, model, rng)
    features = dithered_features(controller, model, pilot, rng)
    usual = controller.costs_at(candidates, model.matrix, pilot)
    if not (np.abs(features).max() < 1e150 and np.isfinite(usual).all()):
        return np.full((len(contrasts), size), np.nan)
    ceiling = _ceiling(usual)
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


def dithered_points(
    controller: Controller, model: Model, scenarios: Scenarios, rng: np.random.Generator
) -> Array:
    """The points, one a column, that `controller` meets, with noise added to its inputs.

    Without the noise, a linear law makes the features collinear, and a shake too big for any other
    law would pass for harmless.
    """
    task = controller.task
    with np.errstate(all="ignore"):
        points = np.hstack(list(record(task, model.parameters, controller, scenarios)[0]))
        inputs = points[task.state_dim : task.state_dim + task.input_dim].T
        inputs[:] = task.limits.clip(rng.normal(inputs, _DITHER * inputs.std(axis=0)))
    return points


def dithered_features(
    controller: Controller, model: Model, scenarios: Scenarios, rng: np.random.Generator
) -> Array:
    return controller.task.batch_features(dithered_points(controller, model, scenarios, rng))
