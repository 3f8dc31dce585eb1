"""The diagonal blocks of a Hessian, as `ControllerClass.hessian_blocks` returns them.

θ has `Dynamics.blocks` = (rows, width) entries, and each block spans some whole rows of it.
"""

from __future__ import annotations

import warnings

import numpy as np
from numpy.typing import ArrayLike

from gym_taskexp.checks import Array, InputError, float_array, whole_number
from gym_taskexp.numerics.linalg import positive_part
from gym_taskexp.problem import ControlProblem
from gym_taskexp.uncertainty import row_blocks


def block_shape(task: ControlProblem, rows: int) -> tuple[int, int]:
    """How many blocks there are, and the size of each, if one spans `rows` rows."""
    all_rows, width = task.dynamics.blocks
    if all_rows % whole_number("rows", rows, 1, all_rows):
        raise InputError(f"rows is {rows}: give a divisor of the model's {all_rows} rows")
    return all_rows // rows, rows * width


def filled_blocks(task: ControlProblem, rows: int, value: float) -> Array:
    count, size = block_shape(task, rows)
    return np.full((count, size, size), value)


def blocks_of(task: ControlProblem, rows: int, hessian: ArrayLike) -> Array:
    """Cut a whole Hessian into its diagonal blocks, without any curvature that is negative.

    Args:
        task: The problem.
        rows: As `hessian_blocks` got it.
        hessian: Over the entries of `A` row after row, or a `GreyBox`'s parameters in order.
    """
    size = task.dynamics.size
    hessian = float_array("the Hessian", np.atleast_2d(hessian), (size, size))
    curvatures = np.diag(hessian)
    if curvatures.max() <= 0 and curvatures.min() < 0:
        warnings.warn(
            "the Hessian has no positive curvature, so it predicts no excess cost: check its sign",
            RuntimeWarning,
            stacklevel=2,
        )
    return positive_blocks(task, rows, hessian)


def positive_blocks(task: ControlProblem, rows: int, hessian: Array) -> Array:
    """As `blocks_of`, for a Hessian from differences, which noise may well make negative."""
    if not np.isfinite(hessian).all():
        return filled_blocks(task, rows, np.nan)
    count, _ = block_shape(task, rows)
    return row_blocks(positive_part(hessian), count)


def checked_blocks(task: ControlProblem, rows: int, blocks: Array) -> Array:
    """What a class's `hessian_blocks` returned, if it has the right shape."""
    count, size = block_shape(task, rows)
    if np.shape(blocks) != (count, size, size):
        raise InputError(
            f"hessian_blocks gave shape {np.shape(blocks)}: give shape {(count, size, size)}, "
            "as blocks_of(task, rows, hessian) does"
        )
    return np.asarray(blocks)


def gram_blocks(task: ControlProblem, rows: int, left: Array, right: Array) -> Array:
    """The blocks of leftᵀ right, without the rest of it. Both have a column for each entry of θ."""
    shape = (len(left), *block_shape(task, rows))
    with np.errstate(all="ignore"):
        return left.reshape(shape).transpose(1, 2, 0) @ right.reshape(shape).swapaxes(0, 1)
