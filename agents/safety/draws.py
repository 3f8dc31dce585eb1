"""Rigs that the posterior holds possible, and how much it can promise."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri, stdtrit

from agents.estimation import Posterior
from gym_taskexp.checks import Array
from gym_taskexp.task import Model, Task
from gym_taskexp.trajectory import Trajectory
from gym_taskexp.trajopt.feasible_set import FeasibleSet

_REDRAWS = 16
# Without a prior, the first run has this share of the inputs' range, and each may grow so much.
_FIRST_SHARE, _GROWTH = 0.1, 2.0


def parameter_draws(posterior: Posterior, rng: np.random.Generator, count: int) -> Array:
    """Flat θ, one a column, within its bounds.

    What no experiment can see is held still, since a straight draw would leave its curved ridge.
    """
    dynamics = posterior.task.dynamics
    if _is_open(posterior) or (posterior.shrinks and not _is_blind(posterior)):
        return np.column_stack([posterior.sample(rng).ravel() for _ in range(count)])
    # `sample` is for planning, and narrows what is very wide. This is the Gaussian itself.
    covariance = posterior.uncertainty.covariance(posterior.covariates, 0.01)
    scale = np.sqrt(np.einsum("ijj->ij", covariance).clip(0))[:, :, None]
    values, vectors = np.linalg.eigh(covariance / (scale * scale.swapaxes(1, 2) + 1e-300))
    roots = scale * vectors * np.sqrt(values.clip(0))[:, None]
    mean, low, high = (p.reshape(-1, 1) for p in (posterior.mean, dynamics.low, dynamics.high))
    draws, wanted = np.empty((dynamics.size, count)), np.arange(count)
    for _ in range(_REDRAWS):
        noise = roots @ rng.standard_normal((*values.shape, len(wanted)))
        draws[:, wanted] = mean + noise.reshape(dynamics.size, -1)
        own = np.flatnonzero(dynamics.per_run)  # the next run has new values of these
        draws[np.ix_(own, wanted)] += dynamics.spread[own, None] * rng.standard_normal(
            (len(own), len(wanted))
        )
        if not len(wanted := np.flatnonzero(((draws < low) | (draws > high)).any(axis=0))):
            break
    return draws.clip(low, high)


def is_noise_known(posterior: Posterior) -> bool:
    dynamics = posterior.task.dynamics
    is_given = dynamics.known_noise is not None and dynamics.known_sensor_noise is not None
    return is_given or bool(posterior.count)


def has_prior(task: Task) -> bool:
    """Whether every unknown has a `std`. A guess without one is no prior."""
    return bool((task.belief.precision > 0)[task.belief.free].all())


def has_model(posterior: Posterior) -> bool:
    """Whether the estimate is anything to plan on. A `std` with no guess is one about zero."""
    task = posterior.task
    return bool(posterior.count or task.dynamics.has_guess or (task.is_guarded and has_prior(task)))


def is_promised(posterior: Posterior) -> bool:
    """Whether the data and the prior determine all that the bounded states may depend on."""
    task = posterior.task
    if has_prior(task) or not posterior.count:
        return has_prior(task) and is_noise_known(posterior)
    names = {task.state_names[i] for i in task.state_limits.bounded}
    is_hidden = not (task.dynamics.reads_state or names <= set(task.output_names))
    has_spare = task.known_noise is not None or posterior.count > task.shape[-1] + 2
    return has_spare and not (_is_open(posterior) or (is_hidden and _is_blind(posterior)))


def no_promise(posterior: Posterior) -> str:
    """The warning for a posterior that promises nothing, with what would mend that."""
    task, dynamics = posterior.task, posterior.task.dynamics
    missing = ["a std for each parameter"] * (not has_prior(task))
    if not posterior.count:
        missing += ["noise_var"] * (dynamics.known_noise is None)
        missing += ["sensor_var"] * (dynamics.known_sensor_noise is None)
    return (
        "nothing is promised about state_bounds until the data determine the model, so inputs "
        f"start small and grow run by run: give {' and '.join(missing)} for a promise at once"
    )


def _is_blind(posterior: Posterior) -> bool:
    blind = posterior.uncertainty.blind
    return blind is not None and bool(blind.size)


def _is_open(posterior: Posterior) -> bool:
    """Whether more data could settle something that these leave wholly open."""
    uncertainty = replace(posterior.uncertainty, blind=None)
    return bool(np.isinf(uncertainty.errors(posterior.covariates)).any())


def noise_of(posterior: Posterior) -> Model:
    """The estimate, with no process noise where that is neither given nor measured yet."""
    if posterior.count or posterior.task.known_noise is not None:
        return posterior.model
    return posterior.model._replace(noise_var=np.zeros(posterior.task.state_dim))


def start_small(
    feasible_set: FeasibleSet, posterior: Posterior, runs: Sequence[Trajectory]
) -> None:
    """Without a prior, hold inputs to twice what has been tried, or what the guess needs."""
    task = posterior.task
    if not task.has_state_bounds or (has_prior(task) and is_noise_known(posterior)):
        return
    low, high, rest = task.limits
    usual = math.sqrt((task.power or math.inf) / task.input_dim)
    first = _FIRST_SHARE * np.minimum(np.maximum(high - rest, rest - low), 3 * usual)
    tried = [rest, *(run.inputs for run in (*task.prior.data, *runs))]
    if has_model(posterior) and not posterior.count:
        resting = feasible_set.at_rest(task.horizon)
        tried.append(feasible_set.project(resting.inputs, task.budget, resting)[0].inputs)
    feasible_set.restrict_inputs(
        np.maximum(first, _GROWTH * np.abs(np.vstack(tried) - rest).max(axis=0))
    )


def mirrored_normals(rng: np.random.Generator, rows: int, pairs: int) -> Array:
    """Columns of zeros, of draws and of their negatives, whose covariance is exactly I."""
    half = np.linalg.qr(rng.standard_normal((pairs, rows)))[0].T * math.sqrt(pairs)
    return np.hstack([np.zeros((rows, 1)), half, -half])


def inflation(posterior: Posterior, pairs: int, chance: float) -> float:
    """By how much mirrored draws must be widened for a rig to pass all with only this `chance`."""
    task, widening = posterior.task, 1.0
    if posterior.count and (task.known_noise is None or task.dynamics.known_sensor_noise is None):
        spare = max(posterior.count - task.shape[-1], 3)
        widening = stdtrit(spare, chance) / ndtri(chance) if chance < 0.4 else 1.0
    return float(widening * _normal_inflation(pairs, chance))


@functools.lru_cache(maxsize=64)
def _normal_inflation(pairs: int, chance: float) -> float:
    draws = np.random.default_rng(0).standard_normal((4000, pairs))
    furthest = np.abs(draws).max(axis=1) / np.sqrt(np.mean(draws**2, axis=1))

    def surplus(factor: float) -> float:
        return float(np.mean(ndtr(-factor * furthest))) - chance

    return 1.0 if surplus(1.0) <= 0 else float(brentq(surplus, 1.0, 20.0))
