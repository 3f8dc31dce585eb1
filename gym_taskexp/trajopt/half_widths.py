"""The unit in which each limited quantity's violations and margins are measured."""

from __future__ import annotations

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.problem import ControlProblem


def half_widths(
    problem: ControlProblem, theta: Array, state_sizes: Array, input_sizes: Array
) -> Array:
    """Half the distance between a quantity's two bounds.

    With one side open, it is the distance to the other from the start at rest, where the signals'
    usual course leaves the least room. But it is at least what a change of one state or input by
    its size would do.
    """
    dynamics = problem.dynamics
    layout = dynamics.layout
    rows = problem.constraint_rows
    low, high = rows.limits
    start = dynamics.full_states(dynamics.start_moments[0][:, None])
    rest = problem.limits.rest[:, None]

    schedule = dynamics.schedule[: problem.horizon + 1]
    at_rest = dynamics.points(start.repeat(len(schedule), axis=1), rest, schedule)
    sizes = layout.points(layout.with_memory(state_sizes, input_sizes), input_sizes, 0.0)
    moved = at_rest[:, :1] + np.diag(sizes)
    with np.errstate(all="ignore"):
        values = rows.quantities(at_rest, theta)
        rooms = np.fmin(values - low[:, None], high[:, None] - values).min(axis=1)
        moves = np.abs(rows.quantities(moved, theta) - values[:, :1])
    candidates = np.column_stack([np.abs(rooms), moves])
    one_sided = candidates.max(axis=1, initial=0.0, where=np.isfinite(candidates))
    return np.where(high - low < np.inf, (high - low) / 2, np.where(one_sided > 0, one_sided, 1.0))
