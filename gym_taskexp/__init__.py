"""Task-driven exploration: the problem. Importing this registers the Gymnasium ids.

The method is from Wagenmaker, Shi and Jamieson, "Optimal Exploration for Model-Based RL in
Nonlinear Systems", arXiv:2306.09210.
"""

from typing import TYPE_CHECKING

import gymnasium

from gym_taskexp.checks import InputError
from gym_taskexp.control.lqr.synthesis import LQR
from gym_taskexp.control.mpc.synthesis import MPC
from gym_taskexp.control.parametric.parametric_law import ParametricLaw
from gym_taskexp.controller_file import load_controller, save_controller
from gym_taskexp.envs.adapter import GymAdapter
from gym_taskexp.envs.env import TaskEnv
from gym_taskexp.envs.sb3 import SB3Controller
from gym_taskexp.envs.wrappers import InformationReward
from gym_taskexp.logs import read_logs
from gym_taskexp.models.greybox import GreyBox, Parameter
from gym_taskexp.models.library import feature_library
from gym_taskexp.prior import Prior
from gym_taskexp.systems import ENV_IDS
from gym_taskexp.task import Task
from gym_taskexp.trajectory import Trajectory

if TYPE_CHECKING:
    from gym_taskexp.control.neural.torch_module import TorchModule

__all__ = [
    "LQR",
    "MPC",
    "GreyBox",
    "GymAdapter",
    "InformationReward",
    "InputError",
    "Parameter",
    "ParametricLaw",
    "Prior",
    "SB3Controller",
    "Task",
    "TaskEnv",
    "TorchModule",
    "Trajectory",
    "feature_library",
    "load_controller",
    "read_logs",
    "save_controller",
]

for _name, _id in ENV_IDS.items():
    gymnasium.register(
        _id,
        entry_point="gym_taskexp.envs.env:BenchmarkEnv",
        vector_entry_point="gym_taskexp.envs.vector:benchmark_vector_env",
        kwargs={"system": _name},
    )


def __getattr__(name: str) -> object:
    if name == "TorchModule":  # on first use, since it imports torch
        from gym_taskexp.control.neural.torch_module import TorchModule

        return TorchModule
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
