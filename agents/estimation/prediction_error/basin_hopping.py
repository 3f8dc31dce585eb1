"""Basin hopping: random moves of two neighbouring parameters, which keep the others as they are.

Where parts of a model have local optima of their own, a start that moves all of them is seldom
right in each. A hop mends one part, and keeps what is right in the rest.
"""

from __future__ import annotations

import numpy as np

from agents.estimation.prediction_error.levenberg_marquardt import (
    ROUGH_TOLERANCE,
    LevenbergMarquardt,
)
from agents.estimation.prediction_error.objective import Evaluation, NegativeLogPosterior
from gym_taskexp.checks import Array

_MOST_ROUNDS = 4
_HOPS_A_ROUND = 300
_WORTHWHILE_GAIN = 1.0  # nats, which a round must gain for another to follow
# A long hop leaves the basin, for a draw around the guess. A short one only leaves its ripples.
_LONG_SHARE = 0.75
_LONG_REACH = 1.3  # of each parameter's spread
_SHORT_REACH = 0.3


def hop_basins(optimiser: LevenbergMarquardt, best: Evaluation) -> Evaluation:
    """Each round keeps the hops that lower the cost, and then descends."""
    objective = optimiser.objective
    if not len(objective.parameters):
        return best
    rng = np.random.default_rng(len(objective.likelihood.runs))
    for _ in range(_MOST_ROUNDS):
        cost_before = best.cost
        values, cost = best.values, best.cost
        for pair in _choose_pairs(objective, best, rng):
            trial = _hop(objective, values, pair, rng)
            trial_cost = objective.cost(trial)
            if trial_cost < cost:
                values, cost = trial, trial_cost
        if cost < best.cost:
            optimum = optimiser.minimise(values, ROUGH_TOLERANCE)
            if optimum.cost < best.cost:
                best = optimum
        if best.cost > cost_before - _WORTHWHILE_GAIN:
            break
    return best


def _choose_pairs(
    objective: NegativeLogPosterior, best: Evaluation, rng: np.random.Generator
) -> Array:
    """Favour the poorly known: a part that fits badly tends to flee to where it has no effect."""
    likelihood = objective.likelihood
    free = objective.parameters
    spread_in_units = likelihood.dynamics.spread[free] / likelihood.units(best.values)[0, free]
    information = np.diag(best.information.shared)[: len(free)] * spread_in_units**2
    pairs = np.lib.stride_tricks.sliding_window_view(np.arange(len(free)), min(len(free), 2))
    weights = information[pairs].clip(1).max(axis=1) ** -0.5
    return np.asarray(free[rng.choice(pairs, _HOPS_A_ROUND, p=weights / weights.sum())])


def _hop(
    objective: NegativeLogPosterior, values: Array, pair: Array, rng: np.random.Generator
) -> Array:
    dynamics = objective.likelihood.dynamics
    if rng.random() < _LONG_SHARE:
        centre = dynamics.belief.mean.ravel()[pair]
        reach = _LONG_REACH
    else:
        centre = values[0, pair]
        reach = _SHORT_REACH * rng.random()
    draw = rng.normal(centre, reach * dynamics.spread[pair])
    hopped = values.copy()
    hopped[:, pair] = draw.clip(dynamics.low[pair], dynamics.high[pair])
    return hopped
