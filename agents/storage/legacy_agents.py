"""Checks on an agent from an earlier release, whose file has no checksums.

Only the task tells what shapes the posterior and the memory should have. Compiled code reads these
arrays and checks no index, so a wrong shape must stop here.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from agents.estimation import Posterior
from agents.storage.agent_file import MEMORY_PREFIX, AgentFile
from gym_taskexp.stored_fields import DamagedFileError, Fields
from gym_taskexp.task import Task

# Other classes may mean anything by the same names in `memory`.
_CLASSES_WITH_HESSIAN = ("TaskDrivenAgent", "AlcoiAgent")
_CLASSES_WITH_NETWORK = ("PPOAgent", "SACAgent")


def check_posterior(file: AgentFile, prior: Posterior) -> None:
    """The saved posterior must have the form of `prior`, updated by the saved runs."""
    arrays = file.arrays
    refitted = prior.updated(*file.runs)
    expected = refitted.arrays()
    if file.header.transitions != refitted.count:
        problem = f"is {file.header.transitions}, and the runs hold {refitted.count}"
        raise arrays.damaged("header.transitions", problem)
    if "factor" in expected:
        arrays.finite_array("factor", expected["factor"].shape)
    if "updates" in expected:
        run_count = int(expected["updates"][-1])
        updates = arrays.count_array("updates", (None,)).tolist()
        if updates != sorted(set(updates)) or updates[-1:] != [run_count]:
            raise arrays.unexpected("updates", f"counts of runs that rise to {run_count}")
        if arrays.count_array("settled", ()) not in updates:
            raise arrays.unexpected("settled", "one of the updates")


def check_memory(file: AgentFile, agent: Any, task: Task) -> None:
    """`agent` has been given the file's memory."""
    memory = Fields(file.arrays.path, file.memory, MEMORY_PREFIX)
    if file.header.class_name in _CLASSES_WITH_HESSIAN:
        _check_hessian(memory, task)
    if file.header.class_name in _CLASSES_WITH_NETWORK and file.header.episodes > 0:
        _check_experience(memory, task)
        _check_network(memory, agent)


def _check_hessian(memory: Fields, task: Task) -> None:
    if "hessian_stamp" in memory:
        memory.count_array("hessian_stamp", ())
    if "hessian" in memory:
        block_count, width = task.dynamics.blocks
        memory.finite_array("hessian", (block_count, width, width))


def _check_experience(memory: Fields, task: Task) -> None:
    observation_dim = task.output_dim + 2  # with the time and the energy that are left
    step_dim = observation_dim + task.input_dim + 2  # with the cost, and a flag for the last step
    memory.finite_array("centre", (observation_dim,))
    memory.finite_array("cost_scale", (2,))
    spread = memory.finite_array("spread", (observation_dim,))
    memory.require("spread", spread > 0, "above 0")
    steps = memory.array("steps", (None, step_dim))
    is_reading = np.arange(step_dim) < task.output_dim
    memory.require("steps", np.isfinite(steps) | (is_reading & np.isnan(steps)), "finite")


def _check_network(memory: Fields, agent: Any) -> None:
    for name in memory:
        if name.startswith("weights/"):
            memory.finite_array(name)
        elif name.startswith("optimiser/"):
            _check_optimiser_entry(memory, name)
    try:
        agent.own_controller()  # which loads the weights into a network
    except (LookupError, RuntimeError, ValueError):
        problem = "memory.weights or memory.optimiser does not fit the agent's network"
        raise DamagedFileError(memory.path, problem) from None


def _check_optimiser_entry(memory: Fields, name: str) -> None:
    """Each parameter has its value and, once it has been trained, all of Adam's state."""
    parameter, _, part = name.rpartition("/")
    value = memory.finite_array(f"{parameter}/value")
    if part != "value":
        memory.finite_array(f"{parameter}/step", ())
        memory.finite_array(f"{parameter}/exp_avg", value.shape)
        memory.finite_array(f"{parameter}/exp_avg_sq", value.shape)
