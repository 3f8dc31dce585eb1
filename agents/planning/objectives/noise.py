"""When and how a planner allows for the noise."""

from __future__ import annotations

import functools

import numpy as np
from scipy.special import ndtri

from gym_taskexp.checks import Array
from gym_taskexp.sizes import affordable
from gym_taskexp.task import Model, Task

_PROBES = 1024
# Features count as sharp if this share of some feature's variation happens within the noise.
_SHARP = 0.1
_SHARP_SAMPLES = 24
_SHARP_LANE_SAMPLES = 8  # fewer, since each is taken in every lane


def noise_offsets(task: Task, model: Model, count: int) -> Array:
    """`count` points (dx × count) that stand in for one step of noise; fewer for a huge task."""
    variables = task.state_dim + task.input_dim
    count = affordable(count, (task.horizon + variables) * (variables + task.dynamics.blocks[1]))
    return np.sqrt(model.noise_var)[:, None] * _quantiles(len(model.noise_var), count)


@functools.cache
def _quantiles(dim: int, count: int) -> Array:
    """A Latin hypercube of normal quantiles, in which column k mirrors column −1−k."""
    half = ndtri((np.arange(count // 2) + 0.5) / count)
    rng = np.random.default_rng(0)
    rows = [half] + [rng.permutation(half) * rng.choice([-1, 1], len(half)) for _ in range(dim - 1)]
    return np.hstack([rows, np.zeros((dim, count % 2)), -np.flip(rows, axis=1)])


def default_samples(task: Task, model: Model) -> int:
    """1, unless what a step teaches bends within its noise, so that the mean path misleads."""
    noise_var = tuple(model.noise_var.tolist())
    if task.dynamics.is_regression:
        return _SHARP_SAMPLES if _is_sharp(task, noise_var) else 1
    theta = tuple(model.parameters.ravel().tolist())
    return _SHARP_LANE_SAMPLES if any(noise_var) and _is_sharp(task, noise_var, theta) else 1


@functools.lru_cache(maxsize=32)
def _is_sharp(task: Task, noise_var: tuple[float, ...], theta: tuple[float, ...] = ()) -> bool:
    sigma, rng = np.sqrt(noise_var)[:, None], np.random.default_rng(0)
    start = task.draw_starts(rng, 1)
    states = start + 10 * sigma * rng.standard_normal((task.state_dim, _PROBES))
    spread = np.sqrt(min(task.power or np.inf, task.limits.peak_power))
    inputs = task.limits.clip(spread * rng.standard_normal((_PROBES, task.input_dim))).T
    noise = sigma * rng.standard_normal(states.shape)
    with np.errstate(all="ignore"):
        below, centre, above = (
            _sensitivities(task, states + sign * noise, inputs, np.array(theta))
            for sign in (-1, 0, 1)
        )
        bend = np.mean(((above + below) / 2 - centre) ** 2, axis=1)
        return bool((bend > _SHARP * np.mean(centre**2, axis=1)).any())


def _sensitivities(task: Task, states: Array, inputs: Array, theta: Array) -> Array:
    """For each parameter, how far it moves the next state. With no θ, the regressors."""
    if not len(theta):
        return task.batch_features(np.vstack([states, inputs]))
    dynamics, varied = task.dynamics, np.flatnonzero(task.dynamics.spread)
    count = affordable(_PROBES // 4, (len(theta) + task.state_dim) * (len(varied) + 1))
    moves = 1e-4 * dynamics.spread * np.where(theta < dynamics.high, 1, -1)
    lanes = theta[:, None] + np.pad(np.diag(moves)[:, varied], ((0, 0), (1, 0)))
    states, inputs = (np.tile(part[:, :count], lanes.shape[1]) for part in (states, inputs))
    moved = dynamics.step(dynamics.full_states(states), inputs, lanes.repeat(count, axis=1))
    moved = moved[: task.state_dim].reshape(task.state_dim, -1, count)
    return np.asarray(np.linalg.norm(moved[:, 1:] - moved[:, :1], axis=0))
