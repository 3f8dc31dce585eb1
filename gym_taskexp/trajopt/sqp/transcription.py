"""How a task becomes the stages of the solver's problem."""

from __future__ import annotations

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.problem import ControlProblem
from gym_taskexp.trajopt.sqp.scaling import Units
from gym_taskexp.trajopt.sqp.stage import Transcription


def numbers_a_stage(task: ControlProblem) -> int:
    """About how many numbers a workspace keeps for each step of look-ahead."""
    width = task.dynamics.layout.full_state_dim + 2 * task.input_dim
    return (width + 3) * (2 * width + 2 * len(task.constraint_rows) + 4 * task.input_dim)


def transcribe(
    task: ControlProblem, theta: Array, units: Units, has_backstops: bool
) -> Transcription:
    layout = task.dynamics.layout
    input_rows = np.arange(layout.rows)[layout.input]
    limited = np.isfinite(task.changes)
    point_rows = np.concatenate([layout.full_state, input_rows[limited], input_rows])
    width = len(point_rows)
    n = width - task.input_dim

    def variables_of(state: Array, inputs: Array) -> Array:
        return layout.points(layout.with_memory(state, inputs), inputs)[point_rows]

    low, high, rest = task.limits
    scales = variables_of(units.states, units.inputs)
    middle_input = np.minimum(np.maximum(rest, low + units.inputs), high - units.inputs)
    input_limits = _input_limits(task, units, n)
    backstops = units.rows if has_backstops else np.zeros(0)
    output_scales = np.r_[scales[:n], units.cost, units.rows, backstops, np.ones(len(input_limits))]
    curved = np.r_[: task.state_dim, n:width]
    work_rows = task.constraint_rows.work_rows
    columns = max(1 + width, (len(curved) + 1) * (len(curved) + 2) // 2)
    return Transcription(
        theta=task.dynamics.compiled.columns(theta).copy(),
        point_rows=point_rows,
        scales=scales,
        output_scales=output_scales,
        centre=variables_of(units.middle_state, middle_input) / scales,
        curved=curved,
        input_limits=input_limits,
        scratch=np.zeros((4, columns * max(layout.rows, work_rows, width, len(output_scales)))),
        state_size=n,
        work_rows=work_rows,
        backstops=len(backstops),
    )


def _input_limits(task: ControlProblem, units: Units, n: int) -> Array:
    """The finite ones among ±u ≤ ±bound and ±(u − last u) ≤ `max_change`, as rows on [z, 1]."""
    limited = np.flatnonzero(np.isfinite(task.changes))
    inputs = np.eye(task.input_dim, n + task.input_dim, n)
    changes = inputs.copy()
    changes[limited, n - len(limited) + np.arange(len(limited))] = -1.0
    bounds = np.array([task.limits.high, -task.limits.low, task.changes, task.changes])
    matrix = np.vstack([inputs, -inputs, changes, -changes])
    rows = np.column_stack([matrix, -(bounds / units.inputs).ravel()])
    return rows[np.isfinite(rows[:, -1])]
