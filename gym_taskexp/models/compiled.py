"""A model as kernels see it: one handle, behind which are its step and its measurement.

Kernels keep `points` (see `layout`), one a column. θ is flat, with one column for all points or one
for each. `work` has `CompiledModel.work_rows` rows, and as many columns as the points.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.compile import Handle, PointFunction, kernel, raise_pending
from gym_taskexp.compile.handles import (
    DO_NOTHING,
    FUNCTION,
    NO_FUNCTION,
    compiled_method,
    function_handle,
    handle_type,
)
from gym_taskexp.models.calls import advance, sense
from gym_taskexp.models.dead_time import Delays
from gym_taskexp.models.integrator import WORK_ROWS_PER_STATE, integrated_step, midpoint_step
from gym_taskexp.models.layout import HANDLE_FIELDS, StepLayout
from gym_taskexp.models.steps import direct_step, product_step, read_sensor, read_state
from gym_taskexp.sizes import MAX_VARIABLES

# The ways to make a step of a user's function, by what that function returns.
_STEPS = {"features": product_step, "step": direct_step, "rates": integrated_step}

_MODEL = handle_type(
    [
        ("advance", FUNCTION),
        ("sense", FUNCTION),
        ("function", FUNCTION),
        ("sensor", FUNCTION),
        *((name, "i8") for name in HANDLE_FIELDS),
        ("parameter_rows", "i8"),
        ("work_rows", "i8"),
        ("reads_new_input", "i8"),
        ("sample_time", "f8"),
        ("fixed_delays", "f8", (MAX_VARIABLES,)),
        ("delay_parameters", "i8", (MAX_VARIABLES,)),
    ]
)


@dataclass(frozen=True, eq=False)
class CompiledModel:
    """The step that a user's `function` gives, and the outputs of a `sensor`, or else x.

    form: what the function returns: "features", the next state ("step"), or "rates".
    reads_new_input: a sensor that feels the input feels the one that is about to act, as in a log
        of simultaneous readings. Otherwise it feels the one that acted last.
    is_coarse: rates are crossed in one midpoint step, whatever its error.
    """

    form: str
    function: PointFunction
    sensor: PointFunction | None
    layout: StepLayout
    parameter_rows: int
    delays: Delays
    sample_time: float = 1.0
    reads_new_input: bool = False
    is_coarse: bool = False

    def __post_init__(self) -> None:
        if (self.layout.has_interval or self.layout.has_ramps) and self.form != "rates":
            raise ValueError("only a model with rates can take uneven steps, or ramps")

    @property
    def output_dim(self) -> int:
        return self.layout.state_dim if self.sensor is None else self.sensor.width

    @cached_property
    def work_rows(self) -> int:
        stages = WORK_ROWS_PER_STATE * self.layout.state_dim
        stages += self.layout.argument_rows * self.layout.has_ramps
        return max(self.function.width, self.output_dim, stages) + self.layout.argument_rows

    @cached_property
    def handle(self) -> Handle:
        """What a kernel takes in place of the model."""
        handle = np.zeros(1, _MODEL)
        handle["advance"] = self._method(midpoint_step if self.is_coarse else _STEPS[self.form])
        handle["sense"] = self._method(read_state if self.sensor is None else read_sensor)
        handle["function"] = self.function.handle
        handle["sensor"] = NO_FUNCTION if self.sensor is None else self.sensor.handle
        for name in HANDLE_FIELDS:
            handle[name] = getattr(self.layout, name)
        for name in ("parameter_rows", "work_rows", "reads_new_input", "sample_time"):
            handle[name] = getattr(self, name)
        handle["fixed_delays"][0, : self.layout.input_dim] = self.delays.fixed
        handle["delay_parameters"][0, : self.layout.input_dim] = self.delays.named
        return handle

    def __reduce__(self) -> tuple[Any, ...]:  # without the handle
        return CompiledModel, tuple(getattr(self, field.name) for field in fields(self))

    def without_dead_time(self) -> CompiledModel:
        """The model for a caller that gives it the inputs as they act."""
        layout = replace(self.layout, queue_length=0)
        return replace(self, layout=layout, delays=Delays.none(layout.input_dim))

    def new_work(self, count: int) -> Array:
        return np.empty((self.work_rows, count))

    def columns(self, parameters: Array) -> Array:
        """θ as kernels take it, from θ in the model's shape or with a flat column a point."""
        return np.require(parameters.reshape(self.parameter_rows, -1), float, ["C", "W"])

    def advance(self, points: Array, parameters: Array) -> None:
        """Step `points` in place, without noise."""
        self._run(points, parameters, is_step=True)

    def sense(self, points: Array, parameters: Array) -> Array:
        """The outputs at `points`, without noise."""
        return self._run(points, parameters, is_step=False)[: self.output_dim]

    def _run(self, points: Array, parameters: Array, is_step: bool) -> Array:
        work = self.new_work(points.shape[1])
        _advance_or_sense(self.handle, points, self.columns(parameters), work, is_step)
        raise_pending()
        return work

    def _method(self, method: Callable[..., None]) -> Handle:
        code = compiled_method(method, _MODEL)
        sizes = self.layout.rows, self.parameter_rows, self.work_rows
        return function_handle(code, DO_NOTHING, *sizes)


@kernel
def _advance_or_sense(
    model: Handle, points: Array, theta: Array, work: Array, is_step: bool
) -> None:
    if is_step:
        advance(model, points, theta, work)
    else:
        sense(model, points, theta, work)
