"""From a posterior to a controller."""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from agents.estimation.posterior import Posterior
from gym_taskexp.checks import Array, unknown
from gym_taskexp.control.base import Controller, warn_if_failed
from gym_taskexp.control.parametric.softmin import law_class, softmin_controller
from gym_taskexp.task import Task
from gym_taskexp.uncertainty import SMALL_RIDGE

SYNTHESES = ("optimal", "averaged", "softmin")
_DRAWS = 31
# In prior spreads: how far the parameters that fit the data may curve away from a line.
_CURVATURE = 0.1


def check_synthesis(task: Task, synthesis: str) -> None:
    if not isinstance(synthesis, str) or synthesis not in SYNTHESES:
        raise unknown("synthesis", synthesis, SYNTHESES)
    if synthesis == "softmin":
        law_class(task.controller)


def controller_for(posterior: Posterior, synthesis: str, rng: np.random.Generator) -> Controller:
    """The best for the estimate, the best on average over draws, or the paper's softmin."""
    task = posterior.task
    model = posterior.model
    if synthesis == "softmin":
        return softmin_controller(law_class(task.controller), task, model, rng)
    if task.controller.uses_covariance:  # which is all that draws would tell it
        covariance = _bounded_covariance(posterior)
        proposed = task.controller.synthesise_with_covariance(task, model, covariance, rng, 1.0)
        return warn_if_failed(proposed)
    if synthesis == "averaged":
        draws = [model._replace(parameters=draw) for draw in _centred_draws(posterior, rng)]
        return task.controller.averaged(task, [model, *draws], rng)
    return task.controller.optimise(task, model, rng)


def centred(draws: Array, posterior: Posterior) -> Array:
    """Flat draws, one a column, shifted so that their mean is the estimate where the bounds allow.

    Otherwise the sampling error of their mean would pass into what is averaged over them.
    """
    dynamics = posterior.task.dynamics
    offsets = draws.T - posterior.mean.ravel()
    shifted = draws.T - offsets.mean(axis=0)
    is_inside = ((dynamics.low <= shifted) & (shifted <= dynamics.high)).all(axis=0)
    return np.where(is_inside, shifted, draws.T).T


def _bounded_covariance(posterior: Posterior) -> Array:
    """What the data leave open is no wider than its prior's spread, and keeps its correlations.

    Parameters may each be unknown, and yet be known well in the combination that matters.
    """
    is_open = np.isinf(posterior.errors.ravel())
    if not is_open.any():
        return posterior.covariance()
    covariance = block_diag(*posterior.uncertainty.covariance(posterior.covariates, SMALL_RIDGE))
    # In these units, the settled parameters together stay within 1.
    settled_sizes = np.sqrt(len(covariance) * covariance.diagonal())
    sizes = np.where(is_open, posterior.task.dynamics.spread, settled_sizes)
    sizes = np.where(sizes > 0, sizes, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(sizes, sizes))
    root = sizes[:, None] * vectors * np.sqrt(values.clip(0, 1))
    return np.asarray(root @ root.T + np.diag((is_open * _CURVATURE * sizes) ** 2))


def _centred_draws(posterior: Posterior, rng: np.random.Generator) -> Array:
    draws = np.array([posterior.sample(rng).ravel() for _ in range(_DRAWS)])
    return centred(draws.T, posterior).T.reshape(_DRAWS, *posterior.task.shape)


def has_margins(task: Task) -> bool:
    """Whether the controller stays back from limits, at a cost that its Hessian leaves out."""
    return task.has_constraints and task.controller.uses_covariance
