"""Task-driven exploration: the learners, behind `explore / fit / propose`.

Each name is imported when it is first used. The `taskexp` command passes through this file before
it can handle Ctrl-C, so nothing slow may happen here.
"""

import importlib
import importlib.util
from typing import TYPE_CHECKING

from agents.registration import register_envs_with_gymnasium

if TYPE_CHECKING:
    from agents.base import Agent
    from agents.cost_minimization import CostMinimizationAgent
    from agents.design.objectives import Objective
    from agents.gaussian import GaussianAgent
    from agents.offline.experiment import Experiment
    from agents.offline.fit import fit_logs
    from agents.offline.fit_result import Fit
    from agents.offline.next_run import design_experiment
    from agents.planning import AscentPlanner, Planner, ShootingPlanner
    from agents.planning_agent import DesignAgent
    from agents.registry import load_agent, make_agent
    from agents.safety.assessment import Assessment
    from agents.safety.status import Safety, SafetyWarning
    from agents.sweeps.benchmark import run_benchmark
    from agents.task_driven import TaskDrivenAgent
    from agents.testing.conformance import check_agent
    from agents.uniform import UniformAgent

__all__ = [
    "Agent",
    "AscentPlanner",
    "Assessment",
    "CostMinimizationAgent",
    "DesignAgent",
    "Experiment",
    "Fit",
    "GaussianAgent",
    "Objective",
    "Planner",
    "Safety",
    "SafetyWarning",
    "ShootingPlanner",
    "TaskDrivenAgent",
    "UniformAgent",
    "check_agent",
    "design_experiment",
    "fit_logs",
    "load_agent",
    "make_agent",
    "run_benchmark",
]

_MODULE_OF = {
    "Agent": "agents.base",
    "AscentPlanner": "agents.planning",
    "Assessment": "agents.safety.assessment",
    "CostMinimizationAgent": "agents.cost_minimization",
    "DesignAgent": "agents.planning_agent",
    "Experiment": "agents.offline.experiment",
    "Fit": "agents.offline.fit_result",
    "GaussianAgent": "agents.gaussian",
    "Objective": "agents.design.objectives",
    "Planner": "agents.planning",
    "Safety": "agents.safety.status",
    "SafetyWarning": "agents.safety.status",
    "ShootingPlanner": "agents.planning",
    "TaskDrivenAgent": "agents.task_driven",
    "UniformAgent": "agents.uniform",
    "check_agent": "agents.testing.conformance",
    "design_experiment": "agents.offline.next_run",
    "fit_logs": "agents.offline.fit",
    "load_agent": "agents.registry",
    "make_agent": "agents.registry",
    "run_benchmark": "agents.sweeps.benchmark",
}

register_envs_with_gymnasium()

if not TYPE_CHECKING:  # a type checker that saw this would accept any misspelt name

    def __getattr__(name: str) -> object:
        if name in _MODULE_OF:
            return getattr(importlib.import_module(_MODULE_OF[name]), name)
        submodule = f"{__name__}.{name}"
        is_plain_name = name.isidentifier() and not name.startswith("_")
        if is_plain_name and importlib.util.find_spec(submodule):
            return importlib.import_module(submodule)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
