"""What a module must satisfy to be a task's controller. Each check raises `InputError`."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import torch

from gym_taskexp.checks import InputError, brief
from gym_taskexp.control.neural.module_controller import ModuleController

_MAX_MIXED_DERIVATIVES = 10_000_000
# Numbers that autograd may keep for one gradient, and what its own records of a step amount to.
_MAX_KEPT = 50_000_000
_KEPT_PER_STEP = 5_000


def check_shapes(controller: ModuleController) -> None:
    """The module maps a row of readings to a row of inputs, at the first step and the last."""
    task = controller.task
    noun = "states" if task.dynamics.reads_state else "outputs"
    wanted = f"map (n, {task.output_dim}) {noun} to (n, {task.input_dim}) inputs"
    if task.exogenous_names:
        columns = task.output_dim + len(task.exogenous_names)
        wanted += f". For the signals too, take {columns} columns, or `d` with an (n, 1) for each"
    for step in (0, task.horizon - 1):
        for count in (3, 1):
            try:
                inputs = controller.unclipped(np.zeros((count, task.output_dim)), step)
            except InputError:
                raise
            except (RuntimeError, TypeError, IndexError, ValueError, AttributeError) as error:
                raise InputError(
                    f"the module raised {brief(str(error))} for n = {count}, h = {step}: "
                    f"make it {wanted}"
                ) from error
            if inputs.shape != (count, task.input_dim):
                raise InputError(
                    f"the module returned {inputs.shape} for n = {count}: make it {wanted}"
                )


def check_is_plain_function(controller: ModuleController) -> None:
    """The input depends on its own reading alone. Training in batches would hide anything else."""
    task = controller.task
    rng = np.random.default_rng(0)
    # Not the first weights, since a last layer of zeros would hide all that comes before it.
    weights = rng.normal(controller.parameters, 0.1)
    moved = ModuleController(task, weights, controller.module)
    readings = rng.standard_normal((16, task.output_dim))
    try:
        with torch.random.fork_rng(devices=[]):
            together = moved.unclipped(readings, 0)
            again = moved.unclipped(readings, 0)
            apart = np.vstack([moved.unclipped(reading[None], 0) for reading in readings])
    except (RuntimeError, IndexError, ValueError):
        return  # the module need not accept readings that its rig never gives
    if not np.array_equal(together, again, equal_nan=True):
        raise InputError(
            "the module gives different inputs for the same readings: let it keep no state, and "
            "draw nothing at random in eval mode (give dropout training=self.training)"
        )
    # Loose enough for a module that works in single precision inside.
    tolerance = 1e-4 * np.abs(together[np.isfinite(together)]).max(initial=0.0)
    if not np.allclose(together, apart, rtol=0.0, atol=tolerance, equal_nan=True):
        raise InputError(
            "the module's input for one reading depends on the other rows of its batch: "
            "treat each row by itself, and let batch norm track running statistics"
        )


def check_memory(controller: ModuleController, rollouts: int) -> None:
    """The Hessian's mixed derivatives, and the record of one gradient, fit in memory."""
    task = controller.task
    dynamics = task.dynamics
    weights = len(controller.parameters)
    if dynamics.size * weights > _MAX_MIXED_DERIVATIVES:
        raise InputError(
            f"the module has {weights:,} weights: with {dynamics.size:,} model parameters, "
            f"use at most {_MAX_MIXED_DERIVATIVES // dynamics.size:,}"
        )
    model_width = dynamics.layout.rows + dynamics.compiled.function.width
    per_step = _activation_count(controller) + 2 * model_width
    per_rollout = task.horizon * per_step + 2 * dynamics.layout.rows * model_width
    most = (_MAX_KEPT - task.horizon * _KEPT_PER_STEP) // per_rollout
    if rollouts > most:
        fix = f"use at most {most:,} rollouts, or " if most >= 2 else ""
        raise InputError(
            f"the gradient of {rollouts:,} rollouts of {task.horizon:,} steps would not "
            f"fit in memory: {fix}shorten the horizon"
        )


def _activation_count(controller: ModuleController) -> int:
    """How many numbers all the layers give for one reading."""
    sizes = []

    def count_output(layer: torch.nn.Module, inputs: Any, output: Any) -> None:
        sizes.append(output.numel() if torch.is_tensor(output) else 0)

    hooked = copy.copy(controller)
    hooked.module = copy.deepcopy(controller.module)
    for layer in hooked.module.modules():
        layer.register_forward_hook(count_output)
    hooked.unclipped(np.zeros((1, controller.task.output_dim)), 0)
    return sum(sizes)
