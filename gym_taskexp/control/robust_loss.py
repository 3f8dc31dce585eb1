"""The mean cost over draws of a model, made safe from draws that no controller can hold."""

from __future__ import annotations

import numpy as np

from gym_taskexp.checks import Array

# Beyond this many times the usual cost, a cost counts by its logarithm.
_KNEE = 100.0
_LOST = 1e150


def knee_of(costs: Array) -> float:
    """Where costs stop counting in full, given those of a fair controller."""
    finite = np.abs(costs[np.abs(costs) < _LOST])
    return _KNEE * float(np.median(finite)) + 1e-300 if len(finite) else np.inf


def softened(costs: Array, knee: float) -> Array:
    if knee == np.inf:
        return costs
    beyond = np.log(np.fmin(np.maximum(costs, knee), _LOST)) - np.log(knee)
    return np.fmin(costs, knee) + knee * beyond


def weights_of(costs: Array, knee: float) -> Array:
    """The slope of `softened`: how much each cost still counts."""
    return np.where(costs < _LOST, knee / np.fmax(costs, knee), 0.0)
