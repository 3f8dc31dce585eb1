"""When a rough descent may cross each sample in one midpoint step, in half the time or less.

No estimate rests on it: one that is reported always ends its descent under the full integrator.
"""

from __future__ import annotations

import copy
import dataclasses

from agents.estimation.prediction_error.objective import NegativeLogPosterior
from gym_taskexp.checks import Array

_NEGLIGIBLE_COST = 1.0  # nats


def coarsened(objective: NegativeLogPosterior, values: Array) -> NegativeLogPosterior:
    """`objective` under the coarse step, if that hardly changes its cost at `values`."""
    likelihood = objective.likelihood
    if likelihood.compiled.form != "rates" or likelihood.is_affine:
        return objective
    coarse = copy.copy(objective)
    coarse.likelihood = copy.copy(likelihood)
    coarse.likelihood.compiled = dataclasses.replace(likelihood.compiled, is_coarse=True)
    is_close = abs(coarse.cost(values) - objective.cost(values)) < _NEGLIGIBLE_COST
    return coarse if is_close else objective
