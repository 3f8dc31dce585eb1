"""A controller that is a `torch.nn.Module`, at certain weights."""

from __future__ import annotations

import copy
import inspect
import warnings
from collections.abc import Iterator
from typing import Any

import cloudpickle
import numpy as np
import torch
from torch.nn.utils import vector_to_parameters

from gym_taskexp.checks import Array, InputError
from gym_taskexp.compile import takes_step, warn_if_step_is_misplaced
from gym_taskexp.control.base import Controller
from gym_taskexp.problem import ControlProblem


class HoldsModule:
    """Pickles its `module` by value, so that its class may be a script's or a local one."""

    module: torch.nn.Module

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"module": _ByValue(self.module)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, module=state["module"].module)


class _ByValue:
    def __init__(self, module: torch.nn.Module) -> None:
        self.module = module

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(self.module)

    def __setstate__(self, state: bytes) -> None:
        self.module = cloudpickle.loads(state)

    def __deepcopy__(self, memo: dict[int, Any]) -> _ByValue:
        return _ByValue(copy.deepcopy(self.module, memo))


class ModuleController(HoldsModule, Controller):
    """u = module(y), or module(y, h). Its `parameters` are all trainable weights in one vector."""

    def __init__(self, task: ControlProblem, parameters: Array, module: torch.nn.Module) -> None:
        super().__init__(task, parameters, shape=(weight_count(module),))
        self.module = copy.deepcopy(module)
        vector_to_parameters(torch.tensor(self.parameters), trainable(self.module))
        self._step_argument = _step_argument(module)

    def forward(self, readings: torch.Tensor, h: int) -> torch.Tensor:
        """The inputs (n × du) before the bounds. The module may write to `readings` (n × dy)."""
        argument = self._step_argument
        if argument is None:
            inputs = self.module(readings)
        elif argument.kind is argument.KEYWORD_ONLY:
            inputs = self.module(readings, **{argument.name: h})
        else:
            inputs = self.module(readings, h)
        if not isinstance(inputs, torch.Tensor):
            raise InputError(f"the module returned a {type(inputs).__name__}: return one tensor")
        return inputs.double()

    def act(self, outputs: Array, memory: Array, h: int) -> tuple[Array, Array]:
        return self.unclipped(outputs.T, h).T, memory

    def unclipped(self, readings: Array, h: int) -> Array:
        """`forward` on arrays."""
        with torch.no_grad():
            inputs = self.forward(torch.tensor(readings, dtype=torch.float64), h)
            return np.asarray(inputs.detach().numpy())

    def describe(self) -> dict[str, Any]:
        unsaved = [name for _, name, _ in _plain_tensors(self.module)]
        if unsaved:
            warnings.warn(
                f"the module's state_dict lacks its tensor {unsaved[0]}, and so does the export: "
                "make it a buffer with register_buffer, unless the constructor always gives it",
                RuntimeWarning,
                stacklevel=2,
            )
        weights = {name: value.tolist() for name, value in self.module.state_dict().items()}
        return {"law": repr(self.module), "state_dict": weights}


def for_inference(module: torch.nn.Module) -> torch.nn.Module:
    """A copy on the CPU in double precision, with dropout off and batch statistics fixed."""
    module = copy.deepcopy(module).to("cpu", torch.float64).eval()
    for layer, name, tensor in list(_plain_tensors(module)):
        dtype = torch.float64 if tensor.is_floating_point() else tensor.dtype
        setattr(layer, name, tensor.to("cpu", dtype))
    return module


def trainable(module: torch.nn.Module) -> list[torch.nn.Parameter]:
    return [parameter for parameter in module.parameters() if parameter.requires_grad]


def weight_count(module: torch.nn.Module) -> int:
    return sum(parameter.numel() for parameter in trainable(module))


def _plain_tensors(module: torch.nn.Module) -> Iterator[tuple[torch.nn.Module, str, torch.Tensor]]:
    """Tensors that are neither parameters nor buffers, which `to` and `state_dict` both miss."""
    for layer in module.modules():
        for name, value in vars(layer).items():
            if isinstance(value, torch.Tensor):
                yield layer, name, value


def _step_argument(module: torch.nn.Module) -> inspect.Parameter | None:
    """The argument of `forward` that gets the step, by the same rule as for costs and laws."""
    warn_if_step_is_misplaced("the module", module.forward, others=1)
    if not takes_step(module.forward, others=1):
        return None
    return list(inspect.signature(module.forward).parameters.values())[1]
