"""The curvature of a sampled cost in the model's parameters, where a controller holds a copy."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.parametric.global_search import Sample, within
from gym_taskexp.control.parametric.response_surface import fit_surface
from gym_taskexp.control.step_sizes import parameter_sizes
from gym_taskexp.problem import ControlProblem

# In units of a parameter's size: the first difference, and the widest.
_FIRST, _WIDEST = 0.01, 0.06
_FAINT = 1e-3  # of the largest effect
_PILOT = 48  # rollouts
# The last fit takes at most this many rollouts, and steps in all.
_MOST, _MOST_STEPS = 4096, 64_000


def estimate_curvature(
    task: ControlProblem,
    theta: Array,
    sample: Callable[[float], Sample],
    effort: float,
    others: int = 0,
) -> Array:
    """∂²J in [t, θ] at t = 0, or NaN. `sample(n)` maps rows [t, θ] to n rollouts' costs.

    `t` are `others` more variables, for which 1 is a fitting step.
    """
    sizes = np.append(np.full(others, 1 / _FIRST), parameter_sizes(task, theta))
    low, high = (
        np.append(np.full(others, side / 0.7), end)
        for side, end in ((-1, task.dynamics.low), (1, task.dynamics.high))
    )
    # A difference needs room on both sides, so an estimate on its bound is moved a little inside.
    margin = np.minimum(_FIRST * sizes, (high - low) / 2)
    centre = np.clip(np.append(np.zeros(others), theta), low + margin, high - margin)
    probes = np.vstack([centre, centre + np.diag(margin), centre - np.diag(margin)])
    costs = sample(min(effort, 1.0) * 4 * _PILOT)(probes)
    whole = np.zeros((len(sizes),) * 2)
    with np.errstate(all="ignore"):
        above, below = np.split(costs[1:] - costs[0], 2)
        effects = (np.abs(above) + np.abs(below)).mean(axis=1)
    is_lost = ~np.isfinite(effects)
    effects[is_lost] = 0.0
    # A parameter that hardly matters is differenced alone, lest the others' errors leak into it.
    used = is_lost | (effects > _FAINT * effects[others:].max())
    used[:others] = True
    faint = np.flatnonzero(~used & (effects > 0))
    whole[faint, faint] = (above + below)[faint].mean(axis=1) / margin[faint] ** 2
    if not used.any():
        return whole
    scale = sizes[used]
    room = np.minimum(np.minimum(centre - low, high - centre)[used] / scale, _WIDEST * np.sqrt(2))
    axes, surface, spread = _FIRST * np.eye(len(scale)), None, np.diag(sizes)[used]
    limit = min(_MOST, max(256, _MOST_STEPS // task.horizon))
    for is_last in (False, False, False, True):
        # The curvature is used as it is, not inverted, so twice the usual error will do.
        most = limit if surface is None else surface.enough(4 * limit) // 4
        costs_at = sample(effort * max(most, _PILOT) if is_last else min(effort, 1.0) * _PILOT)
        surface = fit_surface(
            lambda moves, at=costs_at: at(centre + moves @ spread),  # type: ignore[misc]
            np.zeros(len(scale)),
            within(axes, room),
        )
        axes = axes / 4 if surface is None else surface.level_axes()
    if surface is None:
        return whole + np.nan
    back = np.linalg.inv(surface.axes) / scale
    whole[np.ix_(used, used)] = back.T @ surface.curvature @ back
    return whole
