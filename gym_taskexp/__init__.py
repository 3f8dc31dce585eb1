"""Task-driven exploration: the problem. Importing this registers the Gymnasium ids.

The method is from Wagenmaker, Shi and Jamieson, "Optimal Exploration for Model-Based RL in
Nonlinear Systems", arXiv:2306.09210.
"""

import gymnasium

from gym_taskexp.checks import InputError
from gym_taskexp.control.lqr import LQR
from gym_taskexp.control.search import ParametricLaw
from gym_taskexp.envs.env import TaskEnv
from gym_taskexp.prior import Prior
from gym_taskexp.systems import ENV_IDS
from gym_taskexp.task import Task
from gym_taskexp.trajectory import Trajectory

__all__ = ["LQR", "InputError", "ParametricLaw", "Prior", "Task", "TaskEnv", "Trajectory"]

for _name, _id in ENV_IDS.items():
    gymnasium.register(
        _id,
        entry_point="gym_taskexp.envs.env:BenchmarkEnv",
        vector_entry_point="gym_taskexp.envs.vector:benchmark_vector_env",
        kwargs={"system": _name},
    )
