"""From the plan of the step before to a first guess for this one.

The plan loses its first stage. To keep its length, it repeats the one at which it stands stillest,
among those after the signals' last change. So the turn that a plan takes before its end stays at
the end, and in a steady state no stage has to move.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.compile import routine
from gym_taskexp.trajopt.sqp.local_models import LocalModels

_PROGRESS_FIELDS = ("stages", "damping", "outcome", "iterations")
PROGRESS = np.dtype([(name, "f8") for name in _PROGRESS_FIELDS])
PROGRESS_SIZE = len(_PROGRESS_FIELDS)


class Memory(NamedTuple):
    """All that one solve leaves for the next, as a vector of `numbers`. The rest are views.

    tables: for each array with a row a stage, where it starts in `numbers`, and the size of a row.
    progress: one `PROGRESS`.
    """

    numbers: Array
    tables: Array
    progress: Array
    variables: Array
    multipliers: Array


@routine
def move_on(memory: Memory, models: LocalModels, stages: int, n: int) -> None:
    """Make the plan one of `stages` that starts a step later. n is the size of a state."""
    capacity = len(memory.variables)
    planned = memory.progress[0].stages
    planned = int(planned) if 2 <= planned <= capacity else capacity
    moving = planned - 1
    if planned == stages:
        moving = _stillest(memory.variables[:stages], models.conditions, n)
    for table in range(len(memory.tables)):
        rows = memory.numbers[memory.tables[table, 0] :]
        size = memory.tables[table, 1]
        copy(rows[size : (moving + 1) * size], rows)
    if not stages <= planned <= stages + 1:  # the look-ahead has jumped
        held = min(planned, stages) - 2
        for k in range(held, stages):
            copy(memory.variables[held], memory.variables[k])
            models.conditions[k, -1] = math.nan
        forget_multipliers(memory.multipliers, n)


@routine
def stay_put(memory: Memory, models: LocalModels, rest: Array) -> None:
    """Give up the plan, for its first state and the input `rest`."""
    n = memory.variables.shape[1] - len(rest)
    for k in range(len(memory.variables)):
        copy(memory.variables[0, :n], memory.variables[k])
        copy(rest, memory.variables[k, n:])
        models.conditions[k, -1] = math.nan
    forget_multipliers(memory.multipliers, n)
    memory.progress[0].damping = 0.0


@routine
def forget_multipliers(multipliers: Array, n: int) -> None:
    for k in range(len(multipliers)):
        for j in range(multipliers.shape[1]):
            multipliers[k, j] = 1.0 if j == n else 0.0


@routine
def copy(source: Array, target: Array) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@routine
def _stillest(plan: Array, conditions: Array, n: int) -> int:
    last = len(plan) - 1
    stillest = last - 1
    least = math.inf
    for k in range(last - 1, -1, -1):
        for i in range(conditions.shape[1]):
            if conditions[k, i] != conditions[last, i]:
                return stillest
        motion = 0.0
        for i in range(n):
            motion += abs(plan[k + 1, i] - plan[k, i])
        if motion < least:
            least = motion
            stillest = k
    return stillest
