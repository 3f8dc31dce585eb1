"""Static laws that an input may have followed, u = w₀ + Σ wᵢ sᵢ, in other signals sᵢ of its log."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from agents.diagnostics.columns import Mask, resolution_of, rms
from agents.diagnostics.fitted_log import FittedLog
from agents.diagnostics.regression import orthonormal_basis, residual, sparse_weights
from gym_taskexp.checks import Array
from gym_taskexp.numerics.differences import jacobian

_NEGLIGIBLE_SHARE = 0.05
_LEAST_GRID_LEVELS = 10


class InputLaw(NamedTuple):
    """A law that accounts for all but a negligible part of an input.

    Attributes:
        values: The input that it gives at each row, or the logged one where a signal is missing.
        holds_at: The rows that it was fitted to.
        leftover: The input less the law, at those rows.
        output_weights: Its weight on each output.
        causes: The names of the signals in it.
        is_exact: Whether the leftover is no more than the log's rounding.
    """

    values: Array
    holds_at: Mask
    leftover: Array
    output_weights: Array
    causes: list[str]
    is_exact: bool


def input_scale(log: FittedLog, j: int) -> float:
    """The size of input `j`, or what the task allows it if that is larger."""
    limits = log.task.limits
    allowed = min((limits.high[j] - limits.low[j]) / 2, math.sqrt(log.task.power or math.inf))
    return max(rms(log.inputs[:, j]), allowed if allowed < math.inf else 0.0)


def negligible_size(log: FittedLog, j: int) -> float:
    return _NEGLIGIBLE_SHARE * input_scale(log, j)


def fit_law(
    log: FittedLog, j: int, outputs: Array, features: dict[str, Array] | None = None
) -> InputLaw | None:
    """The law of input `j` in `outputs`, the earlier inputs and `features`, if it has one."""
    task = log.task
    features = features or {}
    names = [*task.output_names, *task.input_names[:j], *features]
    signals = np.column_stack([outputs, log.inputs[:, :j], *features.values()])
    logged = log.inputs[:, j]
    rows = log.is_applied & ~np.isnan(signals).any(axis=1)
    spread = np.std(logged[log.is_applied])
    negligible = negligible_size(log, j)
    if rows.sum() <= 3 * len(names) + 10 or spread <= 1e-12 * negligible:
        return None
    unexplained = float(np.std(residual(orthonormal_basis(signals[rows]), logged[rows])))
    if unexplained >= min(0.5 * spread, negligible):
        return None

    columns = np.column_stack([np.ones(len(log)), signals])
    weights = sparse_weights(columns[rows], logged[rows])
    is_used = weights != 0
    values = columns[:, is_used] @ weights[is_used]
    values = np.where(np.isnan(values), logged, values)
    output_weights = weights[1 : 1 + task.output_dim]
    # The rig's controller saw the outputs before they were rounded for the log.
    steps = [*(output_weights * log.resolution), _rounding_step(logged, unexplained)]
    rounding = max(math.hypot(*steps) / math.sqrt(12), 1e-9 * spread)
    return InputLaw(
        values=values,
        holds_at=rows,
        leftover=(logged - values)[rows],
        output_weights=output_weights,
        causes=[name for name, weight in zip(names, weights[1:], strict=True) if weight],
        is_exact=unexplained < 1.5 * rounding,
    )


def is_set_in_advance(log: FittedLog, j: int, law: InputLaw) -> bool:
    """Whether input `j` keeps to a schedule, such as steps or a ramp, where the law wavers.

    Feedback passes each wobble of the readings on to the input. If the input runs straight where
    the law bends, it is the readings that follow the input.
    """
    is_usable = law.holds_at[:-2] & law.holds_at[1:-1] & law.holds_at[2:]
    if not is_usable.any():
        return False
    input_bends = np.abs(np.diff(log.inputs[:, j], 2))[is_usable]
    law_bends = np.abs(np.diff(law.values, 2))[is_usable]
    arithmetic = 1e-12 * np.abs(log.inputs[:, j]).max()
    is_straight = input_bends <= np.median(input_bends) + arithmetic
    return rms(input_bends[is_straight]) + arithmetic < 0.25 * rms(law_bends[is_straight])


def feedthrough(log: FittedLog) -> Array:
    """D = ∂y/∂u (dy × du) near the task's guess: how each sensor feels each input directly."""
    dynamics = log.task.dynamics
    layout = dynamics.layout
    if not layout.holds_input:
        return np.zeros((log.task.output_dim, layout.input_dim))
    # A parameter or a state that is guessed to be zero may hide a term.
    guess = dynamics.belief.mean
    parameters = np.where(guess == 0, 0.1 * dynamics.spread, guess)
    parameters = np.where(parameters > dynamics.high, -parameters, parameters)
    start = dynamics.start_moments[0]
    state = np.where(start == 0, 0.1, start)

    def outputs_at(inputs: Array) -> Array:
        full_states = np.column_stack([layout.with_memory(state, u) for u in inputs.T])
        return dynamics.measure(full_states, parameters)

    # Secants across the range that the log covers, since a slope may vanish at a point.
    low, high = log.inputs.min(axis=0), log.inputs.max(axis=0)
    steps = np.where(high > low, 0.6 * (high - low), 1e-3)
    point = low + 0.1 * (high - low)
    slopes = jacobian(outputs_at, point[:, None], steps, central=False).jacobians[0]
    return np.asarray(np.nan_to_num(slopes, nan=1.0))


def describe_law(log: FittedLog, j: int, law: InputLaw) -> str:
    name = log.task.input_names[j]
    causes = ", ".join(law.causes)
    jitter = np.std(law.leftover)
    within = f", to within {jitter:.2g}" if jitter > 1e-9 * input_scale(log, j) else ""
    if is_feedback(log, law):
        return f"not excited apart: {name} is pure feedback of {causes}{within}"
    return f"not excited apart: {causes}, {name} only ever moved together{within}"


def is_feedback(log: FittedLog, law: InputLaw) -> bool:
    """Whether the law has anything in it but other inputs and exogenous signals."""
    return not set(law.causes) <= set(log.drive_names)


def _rounding_step(values: Array, leftover_std: float) -> float:
    """The step to which an input was rounded, or 0 if its levels are those of a schedule."""
    step = resolution_of(values)
    is_grid = len(np.unique(values)) >= _LEAST_GRID_LEVELS
    # Rounding leaves step / √12. With much less, the signals follow the input's own levels.
    return step if is_grid and leftover_std > 0.5 * step / math.sqrt(12) else 0.0
