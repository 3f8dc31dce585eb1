"""When and how a planner allows for the process noise.

A plan is valued along its mean path. That misleads where the model is *sharp*: where what a step
teaches curves within one step's noise. Each step is then averaged over a few *noise samples*, which
are fixed offsets of the state.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from gym_taskexp.checks import Array
from gym_taskexp.numerics.differences import jacobian
from gym_taskexp.sizes import affordable
from gym_taskexp.task import Model, Task

# A model is sharp if this share of some sensitivity's mean square is curvature within the noise.
_SHARP_SHARE = 0.1
_PROBES = 1024
_PROBE_SPREAD = 10  # around the start, in deviations of the noise
_FEATURE_SAMPLES = 24
_FILTER_SAMPLES = 8  # fewer, since each is taken under every perturbation
_PARAMETER_STEP = 1e-4  # as a share of the parameter's prior spread
# A finite difference spans this share of the samples' range, to step over the ripple between them.
RIPPLE_SHARE = 0.05


def noise_samples(task: Task, model: Model, count: int) -> Array:
    """`count` points (dx × count) that stand in for one step of noise; fewer for a huge task."""
    variables = task.state_dim + task.input_dim
    count = affordable(count, (task.horizon + variables) * (variables + task.dynamics.blocks[1]))
    return np.sqrt(model.noise_var)[:, None] * _mirrored_hypercube(task.state_dim, count)


def feature_sample_count(task: Task, model: Model) -> int:
    """How many noise samples a regression needs."""
    is_sharp = _are_features_sharp(task, tuple(model.noise_var.tolist()))
    return _FEATURE_SAMPLES if is_sharp else 1


def filter_sample_count(task: Task, model: Model) -> int:
    """How many noise samples any other model needs."""
    if not model.noise_var.any():
        return 1
    theta = tuple(model.parameters.ravel().tolist())
    return _FILTER_SAMPLES if _is_step_sharp(task, theta, tuple(model.noise_var.tolist())) else 1


@functools.cache
def _mirrored_hypercube(dim: int, count: int) -> Array:
    """A Latin hypercube of normal quantiles, in which column k mirrors column −1−k.

    The mirror cancels every odd moment. `scipy.stats.qmc` has no such design.
    """
    lower_half = ndtri((np.arange(count // 2) + 0.5) / count)
    rng = np.random.default_rng(0)
    rows = [lower_half]
    for _ in range(dim - 1):
        rows.append(rng.permutation(lower_half) * rng.choice([-1, 1], len(lower_half)))
    centre = np.zeros((dim, count % 2))
    return np.hstack([rows, centre, -np.flip(rows, axis=1)])


@functools.lru_cache(maxsize=32)
def _are_features_sharp(task: Task, noise_var: tuple[float, ...]) -> bool:
    def features(states: Array, inputs: Array) -> Array:
        signals = _spread_over(task.course.values, _PROBES)
        return task.batch_features(task.dynamics.layout.function_arguments(states, inputs, signals))

    return _is_sharp(task, np.array(noise_var), features)


@functools.lru_cache(maxsize=32)
def _is_step_sharp(task: Task, theta: tuple[float, ...], noise_var: tuple[float, ...]) -> bool:
    sensitivities = functools.partial(_step_sensitivities, task, np.array(theta))
    return _is_sharp(task, np.array(noise_var), sensitivities)


def _is_sharp(task: Task, noise_var: Array, sensitivities: Callable[[Array, Array], Array]) -> bool:
    """By second differences of `sensitivities(states, inputs)` across the noise, near the start."""
    rng = np.random.default_rng(0)
    noise_std = np.sqrt(noise_var)[:, None]
    start = task.draw_starts(rng, 1)
    states = start + _PROBE_SPREAD * noise_std * rng.standard_normal((task.state_dim, _PROBES))
    input_size = np.sqrt(min(task.power or np.inf, task.limits.peak_power))
    moves = input_size * rng.standard_normal((_PROBES, task.input_dim))
    inputs = task.limits.clip(task.limits.rest + moves).T
    noise = noise_std * rng.standard_normal(states.shape)
    with np.errstate(all="ignore"):
        below = sensitivities(states - noise, inputs)
        centre = sensitivities(states, inputs)
        above = sensitivities(states + noise, inputs)
        curvature = np.mean(((above + below) / 2 - centre) ** 2, axis=1)
        return bool((curvature > _SHARP_SHARE * np.mean(centre**2, axis=1)).any())


def _spread_over(table: Array, count: int) -> Array:
    """`count` evenly spaced rows, so that the probes meet the signals' whole course."""
    return table[np.arange(count) * len(table) // count]


def _step_sensitivities(task: Task, theta: Array, states: Array, inputs: Array) -> Array:
    """How far each unknown parameter moves the next state, at the first few of the points."""
    dynamics = task.dynamics
    unknown = np.flatnonzero(dynamics.spread)
    if not len(unknown):
        return np.zeros((0, 1))
    count = affordable(_PROBES // 4, (len(theta) + task.state_dim) * (len(unknown) + 1))
    full_states = dynamics.full_states(states[:, :count])
    schedule = _spread_over(dynamics.schedule, count)

    def next_states(values: Array) -> Array:
        """A column for each column of `values`: x' at all the points, flattened."""
        copies = values.shape[1]
        thetas = np.repeat(theta[:, None], copies, axis=1)
        thetas[unknown] = values
        stepped = dynamics.step(
            np.tile(full_states, copies),
            np.tile(inputs[:, :count], copies),
            thetas.repeat(count, axis=1),
            np.tile(schedule, (copies, 1)),
        )
        stepped = stepped[dynamics.layout.state].reshape(task.state_dim, copies, count)
        return stepped.swapaxes(1, 2).reshape(-1, copies)

    steps = _PARAMETER_STEP * dynamics.spread * np.where(theta < dynamics.high, 1, -1)
    linearised = jacobian(next_states, theta[unknown, None], steps[unknown], central=False)
    derivatives = linearised.jacobians.reshape(task.state_dim, count, len(unknown))
    return np.asarray(np.linalg.norm(derivatives, axis=0).T)
