"""Tells whether a task has the model that an agent was saved with.

A model is known by its values at points that are saved with the agent, not by its source. So a
function may be renamed, reformatted or rearranged.
"""

from __future__ import annotations

import contextlib

import numpy as np

from agents.estimation import Posterior
from gym_taskexp.checks import Array
from gym_taskexp.task import Task
from gym_taskexp.trajectory import Trajectory

_TOLERANCE = 1e-8
_VISITED_POINTS = 64
_SPREADS = np.repeat([0.01, 0.1, 1.0, 10.0], 8)


def behaviour(task: Task, point: Array) -> Array:
    """What identifies the model at one point [x, u]."""
    return task.batch_features(point[:, None])[:, 0]


def fingerprint(task: Task, runs: list[Trajectory]) -> dict[str, Array]:
    """The arrays to save."""
    points = _probe_points(task, runs)
    return {
        "probe_points": points,
        "probe_values": _values(task, points),
        "prior_data": _prior_data(task),
    }


def difference(task: Task, saved: dict[str, Array], runs: list[Trajectory]) -> str | None:
    """What in `task` is not as it was saved, if anything."""
    if "probe_points" not in saved:
        return None if _explains(task, saved["factor"], runs) else "features or prior data"
    then, now = saved["probe_values"], _values(task, saved["probe_points"])
    if then.shape != now.shape:
        return "features"
    defined = np.isfinite(then) & np.isfinite(now)
    is_lost = np.isfinite(then).any(axis=0) & ~defined.any(axis=0)
    then, now = np.where(defined, then, 0.0), np.where(defined, now, 0.0)
    # The typical size allows for rounding where a value's terms cancel.
    allowed = _TOLERANCE * (np.abs(then) + np.median(np.abs(then), axis=0))
    if is_lost.any() or (np.abs(now - then) > allowed).any():
        return "features"
    before, after = saved["prior_data"], _prior_data(task)
    is_same = before.shape == after.shape and np.allclose(before, after, rtol=_TOLERANCE, atol=0)
    return None if is_same else "prior data"


def _probe_points(task: Task, runs: list[Trajectory]) -> Array:
    """Points of the data, with each signal's extremes, and points near and far from those."""
    rng = np.random.default_rng(0)
    start = np.append(task.draw_starts(rng, 1)[:, 0], task.limits.rest)
    visited = np.vstack([start, *(np.hstack([run.states[:-1], run.inputs]) for run in runs)])
    spaced = np.linspace(0, len(visited) - 1, _VISITED_POINTS).astype(int)
    chosen = visited[np.unique([*spaced, *visited.argmin(axis=0), *visited.argmax(axis=0)])]
    sizes = np.abs(visited).max(axis=0)
    steps = rng.standard_normal((len(_SPREADS), len(start))) * np.where(sizes > 0, sizes, 1.0)
    around = rng.choice(chosen, len(_SPREADS)) + _SPREADS[:, None] * steps
    around[:, task.state_dim :] = task.limits.clip(around[:, task.state_dim :])
    return np.vstack([chosen, around])


def _values(task: Task, points: Array) -> Array:
    """One row a point, and NaN where the model is not defined."""
    found = {}
    for index, point in enumerate(points):
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            found[index] = behaviour(task, point)
    values = np.full((len(points), max(map(len, found.values()), default=0)), np.nan)
    for index, row in found.items():
        values[index] = row
    return values


def _prior_data(task: Task) -> Array:
    """Sums of squares, since the saved posterior has these runs in it."""
    rows = [np.hstack([run.states[:-1], run.inputs, run.states[1:]]) for run in task.prior.data]
    return np.sum(np.vstack(rows) ** 2, axis=0) if rows else np.zeros(0)


def _explains(task: Task, factor: Array, runs: list[Trajectory]) -> bool:
    """For files with no probes: whether this task makes the saved factor of the saved runs."""
    try:
        refitted = Posterior.from_prior(task).updated(*runs).factor
    except Exception:  # features that fail on the runs are not those that fitted them
        return False
    then, now = factor.T @ factor, refitted.T @ refitted
    lengths = np.sqrt(np.diag(then))
    return bool((np.abs(now - then) <= _TOLERANCE * np.outer(lengths, lengths)).all())
