"""Tells whether a task has the model that an agent was saved with.

A model is known by its values at points that are saved with the agent, not by its source. So a
function may be renamed, reformatted or rearranged.
"""

from __future__ import annotations

import contextlib

import numpy as np

from agents.estimation.least_squares import LeastSquares
from gym_taskexp.checks import Array
from gym_taskexp.stored_fields import Fields
from gym_taskexp.task import Task
from gym_taskexp.trajectory import Trajectory

_TOLERANCE = 1e-8
_VISITED_POINTS = 64
# Of the probes around the data, relative to the size of each signal.
_DISTANCES = np.repeat([0.01, 0.1, 1.0, 10.0], 8)
# The parameters are probed beside the guess, which may be a zero that hides a term.
_PARAMETER_OFFSET = 0.37


def fingerprint(task: Task, runs: list[Trajectory]) -> dict[str, Array]:
    """The arrays to save."""
    dynamics = task.dynamics
    points = _probe_points(task, runs)
    beside_guess = dynamics.belief.mean.ravel() + _PARAMETER_OFFSET * dynamics.spread
    parameters = beside_guess.clip(dynamics.low, dynamics.high)
    return {
        "probe_points": points,
        "probe_parameters": parameters,
        "probe_values": _model_values(task, points, parameters),
        "signals": _signal_settings(task),
        "prior_data": _prior_data_summary(task),
    }


def difference(task: Task, saved: Fields, runs: list[Trajectory]) -> str | None:
    """What in `task` is not as it was saved, if anything. Its sizes are known to be the same."""
    signals = saved.finite_array("signals") if "signals" in saved else np.zeros(1)
    if not np.array_equal(signals, _signal_settings(task)):
        return "delays, angles or sensors"
    if "probe_points" not in saved and "probe_values" not in saved:  # the first release
        return None if _reproduces_factor(task, saved, runs) else "features or prior data"

    points = saved.array("probe_points", (None, task.dynamics.layout.argument_rows))
    saved_values = saved.array("probe_values", (len(points), None))
    if task.feature_names:
        functions = "features"
        parameters = np.zeros(task.dynamics.size)  # on which features do not depend
    else:
        functions = "equations"
        parameters = saved.finite_array("probe_parameters", (task.dynamics.size,))
    if not _agree(saved_values, _model_values(task, points, parameters)):
        return functions

    saved_summary = saved.array("prior_data", (None,))
    summary = _prior_data_summary(task)
    if saved_summary.shape != summary.shape:
        return "prior data"
    return None if np.allclose(saved_summary, summary, rtol=_TOLERANCE, atol=0) else "prior data"


def _agree(saved: Array, current: Array) -> bool:
    """Whether two tables of values are equal to rounding, wherever both are defined."""
    if saved.shape != current.shape:
        return False
    is_defined = np.isfinite(saved) & np.isfinite(current)
    is_column_lost = np.isfinite(saved).any(axis=0) & ~is_defined.any(axis=0)
    if is_column_lost.any():
        return False
    saved = np.where(is_defined, saved, 0.0)
    current = np.where(is_defined, current, 0.0)
    # A column's typical size allows for rounding where a value's terms cancel.
    typical_size = np.median(np.abs(saved), axis=0)
    return bool((np.abs(current - saved) <= _TOLERANCE * (np.abs(saved) + typical_size)).all())


def _signal_settings(task: Task) -> Array:
    """What else changes how runs are read. It is a lone zero for the paper's setting."""
    dynamics = task.dynamics
    needs_filter = not dynamics.is_regression
    delays = dynamics.delays
    settings = np.concatenate([[needs_filter], delays.fixed, delays.named + 1, dynamics.periods])
    return settings if settings.any() else np.zeros(1)


def _probe_points(task: Task, runs: list[Trajectory]) -> Array:
    """Points [x, u, d] of the data, with the extremes, and points near and far from them."""
    rng = np.random.default_rng(0)
    layout = task.dynamics.layout
    first_state = task.draw_starts(rng, 1)[:, 0]
    start = layout.function_arguments(first_state, task.limits.rest, task.course.at(0))
    visited = _visited_points(task, runs, start)
    evenly_spaced = np.linspace(0, len(visited) - 1, _VISITED_POINTS).astype(int)
    rows = np.unique([*evenly_spaced, *visited.argmin(axis=0), *visited.argmax(axis=0)])
    from_data = visited[rows]

    sizes = np.abs(visited).max(axis=0)
    directions = rng.standard_normal((len(_DISTANCES), len(start)))
    steps = directions * np.where(sizes > 0, sizes, 1.0)
    around = rng.choice(from_data, len(_DISTANCES)) + _DISTANCES[:, None] * steps
    inputs = around[:, layout.input]
    inputs[:] = task.limits.clip(inputs)
    return np.vstack([from_data, around])


def _visited_points(task: Task, runs: list[Trajectory], start: Array) -> Array:
    """`start` and each step of the runs. The start fills in for missing readings."""
    # With hidden states, each takes the readings of some output, which are at least of the rig.
    columns = np.arange(task.state_dim) % task.output_dim
    dynamics = task.dynamics
    steps = [
        dynamics.layout.function_arguments(
            run.states[:-1, columns].T, run.inputs.T, dynamics.signals_of(run)[:-1]
        ).T
        for run in runs
    ]
    visited = np.vstack([start, *steps])
    return np.where(np.isnan(visited), start, visited)


def _model_values(task: Task, points: Array, parameters: Array) -> Array:
    """One row a point, and NaN where the model is not defined."""
    rows = {}
    for index, point in enumerate(points):
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            rows[index] = task.dynamics.behaviour(point, parameters)
    width = max(map(len, rows.values()), default=0)
    values = np.full((len(points), width), np.nan)
    for index, row in rows.items():
        values[index] = row
    return values


def _prior_data_summary(task: Task) -> Array:
    """Sums of squares, since the saved posterior has these runs in it."""
    rows = []
    for run in task.prior.data:
        signals = [run.exogenous[name][:-1] for name in task.dynamics.signals_read]
        rows.append(np.column_stack([run.states[:-1], run.inputs, run.states[1:], *signals]))
    return np.nansum(np.vstack(rows) ** 2, axis=0) if rows else np.zeros(0)


def _reproduces_factor(task: Task, saved: Fields, runs: list[Trajectory]) -> bool:
    """For files with no probes: whether this task makes the saved factor of the saved runs."""
    try:
        refitted = LeastSquares.from_prior(task).updated(*runs).factor
    except Exception:  # features that fail on the runs are not those that fitted them
        return False
    factor = saved.finite_array("factor", refitted.shape)
    saved_gram = factor.T @ factor
    norms = np.sqrt(np.diag(saved_gram))
    errors = np.abs(refitted.T @ refitted - saved_gram)
    return bool((errors <= _TOLERANCE * np.outer(norms, norms)).all())
