"""Exploration as a by-product of control."""

from __future__ import annotations

from typing import Any

from agents.planning import PlannerChoice
from agents.planning_agent import PlanningAgent
from gym_taskexp.task import Task


class CostMinimizationAgent(PlanningAgent):
    """Plays the plan with the least task cost on its model, within the budget.

    It shoots by default: the jitter of random plans excites the system, where the ascent planner's
    smooth ones teach it less.
    """

    def __init__(self, task: Task, *, planner: PlannerChoice = "shooting", **options: Any) -> None:
        super().__init__(task, planner=planner, **options)

    def weights(self) -> None:
        return None
