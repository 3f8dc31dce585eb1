"""Following a course with feedback, within the inputs' limits, for many rigs at once.

A *point* is the machine's [x, u, remembered inputs], whose u is the input applied last.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gym_taskexp.budget import admit_after
from gym_taskexp.checks import Array
from gym_taskexp.compile import Handle, kernel, raise_pending
from gym_taskexp.models.compiled import advance
from gym_taskexp.numerics.small_matrices import copy_rows
from gym_taskexp.task import Task

_NO_NOISE, _NO_INPUTS = np.zeros((0, 0, 0)), np.zeros((0, 0))


class Course(NamedTuple):
    """The law u = inputs[t] + gains[t] (point − points[t]), up to the episode's end."""

    inputs: Array
    points: Array
    gains: Array

    def last(self, steps: int) -> Course:
        return Course(*(part[-steps:] for part in self))


def tracked(
    task: Task,
    limits: Array,
    course: Course,
    points: Array,
    theta: Array,
    step: int,
    energy: float,
    first: Array = _NO_INPUTS,
    noise: Array = _NO_NOISE,
) -> Array:
    """The points after each step (steps × rows × n), from `points` (rows × n) at `step`.

    `limits` is a table like the task's, and may be narrower.
    Each column's `first` input (du × n) replaces the course's, unless it is NaN. The feedback takes
    every column to start where column 0 does, and stays wrong by that much: a state that is hidden
    cannot be fed back.
    """
    compiled, count = task.dynamics.compiled, points.shape[1]
    path = np.empty((len(course.inputs), compiled.layout.rows, count))
    arrays = (*course, points.copy(), theta, limits, first, noise)
    given = (np.ascontiguousarray(array) for array in arrays)
    work = np.empty((compiled.work_rows, count))
    _track(compiled.handle, *given, task.state_dim, energy, task.horizon - step, work, path)
    raise_pending()
    return path


@kernel
def _track(
    compiled: Handle,
    inputs: Array,
    goals: Array,
    gains: Array,
    points: Array,
    theta: Array,
    limits: Array,
    first: Array,
    noise: Array,
    dx: int,
    energy: float,
    steps_left: int,
    work: Array,
    path: Array,
) -> None:
    (rows, count), du = points.shape, inputs.shape[1]
    errors, wanted = np.empty((rows, count)), np.empty((du, count))
    for j in range(rows):
        for k in range(count):
            errors[j, k] = points[j, k] - points[j, 0]
    energies, action, last = np.full(count, energy), np.empty(du), np.empty(du)
    for t in range(len(inputs)):
        for i in range(du):
            for k in range(count):
                wanted[i, k] = inputs[t, i]
            for j in range(rows):
                gain, goal = gains[t, i, j], goals[t, j]
                for k in range(count if gain else 0):
                    wanted[i, k] += gain * (points[j, k] - errors[j, k] - goal)
        for k in range(count):
            for i in range(du):
                is_given = t == 0 and len(first) and first[i, k] == first[i, k]
                value = first[i, k] if is_given else wanted[i, k]
                action[i], last[i] = (
                    value if abs(value) < 1e150 else limits[2, i],
                    points[dx + i, k],
                )
            energies[k] = admit_after(action, last, limits, energies[k], steps_left - t - 1)
            for i in range(du):
                points[dx + i, k] = action[i]
        advance(compiled, points, theta, work)
        for i in range(dx if len(noise) else 0):
            for k in range(count):
                points[i, k] += noise[t, i, k]
        copy_rows(points, path[t], rows)
