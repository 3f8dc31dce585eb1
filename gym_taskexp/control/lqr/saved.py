"""What LQR's controller is made again from: its `parameters`, or the fields of its file.

Under `LQR()`, a task without signals has as its parameters just the law of one episode. Any other
has a `SavedLQR`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array, InputError, finite_array, float_array
from gym_taskexp.control.linear.controllers import (
    AffineController,
    FilteredController,
    LinearController,
    LinearLaw,
    needs_filter,
)
from gym_taskexp.models.base import Model, variances
from gym_taskexp.problem import ControlProblem
from gym_taskexp.stored_fields import Fields


class SavedLQR(NamedTuple):
    """An episode's gains, the model, and the signals' course that they were made for."""

    gains: Array
    model: Model
    signals: Array

    @classmethod
    def of_zeros(cls, task: ControlProblem, offset_free: bool) -> SavedLQR:
        model = Model(np.zeros(task.shape), np.zeros(task.state_dim), np.zeros(task.output_dim))
        return cls(np.zeros(_gain_shape(task, offset_free)), model, task.course.values)

    @classmethod
    def from_parameters(
        cls, task: ControlProblem, offset_free: bool, parameters: Array
    ) -> SavedLQR:
        shapes = _gain_shape(task, offset_free), task.shape, (task.state_dim,), (task.output_dim,)
        ends = np.cumsum([math.prod(shape) for shape in shapes])
        values = float_array("the parameters", parameters)
        signal_count = len(task.exogenous_names)
        steps = max(1, (values.size - ends[-1]) // signal_count) if signal_count else 1
        if values.shape != (ends[-1] + steps * signal_count,):
            raise InputError(
                f"the parameters have shape {values.shape}: give the "
                f"{ends[-1] + task.course.values.size:,} of one of this task's controllers"
            )
        *parts, signals = np.split(finite_array("the parameters", values, values.shape), ends)
        gains, theta, noise_var, sensor_var = map(np.reshape, parts, shapes)
        noise_var = variances("the parameters' noise_var", noise_var, task.state_dim)
        sensor_var = variances("the parameters' sensor_var", sensor_var, task.output_dim)
        model = Model(theta, noise_var, sensor_var)
        return cls(gains, model, signals.reshape(steps, signal_count))

    @classmethod
    def from_file(cls, task: ControlProblem, offset_free: bool, saved: Fields) -> SavedLQR:
        estimate = saved.table("estimate")
        model = Model(
            estimate.numbers("parameters", task.shape),
            estimate.numbers("noise_var", (task.state_dim,)),
            estimate.numbers("sensor_var", (task.output_dim,)),
        )
        signals = task.course.values
        if task.exogenous_names:
            signals = saved.numbers("course", (None, len(task.exogenous_names)))
        return cls(_gains(saved, _gain_shape(task, offset_free)), model, signals)

    @property
    def parameters(self) -> Array:
        return np.concatenate([np.ravel(part) for part in (self.gains, *self.model, self.signals)])


def has_model_in_parameters(task: ControlProblem, steady: bool, offset_free: bool) -> bool:
    """Whether the parameters are those of a `SavedLQR`."""
    return steady or offset_free or bool(task.exogenous_names)


def law_type(task: ControlProblem) -> type[AffineController | FilteredController]:
    """The controller that the law of one episode makes by itself."""
    return FilteredController if needs_filter(task) else AffineController


def controller_of_law(task: ControlProblem, saved: Fields) -> LinearController:
    """From a file without the model, as earlier releases wrote."""
    gains = _gains(saved, _gain_shape(task, offset_free=False))
    if not needs_filter(task):
        return AffineController(task, gains)
    size = task.dynamics.layout.full_state_dim
    dy = task.output_dim
    shapes = {"A": (size, size), "c": (size,), "B": (size, task.input_dim)}
    shapes |= {"C": (dy, size), "d": (dy,), "L": (task.horizon, size, dy), "start": (size,)}
    table = saved.table("filter")
    parts = {name: table.numbers(name, shape) for name, shape in shapes.items()}
    dynamics = np.column_stack([parts["A"], parts["c"], parts["B"]])
    sensor = np.column_stack([parts["C"], parts["d"]])
    law = LinearLaw(gains, parts["L"], dynamics[None], sensor[None], parts["start"])
    return FilteredController(task, FilteredController.parameters_of(law))


def _gain_shape(task: ControlProblem, offset_free: bool) -> tuple[int, int, int]:
    estimated = task.dynamics.layout.full_state_dim + task.output_dim * offset_free
    return task.horizon, task.input_dim, estimated + 1


def _gains(saved: Fields, shape: tuple[int, int, int]) -> Array:
    horizon, du, width = shape
    gain = saved.numbers("gain", (horizon, du, width - 1))
    return np.dstack([gain, saved.numbers("offset", (horizon, du))])
