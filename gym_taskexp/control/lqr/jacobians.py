"""A model's slopes, by differences whose lengths come from how far its states really move."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.lqr.coordinates import held
from gym_taskexp.control.step_sizes import parameter_ends, parameter_sizes, typical_sizes
from gym_taskexp.control.structure import quadratic_cost, resting_point, with_one
from gym_taskexp.models.rollout import replay
from gym_taskexp.problem import ControlProblem

SMALL_STEP = 1e-3  # in sizes
_LONGEST_TRIAL = 400
_SCALES, _CLOUD = (0.01, 0.3, 1.0, 8.0), 24


class Motion(NamedTuple):
    """How far each of [x, u] moves, and the cheapest [x, u] that a trial of the model met."""

    sizes: Array
    cheapest: Array


def motion_of(task: ControlProblem, theta: Array) -> Motion:
    """Hold each input high and low, until a state that costs has moved as far as matters."""
    dx, dynamics, usual = task.state_dim, task.dynamics, typical_sizes(task)
    start, cost = resting_point(task), quadratic_cost(task)
    reach = np.full(dx, np.nan) if cost is None else cost.reach[:dx]
    pushes = np.vstack([np.diag(usual[dx:]), -np.diag(usual[dx:])])
    inputs = task.limits.clip(start[dx:] + pushes).T
    steps = min(task.horizon, _LONGEST_TRIAL) + dynamics.delays.longest
    starts = dynamics.full_states(np.repeat(start[:dx, None], len(pushes), axis=1))
    with np.errstate(all="ignore"):
        states = replay(dynamics, theta, starts, np.broadcast_to(inputs, (steps, *inputs.shape)))[0]
        moves = np.abs(states - start[:dx, None])
        is_near = np.cumprod(~(moves > reach[:, None]).any(axis=1), axis=0)
        is_kept = np.vstack([is_near[:1], is_near[:-1]]) * (moves < 1e100).all(axis=1) > 0
        moved = np.where(is_kept[:, None], moves, 0.0).max(axis=(0, 2))
        points = np.concatenate([states, np.broadcast_to(inputs, (steps + 1, *inputs.shape))], 1)
        points = points.transpose(1, 0, 2)[:, is_kept]
        costs = task.batch_cost(points, task.horizon // 2)[0]
    own = np.where(np.isnan(reach) & (moved > 1e-9 * np.abs(start[:dx])), moved, usual[:dx])
    sizes = np.append(np.maximum(own, 1e-5 * np.abs(start[:dx])), usual[dx:])
    return Motion(sizes, points[:, np.nan_to_num(costs, nan=np.inf).argmin()])


def values_at(task: ControlProblem, points: Array, thetas: Array) -> Array:
    """[next full state, y] at columns [full state, u]."""
    dynamics, size = task.dynamics, len(points) - task.input_dim
    following = dynamics.step(points[:size], points[size:], thetas)
    return np.vstack([following, dynamics.measure(points[:size], thetas)])


def tangents(task: ControlProblem, points: Array, thetas: Array, steps: Array) -> Array:
    """For each row [x, u] of `points` and θ of `thetas`, `values_at` as a matrix on z − point.

    One call takes them all, so that they share the integrator's substeps.
    """
    steps = held(task, steps)
    count, size = len(points), len(steps)
    shifts = np.vstack([np.diag(steps), -np.diag(steps), 0 * steps])
    moved = np.array([held(task, point) for point in points])[:, None] + shifts
    each = thetas.T if count == 1 else np.repeat(thetas.T, len(shifts), axis=1)
    with np.errstate(all="ignore"):
        values = values_at(task, moved.reshape(-1, size).T, each).reshape(-1, count, len(shifts))
        widths = np.einsum("kii->ki", moved[:, :size] - moved[:, size:-1])
        slopes = (values[..., :size] - values[..., size:-1]) / widths
    return np.insert(slopes, size - task.input_dim, values[..., -1], axis=2).swapaxes(0, 1)


def is_affine(task: ControlProblem, theta: Array, sizes: Array) -> bool:
    """Whether the step and the sensor are affine, near θ and as far as the states may go."""
    rng, point, steps = np.random.default_rng(0), held(task, resting_point(task)), held(task, sizes)
    # A term whose coefficient is zero at θ still matters to the Hessian.
    nudge = 0.01 * parameter_sizes(task, theta) * rng.uniform(0.5, 1.0, theta.size)
    clouds = np.hstack([scale * rng.standard_normal((len(point), _CLOUD)) for scale in _SCALES])
    units = np.hstack([np.eye(len(point), len(point) + 1), clouds])
    with np.errstate(all="ignore"):
        points = point[:, None] + steps[:, None] * units
        values = values_at(task, points, parameter_ends(task, theta, nudge)[0])
        matrix, found = np.hsplit(values, [len(point) + 1])
        matrix[:, :-1] -= matrix[:, -1:]
        lifted = with_one(clouds, len(point))
        change = np.abs(matrix[:, :-1]) @ (np.abs(clouds) + 1)
        terms = np.abs(matrix[:, :-1]) @ np.abs(point / steps) + np.abs(matrix[:, -1])
        allowed = 1e-9 * change + 1e-12 * terms[:, None] * np.abs(lifted).sum(axis=0)
        return bool((np.abs(matrix @ lifted - found) <= allowed).all())
