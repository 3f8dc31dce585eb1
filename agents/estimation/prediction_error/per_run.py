"""The estimates and standard errors of the parameters that have a value in each run."""

from __future__ import annotations

import numpy as np

from agents.estimation.prediction_error.objective import NegativeLogPosterior
from gym_taskexp.checks import Array
from gym_taskexp.filtering.fisher_information import BlockInformation
from gym_taskexp.numerics.linalg import diagonal, solve_damped
from gym_taskexp.uncertainty import FILTER_RIDGE, RIDGE_SENSITIVITY

_LEAST_INFORMATION = 1e-10


def per_run_estimates(
    objective: NegativeLogPosterior, values: Array
) -> dict[str, tuple[Array, Array]]:
    """For each such parameter, its values, with errors that allow for those of the shared ones."""
    likelihood = objective.likelihood
    dynamics = likelihood.dynamics
    if not dynamics.per_run.any():
        return {}
    information = objective.evaluate(values).information
    is_variance = likelihood.layout.is_variance(objective.shared)
    coarse = _nuisance_variances(information, is_variance, FILTER_RIDGE)
    fine = _nuisance_variances(information, is_variance, FILTER_RIDGE / 10)
    has_effect = diagonal(information.nuisance) > _LEAST_INFORMATION
    is_determined = has_effect & (fine <= RIDGE_SENSITIVITY * coarse)
    units = likelihood.units(values)[:, objective.nuisance]
    errors = np.where(is_determined, np.sqrt(np.abs(fine)) * units, np.inf)
    return {
        dynamics.parameter_names[index]: (values[:, index], errors[:, column])
        for column, index in enumerate(np.flatnonzero(dynamics.per_run))
    }


def _nuisance_variances(information: BlockInformation, is_variance: Array, ridge: float) -> Array:
    """The diagonal of D⁻¹ + K S⁻¹ Kᵀ for each run.

    D is the run's nuisance block, and S and K are the complement and gain of its elimination.
    """
    blocks = information.nuisance
    identities = np.broadcast_to(np.eye(blocks.shape[1]), blocks.shape)
    given_shared = diagonal(solve_damped(blocks, identities, ridge))

    complement, gain = information.without_nuisance(ridge)
    # A unit of information keeps a noise level that the data leave open from spoiling the rest.
    padded = complement + np.diag(ridge * np.diag(information.shared) + is_variance)
    shared_covariance = solve_damped(padded, np.eye(len(padded)))
    from_shared = np.einsum("ros,st,rot->ro", gain, shared_covariance, gain)
    return np.asarray(given_shared + from_shared)
