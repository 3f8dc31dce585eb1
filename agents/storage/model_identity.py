"""Tells whether a task has the model that an agent was saved with.

A model is known by its values at points that are saved with the agent, not by its source. So a
function may be renamed, reformatted or rearranged.
"""

from __future__ import annotations

import contextlib

import numpy as np

from agents.estimation.least_squares import LeastSquares
from gym_taskexp.checks import Array
from gym_taskexp.task import Task
from gym_taskexp.trajectory import Trajectory

_TOLERANCE = 1e-8
_VISITED_POINTS = 64
_SPREADS = np.repeat([0.01, 0.1, 1.0, 10.0], 8)


def fingerprint(task: Task, runs: list[Trajectory]) -> dict[str, Array]:
    """The arrays to save."""
    points, dynamics = _probe_points(task, runs), task.dynamics
    # Beside the guess, which may be a zero that hides a term.
    parameters = (dynamics.belief.mean.ravel() + 0.37 * dynamics.spread).clip(
        dynamics.low, dynamics.high
    )
    return {
        "probe_points": points,
        "probe_parameters": parameters,
        "probe_values": _values(task, points, parameters),
        "signals": _signals(task),
        "prior_data": _prior_data(task),
    }


def difference(task: Task, saved: dict[str, Array], runs: list[Trajectory]) -> str | None:
    """What in `task` is not as it was saved, if anything."""
    if not np.array_equal(saved.get("signals", np.zeros(1)), _signals(task)):
        return "delays, angles or sensors"
    if "probe_points" not in saved:
        return None if _explains(task, saved["factor"], runs) else "features or prior data"
    functions = "features" if task.feature_names else "equations"
    then = saved["probe_values"]
    now = _values(task, saved["probe_points"], saved.get("probe_parameters", np.zeros(0)))
    if then.shape != now.shape:
        return functions
    defined = np.isfinite(then) & np.isfinite(now)
    is_lost = np.isfinite(then).any(axis=0) & ~defined.any(axis=0)
    then, now = np.where(defined, then, 0.0), np.where(defined, now, 0.0)
    # The typical size allows for rounding where a value's terms cancel.
    allowed = _TOLERANCE * (np.abs(then) + np.median(np.abs(then), axis=0))
    if is_lost.any() or (np.abs(now - then) > allowed).any():
        return functions
    before, after = saved["prior_data"], _prior_data(task)
    is_same = before.shape == after.shape and np.allclose(before, after, rtol=_TOLERANCE, atol=0)
    return None if is_same else "prior data"


def _signals(task: Task) -> Array:
    """What else changes how runs are read. It is a lone zero for the paper's setting."""
    dynamics = task.dynamics
    numbers = np.concatenate(
        [
            [not dynamics.is_regression],
            dynamics.delays.fixed,
            dynamics.delays.named + 1,
            dynamics.periods,
        ]
    )
    return numbers if numbers.any() else np.zeros(1)


def _probe_points(task: Task, runs: list[Trajectory]) -> Array:
    """Points of the data, with each signal's extremes, and points near and far from those."""
    rng = np.random.default_rng(0)
    start = np.append(task.draw_starts(rng, 1)[:, 0], task.limits.rest)
    # With hidden states, each takes the readings of some output, which are at least of the rig.
    columns = np.arange(task.state_dim) % task.output_dim
    visited = np.vstack([start, *(np.hstack([r.states[:-1, columns], r.inputs]) for r in runs)])
    visited = np.where(np.isnan(visited), start, visited)
    spaced = np.linspace(0, len(visited) - 1, _VISITED_POINTS).astype(int)
    chosen = visited[np.unique([*spaced, *visited.argmin(axis=0), *visited.argmax(axis=0)])]
    sizes = np.abs(visited).max(axis=0)
    steps = rng.standard_normal((len(_SPREADS), len(start))) * np.where(sizes > 0, sizes, 1.0)
    around = rng.choice(chosen, len(_SPREADS)) + _SPREADS[:, None] * steps
    around[:, task.state_dim :] = task.limits.clip(around[:, task.state_dim :])
    return np.vstack([chosen, around])


def _values(task: Task, points: Array, parameters: Array) -> Array:
    """One row a point, and NaN where the model is not defined."""
    found = {}
    for index, point in enumerate(points):
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            found[index] = task.dynamics.behaviour(point, parameters)
    values = np.full((len(points), max(map(len, found.values()), default=0)), np.nan)
    for index, row in found.items():
        values[index] = row
    return values


def _prior_data(task: Task) -> Array:
    """Sums of squares, since the saved posterior has these runs in it."""
    rows = [np.hstack([run.states[:-1], run.inputs, run.states[1:]]) for run in task.prior.data]
    return np.nansum(np.vstack(rows) ** 2, axis=0) if rows else np.zeros(0)


def _explains(task: Task, factor: Array, runs: list[Trajectory]) -> bool:
    """For files with no probes: whether this task makes the saved factor of the saved runs."""
    try:
        refitted = LeastSquares.from_prior(task).updated(*runs).factor
    except Exception:  # features that fail on the runs are not those that fitted them
        return False
    then, now = factor.T @ factor, refitted.T @ refitted
    lengths = np.sqrt(np.diag(then))
    return bool((np.abs(now - then) <= _TOLERANCE * np.outer(lengths, lengths)).all())
