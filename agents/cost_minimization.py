"""Exploration as a by-product of control."""

from __future__ import annotations

from typing import Any

from agents.planning import PlannerChoice
from agents.planning_agent import PlanningAgent
from gym_taskexp.task import Task


class CostMinimizationAgent(PlanningAgent):
    """Plays the plan with the least task cost on its model, within the budget.

    Args:
        task: What to explore.
        planner: It shoots by default. The jitter of random plans excites the system, where the
            ascent planner's smooth ones teach it less.
        **options: `warmup` and `sample_model` as for `UniformAgent`, and `Agent`'s.

    Example:
        >>> import gymnasium as gym
        >>> from agents import CostMinimizationAgent
        >>> env = gym.make("gym_taskexp:TaskExp-Drone-v0")
        >>> agent = CostMinimizationAgent(env.unwrapped.task, seed=0)
        >>> agent.explore(env, episodes=3)
        >>> agent.fit().shape
        (6, 10)
    """

    def __init__(self, task: Task, *, planner: PlannerChoice = "shooting", **options: Any) -> None:
        super().__init__(task, planner=planner, **options)

    def weights(self) -> None:
        """None, which has the planner minimise the task's cost."""
        return
