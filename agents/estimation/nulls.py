"""The prior of adaptive shrinkage: what each entry may be shrunk to, and at which scales."""

from __future__ import annotations

import functools

import numpy as np

from agents.estimation.gibbs import Mixture
from gym_taskexp.checks import Array
from gym_taskexp.task import Task

# The components' deviations, in the entry's standard errors. The first is a point at the null. The
# others are centred on the guess, and the last stretches to reach any estimate.
_SCALES = np.array([0, 0, 1, 3, 10, 30, 100, 300, 1e3, 1e4, 1e5])
# Entries with a guess of their own learn their weights apart. Concentrations below 1 let a scale
# that no entry needs lose nearly all its weight.
_CONCENTRATION = np.full((2, len(_SCALES)), 0.1)
_CONCENTRATION[0, 0] = 0.5


@functools.lru_cache(maxsize=32)
def nulls(task: Task) -> Array:
    """θ with no effect in it: zeros, but for the entries of `A` by which each state stays put."""
    null = np.zeros(task.shape)
    if task.features is None:
        return null
    rng = np.random.default_rng(0)
    starts = task.draw_starts(rng, 8)
    states = starts + 0.01 * (1 + np.abs(starts)) * rng.random(starts.shape)
    inputs = task.limits.clip(0.1 * rng.standard_normal((8, task.input_dim)))
    values = task.batch_features(np.vstack([states, inputs.T]))
    for row, state in zip(null, states, strict=True):
        with np.errstate(all="ignore"):
            ratios = state / values
            own = np.flatnonzero(np.ptp(ratios, axis=1) < 1e-12 * np.abs(ratios[:, 0]))[:1]
        row[own] = ratios[own, 0]
    return null


def mixture_prior(task: Task, origin: Array, units: Array, errors: Array) -> Mixture:
    """The prior of (θ − `origin`) / `units`. `errors` are in those units; 0 holds an entry."""
    dynamics, shape = task.dynamics, origin.shape
    guess, precision, _ = (part.reshape(shape) for part in task.belief)
    null, low, high = (part.reshape(shape) for part in (nulls(task), dynamics.low, dynamics.high))
    centre = np.where(dynamics.has_guess | (precision > 0), guess, null)
    is_guessed, is_held = centre != null, errors == 0

    centres = np.repeat(((centre - origin) / units)[..., None], len(_SCALES), axis=2)
    centres[..., 0] = (null - origin) / units
    variances = (np.maximum(errors, 1.0)[..., None] * _SCALES) ** 2
    variances[..., -1] += centres[..., -1] ** 2
    # No component is wider than the user's own prior.
    variances /= 1 + variances * (precision * units**2)[..., None]
    variances[is_held], centres[is_held] = 0.0, 0.0

    plausibility = np.ones_like(centres)
    plausibility[..., 0] = np.exp(-0.5 * precision * (null - centre) ** 2)
    plausibility[..., 1] = is_guessed & (precision == 0)
    if task.features is None:
        # A physical guess is never exact, and equations may not survive an uninvited zero.
        plausibility[..., 0] *= (guess == 0) | (low == 0) | (high == 0)
        plausibility[..., 1] = 0.0
    groups = np.where(is_held, -1, is_guessed.astype(int))
    return Mixture(centres, variances, plausibility, groups, _CONCENTRATION)
