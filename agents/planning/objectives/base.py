"""The interface of plan objectives: all that an optimiser knows of a model and a reward."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.signals import Course
from gym_taskexp.task import Task
from gym_taskexp.trajopt.input_projection import project_inputs
from gym_taskexp.trajopt.projected_gradient import BUDGET_STEP_RULE, free_length, maximise

LARGEST_COVARIATE = 1e150  # beyond it a rollout has diverged, and a criterion would overflow


class PlanObjective(ABC):
    """Values plans (steps × du × n) that begin at the step that `see` was last told of.

    The attributes tell a planner how best to search.

    spends_all: information grows with energy, so its plans spend their share. A cost may want less.
    candidates: how many variations of the plan are worth trying at each step.
    is_rough: whether gradients hold over too short a way to find the peaks, so that samples must.
    opens_with_search: whether an episode opens with a whole open-loop design, which later steps
        only mend. Otherwise it is cheaper to improve the plan as the episode goes.
    needs_every_reading: whether `see` must be told of every step, as a filter must.
    """

    task: Task
    spends_all = True
    candidates = 0
    is_rough = False
    opens_with_search = False
    needs_every_reading = True

    @abstractmethod
    def follow(self, course: Course) -> None:
        """Value plans along `course` from the next `see` on, in place of the usual one."""

    @abstractmethod
    def see(self, outputs: Array | None, played: Array) -> None:
        """Take in a step's reading, with the inputs so far (step × du).

        A design that is made in advance gives None for the first reading.
        """

    @abstractmethod
    def values(self, plans: Array) -> Array:
        """Higher is better, and −inf stands for a rollout that overflows."""

    @abstractmethod
    def gradient(self, plan: Array) -> Array:
        """Of the value of one plan, the last that `values` saw, up to a positive factor."""

    def make_feasible(self, plans: Array, energy: float) -> None:
        """Make random `plans` into ones to ascend from, in place."""
        project_inputs(plans, self.task.limits, energy, True)

    def ascend(
        self, plan: Array, energy: float, iterations: int, step_size: float = 1.0
    ) -> tuple[float, float]:
        """Improve one plan in place. Returns its value, and the step size to try next."""
        project_inputs(plan, self.task.limits, energy, self.spends_all)
        with np.errstate(all="ignore"):
            return maximise(
                _projected_value,
                _gradient,
                context=(self, energy),
                plan=plan,
                value=float(self.values(plan)[0]),
                radius=math.sqrt(energy),
                iterations=iterations,
                step_size=step_size,
                rule=BUDGET_STEP_RULE,
            )

    def drop_draws(self) -> None:  # noqa: B027 (optional hook)
        """From now on plan for the estimate alone, which is quicker than for draws around it."""

    def is_plan_current(self) -> bool:
        """Whether the last ascent's plan still stands, after the readings since."""
        return False

    def needs_little_feedback(self) -> bool:
        """Whether noise hardly changes which inputs are best, so that replans can be rare."""
        return False


def _projected_value(context: tuple[PlanObjective, float], plan: Array) -> float:
    objective, energy = context
    project_inputs(plan, objective.task.limits, energy, False)
    return float(objective.values(plan)[0])


def _gradient(context: tuple[PlanObjective, float], plan: Array, out: Array) -> float:
    objective, _ = context
    out[:] = objective.gradient(plan)
    return float(free_length(out, plan, objective.task.limits))
