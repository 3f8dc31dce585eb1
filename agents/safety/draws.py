"""Draws of θ from the posterior itself, for judging risk."""

from __future__ import annotations

import numpy as np

from agents.estimation import Posterior
from agents.safety.promise import has_blind_directions, has_open_parameters
from gym_taskexp.checks import Array
from gym_taskexp.numerics.linalg import covariance_root
from gym_taskexp.uncertainty import SMALL_RIDGE

_REDRAWS = 16  # of a draw outside the bounds, before it is clipped


def parameter_draws(posterior: Posterior, rng: np.random.Generator, count: int) -> Array:
    """Flat θ, one a column, within its bounds.

    What no experiment can see is held still, since a straight draw would leave its curved ridge.
    """
    is_mixture = posterior.shrinks and not has_blind_directions(posterior)
    if is_mixture or has_open_parameters(posterior):
        return np.column_stack([posterior.sample(rng).ravel() for _ in range(count)])

    # `sample` is for planning, and narrows what is very wide. This is the Gaussian itself.
    dynamics = posterior.task.dynamics
    roots = covariance_root(posterior.uncertainty.covariance(posterior.covariates, SMALL_RIDGE))
    low, high = dynamics.low[:, None], dynamics.high[:, None]
    per_run = np.flatnonzero(dynamics.per_run)

    def unbounded_draws(count: int) -> Array:
        errors = roots @ rng.standard_normal((*roots.shape[:2], count))
        theta = posterior.mean.reshape(-1, 1) + errors.reshape(dynamics.size, count)
        # The next run has new values of these.
        theta[per_run] += dynamics.spread[per_run, None] * rng.standard_normal(
            (len(per_run), count)
        )
        return theta

    draws = np.empty((dynamics.size, count))
    wanted = np.arange(count)
    for _ in range(_REDRAWS):
        draws[:, wanted] = unbounded_draws(len(wanted))
        wanted = np.flatnonzero(((draws < low) | (draws > high)).any(axis=0))
        if not len(wanted):
            break
    return draws.clip(low, high)
