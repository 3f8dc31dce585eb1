"""Makes an agent from its name, or from the file that it was saved in."""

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
_VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)


def agent_class(name: str) -> tuple[type[Agent], dict[str, Any]]:
    """The class that a name stands for, and the options that the name implies."""
    if not isinstance(name, str) or (name not in AGENTS and ":" not in name):
        raise unknown("agent", name, [*AGENTS, "module:Class"])
    target = resolve(AGENTS.get(name, name))
    cls = target if inspect.isclass(target) else type(target)
    if not issubclass(cls, Agent | Objective | Planner) or isinstance(target, Agent):
        raise InputError(f"{name} is {brief(target)}: name an Agent class, Objective or Planner")
    if inspect.isabstract(cls):
        missing = ", ".join(sorted(cls.__abstractmethods__))
        raise InputError(f"{name} is abstract: give it the method {missing}")
    if issubclass(cls, Agent):
        return cls, {}
    part = target() if inspect.isclass(target) else target
    if isinstance(part, Objective):
        return resolve(_DESIGN_AGENT), {"objective": part}
    return resolve(AGENTS["task_driven"]), {"planner": part}


def option_names(cls: type[Agent]) -> list[str]:
    """The keywords of a class, and of the bases that it passes `**options` on to."""
    names: list[str] = []
    for base in cls.__mro__:
        if "__init__" not in vars(base):
            continue
        signature = inspect.signature(vars(base)["__init__"])
        parameters = list(signature.parameters.values())[2:]  # after self and the task
        names += [parameter.name for parameter in parameters if parameter.kind not in _VARIADIC]
        if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
            break
    return [name for name in dict.fromkeys(names) if name != "seed"]


def make_agent(name: str, task: Task, seed: int | None = None, **options: Any) -> Agent:
    """Make an agent by its name.

    Args:
        name: A built-in agent, such as "task_driven" or "gaussian", or else `module:Class` or
            `file.py:Class`. The class may be an `Agent`, an `Objective` to minimise, or a
            `Planner` for "task_driven".
        task: What the agent is to learn, such as `env.unwrapped.task`.
        seed: Fixes the agent's choices and the env's noise. By default, a fresh one is drawn.
        **options: Keywords of the agent's class, such as `estimator="adaptive"`.

    Returns:
        An agent that has no data yet.

    Example:
        >>> import gymnasium as gym
        >>> from agents import make_agent
        >>> env = gym.make("gym_taskexp:TaskExp-Drone-v0")
        >>> agent = make_agent("gaussian", env.unwrapped.task, seed=0)
        >>> agent.explore(env, episodes=2)
        >>> agent.fit().shape
        (6, 10)
    """
    cls, implied_options = agent_class(name)
    known_options = option_names(cls)
    for key in options:
        if key not in known_options:
            raise unknown(f"option of {name}", key, known_options)
    return cls(task, seed=seed, **options | implied_options)


def load_agent(path: str | os.PathLike[str], task: Task, **options: Any) -> Agent:
    """Load a built-in agent that `Agent.save` wrote.

    A file never names code to run, so load an agent of your own class by `YourClass.load`.

    Args:
        path: The saved file.
        task: The task that the agent explored. Its functions may be written in another way, as
            long as they give the same values.
        **options: Keywords that replace the saved ones. Any that were objects, such as an
            `Objective`, must be passed again.

    Returns:
        An agent that goes on exactly as the saved one would have.

    Raises:
        InputError: If the task is another, or the file is damaged. It names the part that differs.

    Example:
        >>> import pathlib, tempfile
        >>> import gymnasium as gym
        >>> from agents import load_agent, make_agent
        >>> env = gym.make("gym_taskexp:TaskExp-Drone-v0")
        >>> agent = make_agent("gaussian", env.unwrapped.task, seed=0)
        >>> agent.explore(env, episodes=2)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "agent.npz")
        ...     agent.save(path)
        ...     loaded = load_agent(path, env.unwrapped.task)
        >>> loaded.episodes
        2
    """

    def built_in_class(name: str) -> Any:
        for reference in (*AGENTS.values(), _DESIGN_AGENT):
            if reference.endswith(f":{name}"):
                return resolve(reference)
        raise InputError(f"{path} holds a {name}, which is not built in: use {name}.load()")

    agent: Agent = saving.read(path, task, built_in_class, options)
    return agent
