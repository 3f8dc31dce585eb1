"""What plans are worth from where an episode stands: all that an optimiser knows of a model."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from agents.planning.climbing import interpreted_climb
from agents.planning.plans import project
from gym_taskexp.checks import Array
from gym_taskexp.task import Task


class Outlook(ABC):
    """Plans are steps × du × candidates, and begin at the step that `see` was last told of.

    spends_all: information grows with energy, so its plans spend their share. A cost may want less.
    candidates: how many variations of the plan are worth trying at each step.
    searches_first: whether an episode opens with a whole open-loop design, which the later steps
        only mend. Otherwise it is cheaper to improve the plan as the episode goes.
    is_rough: whether slopes hold over too short a way to find the peaks, so that samples must.
    """

    task: Task
    spends_all = True
    candidates = 0
    searches_first = False
    is_rough = False

    @abstractmethod
    def see(self, outputs: Array | None, played: Array) -> None:
        """Take in each step's reading in turn, with the inputs so far (step × du).

        A design that is made in advance gives None for the first reading.
        """

    @abstractmethod
    def values(self, plans: Array) -> Array:
        """Higher is better, and −inf stands for a rollout that overflows."""

    @abstractmethod
    def slope(self, plan: Array) -> Array:
        """Of the value of one plan, the last that `values` saw, up to a positive factor."""

    def confine(self, plans: Array, energy: float) -> None:
        """Make random `plans` into ones to ascend from, in place."""
        project(plans, *self.task.limits, energy, True)

    def ascend(
        self, plan: Array, energy: float, iterations: int, stride: float = 1.0
    ) -> tuple[float, float]:
        """Improve one plan in place. Returns its value, and the stride to try next."""
        spare, allowed = (np.empty_like(plan), np.empty_like(plan)), (*self.task.limits, energy)
        with np.errstate(all="ignore"):
            return interpreted_climb(
                _value, _slope, self, plan, spare, allowed, self.spends_all, iterations, stride
            )

    def settle(self) -> None:  # noqa: B027 (optional hook)
        """From now on plan for the estimate alone, which is quicker."""

    def is_on_course(self) -> bool:
        """Whether the readings are so near those of the last ascent that it still stands."""
        return False


def _value(outlook: Outlook, plan: Array) -> float:
    return float(outlook.values(plan)[0])


def _slope(outlook: Outlook, plan: Array, out: Array) -> None:
    out[:] = outlook.slope(plan)
