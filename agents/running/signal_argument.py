"""A policy that is a plain function may take the exogenous signals as a last argument, `d`."""

from __future__ import annotations

from collections.abc import Callable

from numpy.typing import ArrayLike

from agents.running.episode import InformedPolicy, Policy
from gym_taskexp.checks import Array
from gym_taskexp.compile.function import signal_keywords
from gym_taskexp.compile.optional_arguments import takes_signals
from gym_taskexp.signals import Course
from gym_taskexp.task import Task

_ARGUMENTS = 3  # before d


def given_signals(task: Task, policy: Callable[..., ArrayLike]) -> Policy:
    """`policy`, which gets the signals' values at each step if it has a last argument `d`."""
    if takes_signals(policy, _ARGUMENTS, task.exogenous_names):
        return _PolicyOfSignals(policy, task.course)
    return policy


class _PolicyOfSignals(InformedPolicy):
    def __init__(self, function: Callable[..., ArrayLike], course: Course) -> None:
        self._function = function
        self._course = course

    def follow(self, course: Course) -> None:
        self._course = course

    def __call__(self, outputs: Array, step: int, energy: float) -> ArrayLike:
        course = self._course
        d = signal_keywords("the policy", self._function, _ARGUMENTS, course.names, course.at(step))
        return self._function(outputs, step, energy, **d)
