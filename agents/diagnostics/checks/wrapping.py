"""Outputs that wrap, and that the task does not know for angles."""

from __future__ import annotations

import math

import numpy as np

from agents.diagnostics.columns import Rows, quantiles
from agents.diagnostics.finding import Finding
from agents.diagnostics.fitted_log import FittedLog
from agents.diagnostics.regression import acting_inputs, orthonormal_basis, residual
from gym_taskexp.checks import Array
from gym_taskexp.models.angles import wrapped

_ANGLE_UNITS = {2 * math.pi: "2π, as radians do", 360.0: "360, as degrees do"}
_SLACK = 0.03  # of a period: noise may be added after the wrap
_LEAST_READINGS = 10
_LEAST_COUNTER = 256


def wrapping(log: FittedLog) -> Finding | None:
    """Jumps by a period that nothing explains, and that are ordinary steps once unwrapped."""
    task = log.task
    periods = np.zeros(task.output_dim)
    rows = []
    for j in np.flatnonzero(task.dynamics.periods == 0).tolist():
        for period in _possible_periods(log.outputs[log.rows_read(j), j]):
            if (wraps := _wraps(log, j, period)).size:
                periods[j] = period
                rows.append(wraps)
                break
    if not rows:
        return None

    new_angles = {task.output_names[j]: periods[j] for j in np.flatnonzero(periods)}
    fault = " and ".join(
        f"{name} wraps with period {_ANGLE_UNITS.get(period, f'{period:g}')}"
        for name, period in new_angles.items()
    )
    every_period = [
        *zip(task.state_names, task.dynamics.state_periods, strict=True),
        *zip(task.output_names, task.dynamics.periods, strict=True),
        *new_angles.items(),
    ]
    angles = {name: round(float(period), 10) for name, period in every_period if period}
    warning = (
        f"{fault} ({log.describe_rows(np.concatenate(rows))}), and the fit takes each wrap for a "
        f"real jump: give Task(angles={angles})"
    )
    return Finding(warnings=[warning], corrected=log.with_outputs(log.unwrapped(periods)))


def _possible_periods(readings: Array) -> list[float]:
    """Radians, degrees, turns or an encoder's counts, if the readings stay within one period."""
    if len(readings) < _LEAST_READINGS:
        return []
    low, high = np.quantile(readings, [0.02, 0.98])

    def is_possible(period: float) -> bool:
        starts_at_zero = low / period > -_SLACK and high / period < 1 + _SLACK
        is_centred = max(-low, high) / period < 0.5 + _SLACK
        fills_a_turn = period in _ANGLE_UNITS and 0.9 < (high - low) / period < 1 + _SLACK
        return bool(starts_at_zero or is_centred or fills_a_turn)

    periods = list(_ANGLE_UNITS)
    power_of_two = 2.0 ** math.ceil(math.log2(max((high - low) / (1 + _SLACK), 1)))
    if power_of_two == 1 or power_of_two >= _LEAST_COUNTER:
        periods.append(power_of_two)
    return list(filter(is_possible, periods))


def _wraps(log: FittedLog, j: int, period: float) -> Rows:
    """The rows at which output `j` has just wrapped, if it has this period."""
    read = log.rows_read(j)
    moves = np.diff(log.outputs[read, j])
    is_same_run = np.diff(log.run_index[read]) == 0
    turns = np.abs(moves) / period
    is_jump = is_same_run & (turns > 0.5) & (turns < 1 + 2 * _SLACK)
    if not is_jump.any():
        return read[:0]

    short_moves = wrapped(moves, np.array(period)) * is_same_run
    causes = np.column_stack([_causes_of_moves(log, read), np.append(0.0, short_moves[:-1])])
    basis = orthonormal_basis(causes[is_same_run])
    errors_as_logged = np.abs(residual(basis, moves[is_same_run]))
    errors_unwrapped = np.abs(residual(basis, short_moves[is_same_run]))
    jump_as_logged = np.median(errors_as_logged[is_jump[is_same_run]])
    jump_unwrapped = np.median(errors_unwrapped[is_jump[is_same_run]])
    usual_error = max(np.quantile(errors_unwrapped, 0.9), log.resolution[j], 0.001 * period)
    is_unexplained = jump_as_logged > 0.15 * period
    is_mended = jump_unwrapped < min(0.25 * jump_as_logged, 4 * usual_error)
    return read[1:][is_jump] if is_unexplained and is_mended else read[:0]


def _causes_of_moves(log: FittedLog, read: Rows) -> Array:
    """What may explain the move from each row that was `read` to the next."""
    dynamics = log.task.dynamics
    outputs = log.outputs[read[:-1]]
    outputs = np.where(np.isnan(outputs), quantiles(outputs, 0.5), outputs)
    lags = np.floor(dynamics.delays.at(dynamics.belief.mean)).astype(int)
    causes = [outputs, acting_inputs(log, read[:-1] + 1, lags), log.signals[read[:-1]]]
    if dynamics.layout.holds_input:  # a sensor that feels the input jumps with it, in either timing
        causes += [acting_inputs(log, read[:-1] + 1, lags + shift) for shift in (-1, 1)]
    return np.hstack(causes)
