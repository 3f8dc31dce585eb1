"""How large a model's signals are, in the user's own units, as far as some runs tell."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.models.angles import wrapped
from gym_taskexp.models.base import Dynamics
from gym_taskexp.trajectory import Trajectory

_STEPS = 12  # over which a hidden state may show in the outputs, beside one for each state


class Scales(NamedTuple):
    """How far each output moves in a step, and the change in each state that would show as much."""

    outputs: Array
    states: Array
    inputs: Array


def scales_of(dynamics: Dynamics, parameters: Array, runs: Sequence[Trajectory]) -> Scales:
    outputs = _output_moves(dynamics, runs)
    inputs = np.vstack([run.inputs for run in runs])
    sizes = np.abs(inputs).max(axis=0)
    sizes = np.where(sizes > 0, sizes, 1.0)
    if dynamics.reads_state:
        return Scales(outputs, outputs, sizes)
    start = dynamics.start_moments[0]
    shifts = 1e-5 * (np.abs(start) + outputs.min())
    states = dynamics.full_states(
        start[:, None] + np.eye(len(start), len(start) + 1) * shifts[:, None]
    )
    held, effect = np.repeat(inputs.mean(axis=0)[:, None], len(start) + 1, 1), np.zeros(len(start))
    with np.errstate(all="ignore"):
        for _ in range(_STEPS + len(start)):
            seen = dynamics.measure(states, parameters) / outputs[:, None]
            effect = np.fmax(effect, np.abs(seen[:, :-1] - seen[:, -1:]).max(axis=0) / shifts)
            states = dynamics.step(states, held, parameters)
        is_seen = (effect * shifts > 1e-13) & np.isfinite(effect)
        return Scales(outputs, np.where(is_seen, 1 / effect, 1e3 * shifts), sizes)


def first_states(
    dynamics: Dynamics, parameters: Array, runs: Sequence[Trajectory], scales: Scales
) -> Array:
    """For each run (dx × runs), the state nearest the rig's start that gives its first readings."""
    start, dx = dynamics.start_moments[0], dynamics.rig.state_dim
    first = np.array(
        [r.states[np.isnan(r.states).argmin(axis=0), range(r.states.shape[1])] for r in runs]
    )
    if dynamics.reads_state:
        return np.where(np.isnan(first), start, first).T
    states = np.tile(start, (len(runs), 1))
    best, least = states.copy(), np.full(len(runs), np.inf)
    for _ in range(6):
        shifts = 1e-3 * scales.states * np.eye(dx + 1, dx)
        points = dynamics.full_states((states[:, None] + shifts).reshape(-1, dx).T)
        seen = dynamics.measure(points, parameters).T.reshape(len(runs), dx + 1, -1)
        with np.errstate(all="ignore"):
            gaps = (
                wrapped(np.where(np.isnan(first), 0.0, first - seen[:, -1]), dynamics.periods)
                / scales.outputs
            )
            slopes = (seen[:, :-1] - seen[:, -1:]) / (1e-3 * scales.outputs)
            misfit = np.sum(gaps**2, axis=1)
        is_better = misfit < least
        best[is_better], least[is_better] = states[is_better], misfit[is_better]
        if not (least > 1e-6).any():
            break
        slopes, gaps = (np.where(np.isfinite(x), x, 0.0) for x in (slopes, gaps))
        states = (
            states + np.einsum("rj,rji->ri", gaps, np.linalg.pinv(slopes, 1e-6)) * scales.states
        )
    return best.T


def _output_moves(dynamics: Dynamics, runs: Sequence[Trajectory]) -> Array:
    moves = []
    for j, period in enumerate(dynamics.periods):
        readings = [column[~np.isnan(column)] for column in (run.states[:, j] for run in runs)]
        steps = wrapped(np.concatenate([np.diff(column) for column in readings]), np.array(period))
        size = np.sqrt(np.mean(steps**2)) if steps.any() else 0.0
        moves.append(size or 1e-3 * max(np.abs(np.concatenate(readings)), default=0.0) or 1e-3)
    return np.array(moves)
