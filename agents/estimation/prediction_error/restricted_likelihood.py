"""Noise levels by restricted maximum likelihood, which allows for what the fit itself absorbs.

At the likelihood's peak, slow process noise hides in the parameters and the first states, and error
bars come out too small. Integrating those out adds ½ log det F to the cost, with F their
information. For least squares, this is the division by n − p.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from agents.estimation.prediction_error.coarse_shortcut import coarsened
from agents.estimation.prediction_error.levenberg_marquardt import (
    FINE_TOLERANCE,
    LevenbergMarquardt,
)
from agents.estimation.prediction_error.objective import Evaluation, NegativeLogPosterior
from gym_taskexp.checks import Array
from gym_taskexp.filtering.fisher_information import BlockInformation
from gym_taskexp.filtering.value_layout import Unknowns
from gym_taskexp.numerics.linalg import diagonal

_MOST_STEPS = 12
_TOLERANCE = 2e-3  # nats
_DAMPING = 1e-4
_FACTOR = 1.2  # by which a variance is raised, for the derivative of log det F
_SLIGHT_GRADIENT = 0.05  # nats, beside half of one for each unknown
# Each unknown has absorbed about half a nat, so a step that costs this much has gone astray.
_MOST_COST_AN_UNKNOWN = 2.0
_RELATIVE_RIDGE = 1e-7
_ABSOLUTE_RIDGE = 1e-10


class _Penalty(NamedTuple):
    """The derivative of ½ log det F in the logarithm of each variance, and where it was taken."""

    gradient: Array
    variances: Array

    def gradient_at(self, variances: Array) -> Array | None:
        """None if one has moved too far. While a variance hardly matters, its part is linear."""
        ratios = variances / self.variances
        is_slight = np.abs(self.gradient) * ratios.clip(1) < _SLIGHT_GRADIENT
        is_steady = (ratios < _FACTOR) & (ratios > 1 / _FACTOR)
        if not (is_slight | is_steady).all():
            return None
        return np.where(is_slight, self.gradient * ratios, self.gradient)


def with_unbiased_noise(objective: NegativeLogPosterior, optimum: Evaluation) -> Array:
    """The best values at the restricted likelihood's noise levels, from the plain `optimum`."""
    is_variance = objective.likelihood.layout.is_variance(objective.shared)
    if not is_variance.any():
        return optimum.values
    others = Unknowns(objective.parameters, objective.nuisance)
    at_fixed_noise = NegativeLogPosterior(objective.likelihood, others)
    count = len(others.shared) + len(others.nuisance) * len(optimum.values)
    highest_cost = optimum.cost + _MOST_COST_AN_UNKNOWN * count

    optimiser = LevenbergMarquardt(objective)
    variances = objective.shared[is_variance]
    current = optimum
    rough = coarsened(at_fixed_noise, current.values)
    penalty = _penalty_at(rough, current.values, variances)
    for _ in range(_MOST_STEPS):
        penalty_gradient = penalty.gradient_at(current.values[0, variances])
        if penalty_gradient is None:
            penalty = _penalty_at(rough, current.values, variances)
            penalty_gradient = penalty.gradient
        gradient = current.gradient.copy()
        gradient[is_variance] += penalty_gradient
        if not np.isfinite(gradient).all():
            break
        step = optimiser.propose(replace(current, gradient=gradient), _DAMPING)
        trial = objective.evaluate(step.values)
        if not trial.cost < highest_cost:
            break
        current = trial
        if not step.predicted_reduction > _TOLERANCE:
            break
    return LevenbergMarquardt(at_fixed_noise).minimise(current.values, FINE_TOLERANCE).values


def _penalty_at(objective: NegativeLogPosterior, values: Array, variances: Array) -> _Penalty:
    base = objective.evaluate(values)
    penalties = []
    for index in variances:
        raised = values.copy()
        raised[:, index] *= _FACTOR
        penalties.append(_half_log_det(objective.evaluate(raised), base))
    gradient = (np.array(penalties) - _half_log_det(base, base)) / math.log(_FACTOR)
    return _Penalty(gradient, values[0, variances])


def _half_log_det(point: Evaluation, base: Evaluation) -> float:
    """½ log det F at `point`. A fixed ridge, from `base`, keeps out what the data leave open."""
    if not point.cost < np.inf:
        return math.nan
    information = BlockInformation(
        _with_ridge(point.information.shared, base.information.shared),
        point.information.cross,
        _with_ridge(point.information.nuisance, base.information.nuisance),
    )
    complement = information.without_nuisance(damping=0.0).complement
    of_nuisance = np.linalg.slogdet(information.nuisance).logabsdet.sum()
    return float(of_nuisance + np.linalg.slogdet(complement).logabsdet) / 2


def _with_ridge(matrices: Array, reference: Array) -> Array:
    padded = matrices.copy()
    diagonal(padded)[...] += _RELATIVE_RIDGE * diagonal(reference) + _ABSOLUTE_RIDGE
    return padded
