"""When a fit may treat a model's equations as affine, which makes the filter much faster.

A few probes decide that before the fit. They can miss a narrow feature, such as a band of friction,
so the decision is checked at the final estimate. `fitting` starts again if it was wrong.
"""

from __future__ import annotations

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.filtering.affine import is_affine_at
from gym_taskexp.filtering.likelihood import Likelihood

# Tabulating a run's step takes an integration for each row of a point, so short runs gain nothing.
_LEAST_ROWS_AN_INTEGRATION = 3
_NUDGE = 0.1  # of each parameter's spread
# The integrator's own error may change a prediction by this share of the output's usual move.
_INTEGRATION_ERROR = 1e-3
# If the standardised innovations change by this much in norm, no estimate moves by more standard
# errors than that.
_NEGLIGIBLE_CHANGE = 0.1


def looks_affine(likelihood: Likelihood, values: Array) -> bool:
    """Whether the short cut saves time, and holds at each run's first state and far from it."""
    stacked = likelihood.stacked
    integrations = likelihood.dynamics.layout.rows * len(values)
    if len(stacked.inputs) <= _LEAST_ROWS_AN_INTEGRATION * integrations:
        return False
    first_states = values[:, likelihood.layout.first_state]
    return _is_affine_nearby(likelihood, values, np.repeat(first_states, np.diff(stacked.edges), 0))


def shortcut_holds(likelihood: Likelihood, values: Array) -> bool:
    """Whether the equations are affine wherever the filter goes at `values`.

    The filter is run with the short cut and without it. That shows what no probe at the samples
    can: a feature between two samples, at a sigma point, or where the step was tabulated.
    """
    quick = likelihood.with_affine(True).tracks(values)
    if not _is_affine_nearby(likelihood, values, np.vstack([track.states for track in quick])):
        return False
    exact = likelihood.with_affine(False).tracks(values)
    is_read = np.isfinite(likelihood.stacked.outputs)
    quick_errors = np.vstack([track.errors for track in quick])
    exact_errors = np.vstack([track.errors for track in exact])
    variances = np.vstack([track.variances for track in quick])
    allowance = _INTEGRATION_ERROR * likelihood.scales.outputs
    with np.errstate(all="ignore"):
        changes = (np.abs(exact_errors - quick_errors) - allowance).clip(0) / np.sqrt(variances)
        return bool(np.linalg.norm(changes[is_read]) <= _NEGLIGIBLE_CHANGE)


def _is_affine_nearby(likelihood: Likelihood, values: Array, states: Array) -> bool:
    """Probe a little beside the parameters, since one that is zero may hide a term."""
    dynamics = likelihood.dynamics
    theta = values[0, likelihood.layout.theta]
    nudge = _NUDGE * dynamics.spread
    nearby = np.where(theta + nudge <= dynamics.high, theta + nudge, theta - nudge)
    nearby = nearby.clip(dynamics.low, dynamics.high)
    return is_affine_at(dynamics, nearby, states, likelihood.stacked.drive.values)
