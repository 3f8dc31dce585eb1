"""Following a nominal trajectory with feedback, within the inputs' limits, for many rigs at once.

Points are as `models.layout` has them. Between steps, a point's u is the input applied last.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gym_taskexp.budget import HIGH, LOW, REST, admit_after
from gym_taskexp.checks import Array
from gym_taskexp.compile import kernel, raise_pending, routine
from gym_taskexp.models.constraint_calls import limited_quantities
from gym_taskexp.models.layout import input_rows
from gym_taskexp.models.rollout import Batch, roll_out
from gym_taskexp.problem import ControlProblem
from gym_taskexp.trajopt.feedback_cutback import Cutback, cut_back, new_cutback

_LARGEST_INPUT = 1e150  # beyond it the feedback has diverged, and the rig is left at rest


class NominalTrajectory(NamedTuple):
    """The law u = inputs[t] + gains[t] (point − points[t]).

    `inputs` is steps × du, `points` is steps × rows, and `gains` is steps × du × rows.
    """

    inputs: Array
    points: Array
    gains: Array

    def last(self, steps: int) -> NominalTrajectory:
        return NominalTrajectory(self.inputs[-steps:], self.points[-steps:], self.gains[-steps:])

    def first(self, steps: int) -> NominalTrajectory:
        return NominalTrajectory(self.inputs[:steps], self.points[:steps], self.gains[:steps])


class Tracked(NamedTuple):
    """After each step, the points (steps × rows × n) and the quantities that its input decided."""

    points: Array
    quantities: Array


def track(
    problem: ControlProblem,
    nominal: NominalTrajectory,
    points: Array,
    theta: Array,
    *,
    limit_table: Array,
    schedule: Array,
    step: int,
    energy: float,
    first_inputs: Array | None = None,
    noise: Array | None = None,
) -> Tracked:
    """Follow `nominal` from `points` (rows × n) at `step`.

    Column 0 is the state estimate. Each other column is a rig that may be the true one, so its
    feedback acts on an estimate that stays as far off as it is at the start.

    theta: flat, with a column for each rig or one for all.
    limit_table: as the problem's, but it may be narrower.
    schedule: a table from `step` on.
    first_inputs: du × n. Where it is not NaN, it replaces the law's input at the first step.
    noise: steps × dx × n. None or an empty array is no noise.
    """
    model = problem.dynamics.compiled
    layout = model.layout
    rows = problem.constraint_rows
    theta = model.columns(theta)
    steps = len(nominal.inputs)
    count = points.shape[1]
    if first_inputs is None:
        first_inputs = np.full((layout.input_dim, count), np.nan)
    if noise is None or not noise.size:
        noise = np.zeros((steps, 0, count))
    else:
        noise = _checked("noise", noise[:steps], (steps, layout.state_dim, count))

    points = _checked("points", points, (layout.rows, count)).copy()
    law = _Law(
        inputs=_checked("inputs", nominal.inputs, (steps, layout.input_dim)),
        points=_checked("nominal points", nominal.points, (steps, layout.rows)),
        gains=_checked("gains", nominal.gains, (steps, layout.input_dim, layout.rows)),
        first_inputs=_checked("first_inputs", first_inputs, (layout.input_dim, count)),
        limit_table=_checked("limit_table", limit_table, problem.limit_table.shape),
        steps_left=problem.horizon - step,
        cutback=new_cutback(rows, theta[:, 0], count),
    )
    batch = Batch(model.handle, points, theta, model.new_work(count))
    path = np.empty((steps, layout.rows, count))
    quantities = np.empty((steps + 1, len(rows.quantity_names), count))
    _track(law, batch, schedule, float(energy), noise, path, quantities)
    raise_pending()
    return Tracked(path, rows.by_step(quantities)[1:])


def _checked(name: str, array: Array, shape: tuple[int, ...]) -> Array:
    if array.shape != shape:
        raise ValueError(f"{name} has shape {array.shape}, and must have {shape}")
    return np.ascontiguousarray(array, float)


class _Law(NamedTuple):
    inputs: Array
    points: Array
    gains: Array
    first_inputs: Array
    limit_table: Array
    steps_left: int
    cutback: Cutback


class _Work(NamedTuple):
    """Of n rigs. The first two are rows × n, `requested` is du × n, and the last two are du."""

    estimate_errors: Array
    estimates: Array
    requested: Array
    energies: Array
    quantities: Array
    action: Array
    last_action: Array


@kernel
def _track(
    law: _Law,
    batch: Batch,
    schedule: Array,
    energy: float,
    noise: Array,
    path: Array,
    quantities: Array,
) -> None:
    rows, count = batch.points.shape
    input_dim = law.inputs.shape[1]
    estimate_errors = np.empty((rows, count))
    for j in range(rows):
        for k in range(count):
            estimate_errors[j, k] = batch.points[j, k] - batch.points[j, 0]
    work = _Work(
        estimate_errors,
        np.empty((rows, count)),
        np.empty((input_dim, count)),
        np.full(count, energy),
        quantities,
        np.empty(input_dim),
        np.empty(input_dim),
    )
    roll_out(_act, (law, work), batch, schedule, noise, path)
    limited_quantities(law.cutback.rows, batch.points, batch.theta, batch.work, quantities[-1])


@routine
def _act(policy: tuple[_Law, _Work], batch: Batch, step: int) -> None:
    """Write each rig's input into its point: the law's, as far as the limits admit it."""
    law, work = policy
    _request_inputs(law, work, batch.points, step)
    if len(law.cutback.watched):
        _keep_input_constraints(law, work, batch.points, step)
    applied = input_rows(batch.model, batch.points)
    steps_after = law.steps_left - step - 1
    action = work.action
    for k in range(applied.shape[1]):
        for i in range(len(action)):
            action[i] = work.requested[i, k]
            if step == 0 and not np.isnan(law.first_inputs[i, k]):
                action[i] = law.first_inputs[i, k]
            if not abs(action[i]) < _LARGEST_INPUT:
                action[i] = law.limit_table[REST, i]
            work.last_action[i] = applied[i, k]
        work.energies[k] = admit_after(
            action, work.last_action, law.limit_table, work.energies[k], steps_after
        )
        for i in range(len(action)):
            applied[i, k] = action[i]
    quantities = work.quantities[step]
    limited_quantities(law.cutback.rows, batch.points, batch.theta, batch.work, quantities)


@routine
def _request_inputs(law: _Law, work: _Work, points: Array, step: int) -> None:
    """requested = inputs[step] + gains[step] (estimate − points[step])."""
    rows, count = points.shape
    requested = work.requested
    errors = work.estimate_errors
    for i in range(len(requested)):
        for k in range(count):
            requested[i, k] = law.inputs[step, i]
        for j in range(rows):
            gain = law.gains[step, i, j]
            nominal = law.points[step, j]
            if gain == 0:  # a row that is not fed back may be NaN
                continue
            for k in range(count):
                requested[i, k] += gain * (points[j, k] - errors[j, k] - nominal)


@routine
def _keep_input_constraints(law: _Law, work: _Work, points: Array, step: int) -> None:
    """Clip what is requested to its bounds, and cut it back at each rig's estimate."""
    rows, count = points.shape
    requested = work.requested
    for i in range(len(requested)):
        low = law.limit_table[LOW, i]
        high = law.limit_table[HIGH, i]
        for k in range(count):
            requested[i, k] = min(max(requested[i, k], low), high)
    for j in range(rows):
        for k in range(count):
            work.estimates[j, k] = points[j, k] - work.estimate_errors[j, k]
    cut_back(law.cutback, work.estimates, law.inputs[step], requested)
