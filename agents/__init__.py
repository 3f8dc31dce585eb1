"""Task-driven exploration: the learners, behind `explore / fit / propose`."""

from agents.base import Agent
from agents.cost_minimization import CostMinimizationAgent
from agents.design.objectives import Objective
from agents.gaussian import GaussianAgent
from agents.planning import AscentPlanner, Planner, ShootingPlanner
from agents.planning_agent import DesignAgent
from agents.registry import load_agent, make_agent
from agents.rig.experiment import Experiment
from agents.rig.fit import Fit, fit_logs
from agents.rig.next_run import design_experiment
from agents.safety.assessment import Assessment
from agents.safety.guard import Safety, SafetyWarning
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
