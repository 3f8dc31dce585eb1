"""How the gains of the Riccati recursion change with the dynamics D.

With Π = [I; K], F = D Π and B the input columns of D, a change dD gives

    dP = Fᵀ dP' F + Fᵀ P' dD Π + Πᵀ dDᵀ P' F
    G  = Bᵀ dP' F + Bᵀ P' dD Π + dBᵀ P' F,     dK = −M⁻¹ G.

K is optimal, so its own change does not reach P. G is how the cost's gradient in the input changes
at fixed gains. Derivatives are stacked as rows × directions × columns, so each product is one call.
D and its changes come for each step, or for one that stands for all.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.linear.state_space import at_step
from gym_taskexp.numerics.riccati import RiccatiSolution


class Directions(NamedTuple):
    """Any changes dD, as steps × rows × directions × columns."""

    changes: Array

    @property
    def size(self) -> int:
        return self.changes.shape[2]

    def between(self, left: Array, right: Array, h: int) -> Array:
        """leftᵀ dD right at step h, for each."""
        changes = self.changes[min(h, len(self.changes) - 1)]
        return times_left(left.T, times_right(changes, right))


class Entries(NamedTuple):
    """A change of 1 in each entry of these `rows` of E in turn, where D = E T and T is `maps`."""

    rows: Array
    maps: Array

    @property
    def size(self) -> int:
        return len(self.rows) * self.maps.shape[1]

    def between(self, left: Array, right: Array, h: int) -> Array:
        """leftᵀ dD right at step h, for each: the outer product of rows of left and T right."""
        products = left[self.rows].T[:, :, None, None] * (at_step(self.maps, h) @ right)
        return products.reshape(left.shape[1], -1, right.shape[1])


def gradient_derivatives(
    dynamics: Array, solution: RiccatiSolution, directions: Directions | Entries
) -> Iterator[tuple[int, Array]]:
    """Each step h with its G (inputs × directions × columns), from the last but one back.

    The last input cannot depend on the model. For n states, the work is H n³ for each direction.
    """
    _, size, width = dynamics.shape
    d_value = np.zeros((size, directions.size, size))
    # With the input counted from K s, dP and G are the upper and lower rows of one matrix.
    shear = np.eye(width)
    for h in reversed(range(len(solution.gains) - 1)):
        shear[size:, :size] = solution.gains[h]
        sheared = at_step(dynamics, h) @ shear  # [F | B]
        forcing = directions.between(solution.values[h + 1] @ sheared, shear, h)
        rows = times_left(sheared.T, times_right(d_value, sheared[:, :size]))
        rows += forcing[:, :, :size]
        rows += forcing[:size].transpose(2, 1, 0)
        d_value = rows[:size]
        yield h, rows[size:]


def prefers_sums(dynamics: Array, horizon: int) -> bool:
    """Whether `gradient_derivatives_by_sums` is the quicker way for all entries of D."""
    _, size, width = dynamics.shape
    return horizon * (width - size + 1) < 2 * size**2


def gradient_derivatives_by_sums(
    dynamics: Array, solution: RiccatiSolution, entries: Entries
) -> Iterator[tuple[int, Array]]:
    """The same for single entries, in H² n³ work for all of them, against the recursion's H n⁵.

    For entry (r, c), each later step adds a bᵀ + b aᵀ to dP, where a is row c of T Π and b is row
    r of P' F. So those rows are carried back, and dP is never formed.

    Neither way can serve alone. With 40 states and 20 steps, the recursion takes 20 times as long
    as this. With 6 states and 1,000 steps, this takes 5 times as long as the recursion.
    """
    _, size, width = dynamics.shape
    columns = entries.maps.shape[1]
    inputs = width - size
    steps = len(solution.gains) - 1
    policy = np.eye(width, size)
    # For each later step: every a and then every b, carried back through F, or lastly through B.
    a_rows = slice(columns)
    b_rows = slice(columns, None)
    on_state = np.empty((steps, columns + len(entries.rows), size))
    on_input = np.empty((steps, columns + len(entries.rows), inputs))
    for h in reversed(range(steps)):
        policy[size:] = solution.gains[h]
        input_matrix = at_step(dynamics, h)[:, size:]
        closed_loop = at_step(dynamics, h) @ policy
        if h + 1 < steps:
            on_input[h + 1 :] = times_right(on_state[h + 1 :], input_matrix)
            on_state[h + 1 :] = times_right(on_state[h + 1 :], closed_loop)
        value_rows = solution.values[h + 1, entries.rows]
        on_state[h, a_rows] = at_step(entries.maps, h) @ policy
        on_state[h, b_rows] = value_rows @ closed_loop
        on_input[h, a_rows] = at_step(entries.maps, h)[:, size:]
        on_input[h, b_rows] = value_rows @ input_matrix

        b_times_a = _sum_of_outer_products(on_input[h:, b_rows], on_state[h:, a_rows])
        a_times_b = _sum_of_outer_products(on_input[h:, a_rows], on_state[h:, b_rows])
        derivative = b_times_a.swapaxes(0, 1).copy()  # inputs × r × c × columns
        derivative += a_times_b.transpose(1, 2, 0, 3)
        yield h, derivative.reshape(inputs, -1, size)


def _sum_of_outer_products(left: Array, right: Array) -> Array:
    """Σₖ left[k] ⊗ right[k], with the axes of a left matrix and then those of a right one."""
    total = left.reshape(len(left), -1).T @ right.reshape(len(right), -1)
    return total.reshape(*left.shape[1:], *right.shape[1:])


def times_left(matrix: Array, stack: Array) -> Array:
    """matrix X, for each X in a stack of rows × directions × columns."""
    return (matrix @ stack.reshape(len(stack), -1)).reshape(len(matrix), *stack.shape[1:])


def times_right(stack: Array, matrix: Array) -> Array:
    """X matrix, for each X in the stack."""
    return (stack.reshape(-1, len(matrix)) @ matrix).reshape(*stack.shape[:2], matrix.shape[1])
