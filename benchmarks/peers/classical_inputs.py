"""The test signals that an engineer would use in place of a design, at the task's full budget.

Each is a plan of horizon × inputs, which is on for `hold` steps at a time.
"""

import math

import numpy as np
from scipy.signal import max_len_seq

from gym_taskexp import Task
from gym_taskexp.checks import Array
from gym_taskexp.trajopt.input_projection import project_inputs

SHIFT_REGISTER_BITS = 7


def steps(task: Task, rng: np.random.Generator, run: int, hold: int) -> Array | None:
    """Each input is on in turn, and each run begins with another. None if too short to spend."""
    spacing = min(task.horizon // task.input_dim, task.horizon - hold)
    starts = np.roll(np.arange(task.input_dim), run) * spacing
    times = np.arange(task.horizon)[:, None]
    plan = _scaled_to_budget(task, (starts <= times) & (times < starts + hold))
    return plan if _spends_budget(task, plan) else None


def random_binary(task: Task, rng: np.random.Generator, run: int, hold: int) -> Array | None:
    """Random bits, drawn again until they spend the budget and no input is idle or a copy.

    None if there are too few bits to tell the inputs apart.
    """
    bit_count = math.ceil(task.horizon / hold)
    if bit_count < task.input_dim:
        return None
    while True:
        bits = rng.integers(2, size=(bit_count, task.input_dim))
        plan = _scaled_to_budget(task, bits.repeat(hold, axis=0)[: task.horizon])
        if _spends_budget(task, plan) and np.linalg.matrix_rank(bits) == task.input_dim:
            return plan


def pseudo_random_binary(task: Task, rng: np.random.Generator, hold: int) -> Array:
    """A maximum-length sequence, with another shift for each input."""
    sequence, _ = max_len_seq(SHIFT_REGISTER_BITS)
    shifts = rng.choice(len(sequence), task.input_dim, replace=False)
    bits = np.column_stack([np.roll(sequence, shift) for shift in shifts])
    return _scaled_to_budget(task, bits.repeat(hold, axis=0)[: task.horizon])


def _scaled_to_budget(task: Task, is_on: Array) -> Array:
    plans = is_on.astype(float)[:, :, None]
    project_inputs(plans, task.limits, task.budget, True)
    return plans[:, :, 0]


def _spends_budget(task: Task, plan: Array) -> bool:
    return bool(np.isclose(np.sum(plan**2), task.budget))
