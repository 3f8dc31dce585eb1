"""Chooses how to compute LQR's Hessian."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from gym_taskexp.checks import Array
from gym_taskexp.control.lqr.feature_hessian import feature_hessian
from gym_taskexp.control.lqr.filtered_hessian import filtered_hessian
from gym_taskexp.problem import ControlProblem


class HessianMethod(NamedTuple):
    """`blocks(linearisation, solution, model, rows)`, and how many dK it keeps for each step."""

    blocks: Callable[..., Array]
    stored_derivatives: int


def hessian_method(task: ControlProblem) -> HessianMethod:
    """The method that goes with the task's kind of linearisation."""
    if task.dynamics.is_regression:
        return HessianMethod(feature_hessian, stored_derivatives=0)
    return HessianMethod(filtered_hessian, stored_derivatives=int(task.belief.free.sum()))
