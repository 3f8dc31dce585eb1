"""Planners: from a model and a reward to an exploring policy.

`ascent` and `shooting` replan as an episode goes, and `open_loop` designs a whole run in advance.
Each is an optimiser that knows the model only through a plan objective, from `objectives/`.
"""

from __future__ import annotations

import dataclasses
from typing import Any

from agents.planning.ascent import AscentPlanner
from agents.planning.base import Planner
from agents.planning.objectives.goal import Goal, Weights
from agents.planning.shooting import ShootingPlanner
from gym_taskexp.checks import InputError, brief, unknown

__all__ = [
    "AscentPlanner",
    "Goal",
    "Planner",
    "PlannerChoice",
    "ShootingPlanner",
    "Weights",
    "describe_planner",
    "make_planner",
]

PLANNERS: dict[str, Any] = {"ascent": AscentPlanner, "shooting": ShootingPlanner}
PlannerChoice = Planner | str | dict[str, Any]


def make_planner(choice: PlannerChoice) -> Planner:
    """A planner from itself, its name, or a table such as {"name": "shooting", "lookahead": 10}."""
    if isinstance(choice, Planner):
        return choice
    if not isinstance(choice, str | dict):
        raise InputError(f"planner is {brief(choice)}: give 'ascent', 'shooting' or a Planner")
    settings = {"name": choice} if isinstance(choice, str) else dict(choice)
    name = settings.pop("name", "ascent")
    if not isinstance(name, str) or name not in PLANNERS:
        raise unknown("planner", name, PLANNERS)
    known = [field.name for field in dataclasses.fields(PLANNERS[name])]
    for key in settings:
        if key not in known:
            raise unknown(f"option of the {name} planner", key, known)
    planner: Planner = PLANNERS[name](**settings)
    return planner


def describe_planner(planner: Any) -> dict[str, Any]:
    """The table that `make_planner` reads. Raises TypeError for other objects, as JSON does."""
    for name, cls in PLANNERS.items():
        if type(planner) is cls:
            return {"name": name, **dataclasses.asdict(planner)}
    raise TypeError(f"{type(planner).__name__} is no built-in planner")
