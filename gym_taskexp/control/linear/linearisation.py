"""Chooses how to linearise a model."""

from __future__ import annotations

from gym_taskexp.checks import Array
from gym_taskexp.control.linear.by_differences import DifferenceLinearisation
from gym_taskexp.control.linear.by_features import FeatureLinearisation
from gym_taskexp.control.linear.state_space import Linearisation
from gym_taskexp.problem import ControlProblem


def linearise(task: ControlProblem, theta: Array, about: Array | None = None) -> Linearisation:
    """The model at θ, made linear. `about` is the point [x, u], if the user chose one."""
    strategy = FeatureLinearisation if task.dynamics.is_regression else DifferenceLinearisation
    return strategy(task, theta, about)
