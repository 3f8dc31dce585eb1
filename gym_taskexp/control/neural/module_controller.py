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
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from gym_taskexp.checks import Array, InputError
from gym_taskexp.compile import takes_step, warn_if_step_is_misplaced
from gym_taskexp.compile.compiler import signals_type
from gym_taskexp.compile.optional_arguments import SIGNALS, signals_come_first, takes_signals
from gym_taskexp.control.base import Controller
from gym_taskexp.problem import ControlProblem
from gym_taskexp.signals import Course
from gym_taskexp.stored_fields import Fields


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
    """u = module(y[, h][, d]). Its `parameters` are all trainable weights in one vector."""

    def __init__(self, task: ControlProblem, parameters: Array, module: torch.nn.Module) -> None:
        super().__init__(task, parameters, shape=(weight_count(module),))
        self.module = copy.deepcopy(module)
        vector_to_parameters(torch.tensor(self.parameters), trainable(self.module))
        names = task.exogenous_names
        self._step_argument = _step_argument(module, names)
        self._takes_signals = takes_signals(module.forward, 1, names)
        self._appends_signals = False
        if names and not self._takes_signals:
            self._appends_signals = self._needs_signal_columns()

    def forward(self, readings: torch.Tensor, h: int, signals: Array) -> torch.Tensor:
        """The inputs (n × du) before the bounds. The module may write to `readings` (n × dy)."""
        arguments: list[Any] = [readings]
        keywords: dict[str, Any] = {}
        if self._takes_signals or self._appends_signals:
            columns = torch.tensor(signals).repeat(len(readings), 1).split(1, dim=1)
            if self._takes_signals:
                keywords[SIGNALS] = signals_type(self.task.exogenous_names)(*columns)
            else:
                arguments = [torch.cat([readings, *columns], dim=1)]
        step = self._step_argument
        if step is not None and step.kind is step.KEYWORD_ONLY:
            keywords[step.name] = h
        elif step is not None:
            arguments.append(h)
        inputs = self.module(*arguments, **keywords)
        if not isinstance(inputs, torch.Tensor):
            raise InputError(f"the module returned a {type(inputs).__name__}: return one tensor")
        return inputs.double()

    def act(self, outputs: Array, memory: Array, h: int, course: Course) -> tuple[Array, Array]:
        return self.unclipped(outputs.T, h, course).T, memory

    def unclipped(self, readings: Array, h: int, course: Course | None = None) -> Array:
        """`forward` on arrays, by default on the usual course."""
        signals = (course or self.task.course).at(h)
        step = min(h, self.task.horizon - 1)
        with torch.no_grad():
            inputs = self.forward(torch.tensor(readings, dtype=torch.float64), step, signals)
            return np.asarray(inputs.detach().numpy())

    def _needs_signal_columns(self) -> bool:
        """Whether the module refuses the readings alone, as a stock one made for [y, d] does."""
        try:
            self.unclipped(np.zeros((1, self.task.output_dim)), 0)
        except Exception:  # `check_shapes` reports whatever else is wrong
            return True
        return False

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


def with_state(module: torch.nn.Module, saved: Fields) -> torch.nn.Module:
    """A copy with the weights and buffers that were saved."""
    state = module.state_dict()
    for name in saved.values.keys() - state.keys():
        raise saved.damaged(name, "is no part of the module")
    for name, tensor in state.items():
        values = saved.numbers(name, tuple(tensor.shape), of_flags=tensor.dtype == torch.bool)
        state[name] = torch.tensor(values, dtype=tensor.dtype)
    module = copy.deepcopy(module)
    module.load_state_dict(state)
    return module


def weights_of(module: torch.nn.Module) -> Array:
    return np.array(parameters_to_vector(trainable(module)).detach().numpy())


def weight_count(module: torch.nn.Module) -> int:
    return sum(parameter.numel() for parameter in trainable(module))


def _plain_tensors(module: torch.nn.Module) -> Iterator[tuple[torch.nn.Module, str, torch.Tensor]]:
    """Tensors that are neither parameters nor buffers, which `to` and `state_dict` both miss."""
    for layer in module.modules():
        for name, value in vars(layer).items():
            if isinstance(value, torch.Tensor):
                yield layer, name, value


def _step_argument(module: torch.nn.Module, signals: tuple[str, ...]) -> inspect.Parameter | None:
    """The argument of `forward` that gets the step, by the same rule as for costs and laws."""
    if signals_come_first(module.forward, 1, signals):
        raise InputError("the module's forward takes d before another argument: put d last")
    warn_if_step_is_misplaced("the module", module.forward, 1, signals)
    if not takes_step(module.forward, 1, signals):
        return None
    return list(inspect.signature(module.forward).parameters.values())[1]
