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


def noise_offsets(task: Task, model: Model, count: int) -> Array:
    """`count` points (dx × count) that stand in for one step of noise; fewer for a huge task."""
    variables = task.state_dim + task.input_dim
    count = affordable(count, (task.horizon + variables) * (variables + task.feature_dim))
    return np.sqrt(model.noise_var)[:, None] * _quantiles(len(model.noise_var), count)


@functools.cache
def _quantiles(dim: int, count: int) -> Array:
    """A Latin hypercube of normal quantiles, in which column k mirrors column −1−k."""
    half = ndtri((np.arange(count // 2) + 0.5) / count)
    rng = np.random.default_rng(0)
    rows = [half] + [rng.permutation(half) * rng.choice([-1, 1], len(half)) for _ in range(dim - 1)]
    return np.hstack([rows, np.zeros((dim, count % 2)), -np.flip(rows, axis=1)])


def default_samples(task: Task, model: Model) -> int:
    """1, unless some feature bends within one step's noise, so that the mean path misleads."""
    return _samples_at(task, tuple(model.noise_var.tolist()))


@functools.lru_cache(maxsize=32)
def _samples_at(task: Task, noise_var: tuple[float, ...]) -> int:
    sigma, rng = np.sqrt(noise_var)[:, None], np.random.default_rng(0)
    start = task.draw_starts(rng, 1)
    states = start + 10 * sigma * rng.standard_normal((task.state_dim, _PROBES))
    spread = np.sqrt(min(task.power or np.inf, task.limits.peak_power))
    inputs = task.limits.clip(spread * rng.standard_normal((_PROBES, task.input_dim))).T
    noise = sigma * rng.standard_normal(states.shape)
    below, centre, above = (
        task.batch_features(np.vstack([states + sign * noise, inputs])) for sign in (-1, 0, 1)
    )
    with np.errstate(all="ignore"):
        bend = np.mean(((above + below) / 2 - centre) ** 2, axis=1)
        return _SHARP_SAMPLES if (bend > _SHARP * np.mean(centre**2, axis=1)).any() else 1
