"""How large a model's signals are in the user's own units, as far as some runs tell."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.models.angles import wrapped
from gym_taskexp.models.base import Dynamics
from gym_taskexp.models.rollout import replay
from gym_taskexp.numerics.differences import jacobian
from gym_taskexp.trajectory import Trajectory

_STEPS_TO_SHOW = 12  # in which a hidden state may show in the outputs, beside one for each state
_NEWTON_STEPS = 6


class Scales(NamedTuple):
    """The sizes of changes that matter.

    outputs: how far each moves in a step.
    states: the change in each that would show as much in the outputs.
    inputs: the largest that were given.
    """

    outputs: Array
    states: Array
    inputs: Array


def scales_of(dynamics: Dynamics, parameters: Array, runs: Sequence[Trajectory]) -> Scales:
    output_scales = _output_moves(dynamics, runs)
    inputs = np.vstack([run.inputs for run in runs])
    input_scales = np.abs(inputs).max(axis=0)
    input_scales = np.where(input_scales > 0, input_scales, 1.0)
    state_scales = output_scales
    if not dynamics.reads_state:
        signals = np.vstack([dynamics.signals_of(run) for run in runs]).mean(axis=0, keepdims=True)
        schedule = _steady_schedule(dynamics, signals, mean_interval(dynamics, runs))
        held_input = inputs.mean(axis=0)
        state_scales = _state_scales(dynamics, parameters, held_input, schedule, output_scales)
    return Scales(output_scales, state_scales, input_scales)


def mean_interval(dynamics: Dynamics, runs: Sequence[Trajectory]) -> float:
    """The mean length of the runs' steps, in sample times."""
    return float(np.concatenate([dynamics.intervals_of(run) for run in runs]).mean()) or 1.0


def first_states(
    dynamics: Dynamics, parameters: Array, runs: Sequence[Trajectory], scales: Scales
) -> Array:
    """For each run (dx × runs), the state nearest the rig's start that gives its first readings."""
    start = dynamics.start_moments[0]
    readings = np.array([_first_readings(run) for run in runs])
    if dynamics.reads_state:
        return np.where(np.isnan(readings), start, readings).T

    layout = dynamics.layout
    inputs = np.array([run.inputs[0] if len(run) else dynamics.rig.limits.rest for run in runs])
    memory = np.tile(inputs.T, (layout.memory_dim // max(layout.input_dim, 1), 1))
    schedule = _steady_schedule(dynamics, np.array([dynamics.signals_of(run)[0] for run in runs]))

    def measure(states: Array) -> Array:
        copies = states.shape[1] // len(runs)
        full_states = np.vstack([states, np.tile(memory, copies)])
        return dynamics.measure(full_states, parameters, np.tile(schedule, (copies, 1)))

    # Gauss-Newton steps of least length, in scaled units.
    states = np.tile(start, (len(runs), 1))
    best = states.copy()
    least_misfit = np.full(len(runs), np.inf)
    for _ in range(_NEWTON_STEPS):
        outputs, jacobians = jacobian(measure, states.T, 1e-3 * scales.states, central=False)
        with np.errstate(all="ignore"):
            errors = np.where(np.isnan(readings), 0.0, readings - outputs.T)
            errors = wrapped(errors, dynamics.periods) / scales.outputs
            jacobians = jacobians * scales.states / scales.outputs[:, None]
            misfit = np.sum(errors**2, axis=1)
        is_better = misfit < least_misfit
        best[is_better] = states[is_better]
        least_misfit[is_better] = misfit[is_better]
        if not (least_misfit > 1e-6).any():
            break
        inverses = np.linalg.pinv(_finite_part(jacobians), 1e-6)
        states = states + np.einsum("rij,rj->ri", inverses, _finite_part(errors)) * scales.states
    return best.T


def _steady_schedule(dynamics: Dynamics, signals: Array, interval: float = 1.0) -> Array:
    """The table with these rows of d, in which nothing ramps."""
    ramps = np.zeros((len(signals), len(dynamics.rig.is_interpolated)))
    return dynamics.layout.schedule_table(signals, ramps, interval)


def _first_readings(run: Trajectory) -> Array:
    """Each output's first that is not missing."""
    rows = np.isnan(run.states).argmin(axis=0)
    return run.states[rows, np.arange(len(rows))]


def _finite_part(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)


def _state_scales(
    dynamics: Dynamics, parameters: Array, held_input: Array, schedule: Array, output_scales: Array
) -> Array:
    """From each first state's largest effect on the outputs that follow."""
    start = dynamics.start_moments[0]
    inputs = np.tile(held_input[:, None], (_STEPS_TO_SHOW + len(start) - 1, 1, 1))

    def scaled_outputs(states: Array) -> Array:
        starts = dynamics.full_states(states)
        outputs = replay(dynamics, parameters, starts, inputs, schedule=schedule).outputs
        return (outputs / output_scales[:, None]).reshape(-1, states.shape[1])

    steps = 1e-5 * (np.abs(start) + output_scales.min())
    slopes = jacobian(scaled_outputs, start[:, None], steps, central=False).jacobians[0]
    effects = np.fmax.reduce(np.abs(slopes), axis=0, initial=0.0)
    is_seen = (effects * steps > 1e-13) & np.isfinite(effects)
    return np.divide(1.0, effects, out=1e3 * steps, where=is_seen)


def _output_moves(dynamics: Dynamics, runs: Sequence[Trajectory]) -> Array:
    """The root mean square change in a step or, for an output that never moves, a small size."""
    moves = []
    for j, period in enumerate(dynamics.periods):
        readings = [run.states[~np.isnan(run.states[:, j]), j] for run in runs]
        changes = wrapped(np.concatenate([np.diff(each) for each in readings]), np.array(period))
        if changes.any():
            moves.append(np.sqrt(np.mean(changes**2)) or 1e-3)
        else:
            moves.append(1e-3 * (np.abs(np.concatenate(readings)).max(initial=0.0) or 1.0))
    return np.array(moves)
