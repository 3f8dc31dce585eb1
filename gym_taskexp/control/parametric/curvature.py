"""The curvature of a sampled cost in a controller's own copy of the model's parameters."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.parametric.response_surface import (
    RETREAT,
    ResponseSurface,
    SampledCost,
    fit_response_surface,
    shortened,
)
from gym_taskexp.control.step_sizes import parameter_sizes
from gym_taskexp.problem import ControlProblem

# Differences, as shares of a parameter's size.
_FIRST_STEP = 0.01
_WIDEST_STEP = 0.06
_RANGE_OF_OTHERS = 1 / 0.7  # a little over √2, so that a fit can take steps of 1
_FAINT = 1e-3  # of the largest effect on the cost
_PILOT_FITS = 3
_PILOT_ROLLOUTS = 48
# The last fit's rollouts, and the steps of them all.
_FEWEST_ROLLOUTS = 256
_MOST_ROLLOUTS = 4096
_MOST_STEPS = 64_000


def estimate_curvature(
    task: ControlProblem,
    theta: Array,
    sampler: Callable[[float], SampledCost],
    effort: float,
    others: int = 0,
) -> Array:
    """The Hessian of a cost in [t, θ] at t = 0, or NaN if rollouts diverge.

    `sampler(n)` gives the cost of rows [t, θ] on n fresh scenarios. The variables t are `others` in
    number, and are scaled so that 1 is a fitting step.
    """
    sizes = np.append(np.full(others, 1 / _FIRST_STEP), parameter_sizes(task, theta))
    low = np.append(np.full(others, -_RANGE_OF_OTHERS), task.dynamics.low)
    high = np.append(np.full(others, _RANGE_OF_OTHERS), task.dynamics.high)
    # A difference needs room on both sides, so an estimate on its bound is moved a little inside.
    steps = np.minimum(_FIRST_STEP * sizes, (high - low) / 2)
    centre = np.clip(np.append(np.zeros(others), theta), low + steps, high - steps)

    screening_cost = sampler(min(effort, 1.0) * 4 * _PILOT_ROLLOUTS)
    matters, hessian = _screen(screening_cost, centre, steps, others)
    if not matters.any():
        return hessian

    scale = sizes[matters]
    to_variables = np.diag(sizes)[matters]

    def scaled_sampler(rollouts: float) -> SampledCost:
        cost = sampler(rollouts)
        return lambda moves: cost(centre + moves @ to_variables)

    room = np.minimum(centre - low, high - centre)[matters] / scale
    surface = _fit(scaled_sampler, np.minimum(room, _WIDEST_STEP * np.sqrt(2)), task, effort)
    if surface is None:
        return np.full_like(hessian, np.nan)
    to_axes = np.linalg.inv(surface.axes) / scale
    hessian[np.ix_(matters, matters)] = to_axes.T @ surface.curvature @ to_axes
    return hessian


def _screen(cost: SampledCost, centre: Array, steps: Array, others: int) -> tuple[Array, Array]:
    """Which variables matter, and a Hessian that holds the diagonal of the rest.

    A parameter that hardly matters is differenced alone, lest the others' errors leak into it.
    """
    costs = cost(np.vstack([centre, centre + np.diag(steps), centre - np.diag(steps)]))
    with np.errstate(all="ignore"):
        above, below = np.split(costs[1:] - costs[0], 2)
        effects = (np.abs(above) + np.abs(below)).mean(axis=1)
    diverges = ~np.isfinite(effects)
    effects[diverges] = 0.0
    matters = diverges | (effects > _FAINT * effects[others:].max())
    matters[:others] = True

    hessian = np.zeros((len(centre), len(centre)))
    faint = np.flatnonzero(~matters & (effects > 0))
    hessian[faint, faint] = (above[faint] + below[faint]).mean(axis=1) / steps[faint] ** 2
    return matters, hessian


def _fit(
    sampler: Callable[[float], SampledCost], room: Array, task: ControlProblem, effort: float
) -> ResponseSurface | None:
    """A response surface around zero, after some cheap fits that only find its axes."""
    origin = np.zeros(len(room))
    axes = _FIRST_STEP * np.eye(len(room))
    surface = None
    for _ in range(_PILOT_FITS):
        cost = sampler(min(effort, 1.0) * _PILOT_ROLLOUTS)
        surface = fit_response_surface(cost, origin, shortened(axes, room))
        axes = axes / RETREAT if surface is None else surface.next_axes()

    rollouts = min(_MOST_ROLLOUTS, max(_FEWEST_ROLLOUTS, _MOST_STEPS // task.horizon))
    if surface is not None:
        # The curvature is used as it is, not inverted, so twice the usual error will do.
        rollouts = surface.rollouts_needed(4 * rollouts) // 4
    cost = sampler(effort * max(rollouts, _PILOT_ROLLOUTS))
    return fit_response_surface(cost, origin, shortened(axes, room))
