"""Searches over unknown dead times, which a descent alone would seldom find."""

from __future__ import annotations

import numpy as np

from agents.estimation.prediction_error.levenberg_marquardt import (
    ROUGH_TOLERANCE,
    LevenbergMarquardt,
)
from agents.estimation.prediction_error.objective import Evaluation, NegativeLogPosterior
from gym_taskexp.checks import Array

_MOST_DELAYS = 64
_PAST_THE_KINK = 0.6  # steps


def scan_delays(objective: NegativeLogPosterior, values: Array) -> Array:
    """`values` with the best whole delays. Under white inputs, their basins are one step wide."""
    dynamics = objective.likelihood.dynamics
    for index in _unknown_delays(objective):
        low, high = dynamics.low[index], dynamics.high[index]
        delays = np.unique(np.linspace(low, high, _MOST_DELAYS).round().clip(low, high))
        values = min([_with_delay(values, index, delay) for delay in delays], key=objective.cost)
    return values


def try_neighbouring_delays(optimiser: LevenbergMarquardt, best: Evaluation) -> Evaluation:
    """The cost has a kink at each whole delay, so descend from either side while that helps."""
    dynamics = optimiser.objective.likelihood.dynamics
    for index in _unknown_delays(optimiser.objective):
        for side in (-1, 1):
            while True:
                nearest_kink = np.floor(best.values[0, index] + 0.5)
                delay = nearest_kink + side * _PAST_THE_KINK
                delay = np.clip(delay, dynamics.low[index], dynamics.high[index])
                optimum = optimiser.minimise(
                    _with_delay(best.values, index, delay), ROUGH_TOLERANCE
                )
                if not optimum.cost < best.cost - ROUGH_TOLERANCE:
                    break
                best = optimum
    return best


def locates_delays(objective: NegativeLogPosterior, optimum: Evaluation) -> bool:
    """Whether the data fix each unknown delay to within a step, given the other values there."""
    delays = _unknown_delays(objective)
    information = np.diag(optimum.information.shared)[np.isin(objective.shared, delays)]
    units = objective.likelihood.units(optimum.values)[0, delays]
    return bool((information > units**2).all())


def _unknown_delays(objective: NegativeLogPosterior) -> Array:
    return np.intersect1d(objective.likelihood.dynamics.delays.named, objective.shared)


def _with_delay(values: Array, index: int, delay: float) -> Array:
    changed = values.copy()
    changed[:, index] = delay
    return changed
