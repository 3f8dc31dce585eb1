"""Agents by name."""

from __future__ import annotations

import inspect
import os
from typing import Any

from agents.base import Agent
from agents.design.objectives import Objective
from agents.lookup.references import resolve
from agents.planning.base import Planner
from agents.storage import saving
from gym_taskexp.checks import InputError, brief, unknown
from gym_taskexp.task import Task

# References, not classes, so that only `ppo` and `sac` import torch.
AGENTS = {
    "task_driven": "agents.task_driven:TaskDrivenAgent",
    "uniform": "agents.uniform:UniformAgent",
    "gaussian": "agents.gaussian:GaussianAgent",
    "cost_minimization": "agents.cost_minimization:CostMinimizationAgent",
    "a_optimal": "agents.a_optimal:AOptimalAgent",
    "d_optimal": "agents.d_optimal:DOptimalAgent",
    "ppo": "agents.ppo:PPOAgent",
    "sac": "agents.sac:SACAgent",
    "alcoi": "agents.alcoi:AlcoiAgent",
}
_DESIGN_AGENT = "agents.planning_agent:DesignAgent"


def agent_class(name: str) -> tuple[type[Agent], dict[str, Any]]:
    """The class that a name stands for, and the options that the name implies."""
    if not isinstance(name, str) or (name not in AGENTS and ":" not in name):
        raise unknown("agent", name, [*AGENTS, "module:Class"])
    found = resolve(AGENTS.get(name, name))
    kind = found if inspect.isclass(found) else type(found)
    if not issubclass(kind, Agent | Objective | Planner) or isinstance(found, Agent):
        raise InputError(f"{name} is {brief(found)}: name an Agent class, Objective or Planner")
    if inspect.isabstract(kind):
        missing = ", ".join(sorted(kind.__abstractmethods__))
        raise InputError(f"{name} is abstract: give it the method {missing}")
    if issubclass(kind, Agent):
        return kind, {}
    part = found() if inspect.isclass(found) else found
    if isinstance(part, Objective):
        return resolve(_DESIGN_AGENT), {"objective": part}
    return resolve(AGENTS["task_driven"]), {"planner": part}


def option_names(cls: type[Agent]) -> list[str]:
    """The keywords of a class, and of the bases that it passes `**options` on to."""
    names: list[str] = []
    for base in cls.__mro__:
        if "__init__" in vars(base):
            parameters = list(inspect.signature(vars(base)["__init__"]).parameters.values())[2:]
            names += [p.name for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
            if not any(p.kind is p.VAR_KEYWORD for p in parameters):
                break
    return [name for name in dict.fromkeys(names) if name != "seed"]


def make_agent(name: str, task: Task, seed: int | None = None, **options: Any) -> Agent:
    """An agent by name, or by `module:Class` or `file.py:Class`.

    The class may be an `Agent`, an `Objective` to minimise, or a `Planner` for `task_driven`.
    """
    cls, implied = agent_class(name)
    known = option_names(cls)
    for key in options:
        if key not in known:
            raise unknown(f"option of {name}", key, known)
    return cls(task, seed=seed, **options | implied)


def load_agent(path: str | os.PathLike[str], task: Task, **options: Any) -> Agent:
    """A saved built-in agent. A file never names code to run: load your own by `Class.load`."""

    def built_in(name: str) -> Any:
        for reference in (*AGENTS.values(), _DESIGN_AGENT):
            if reference.endswith(f":{name}"):
                return resolve(reference)
        raise InputError(f"{path} holds a {name}, which is not built in: use {name}.load()")

    agent: Agent = saving.read(path, task, built_in, options)
    return agent
