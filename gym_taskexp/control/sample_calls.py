"""A few calls that are saved with a controller, by which the loaded one is known to be the same.

A file holds numbers, and the task that loads it supplies the code: a law, a module, or a model and
a cost. That code is recognised by what it does, so it may be renamed or rearranged.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from gym_taskexp.checks import Array, brief
from gym_taskexp.control.controller import Controller
from gym_taskexp.control.service import first_reading
from gym_taskexp.signals import Course
from gym_taskexp.stored_fields import Fields

_CALLS = 6
# Of a signal's size. Wider jumps would put a filter and a solver where rounding decides.
_SCATTER = 2e-3
# Loose enough for an iterative solver on another processor.
_TOLERANCE = 1e-4


def sample_calls(controller: Controller) -> dict[str, Any] | None:
    """The first steps of an episode near the start, or None if the controller fails on them."""
    task = controller.task
    rng = np.random.default_rng(0)
    steps = min(_CALLS, task.horizon)

    def near(values: Array) -> Array:
        return rng.normal(values, _SCATTER * (1 + np.abs(values)), (steps, len(values)))

    readings = near(np.nan_to_num(first_reading(task)[:, 0]))
    signals = near(task.course.at(0))
    inputs = _wanted_inputs(controller, readings, signals)
    if not np.isfinite(inputs).all():
        return None
    return {"readings": readings.tolist(), "signals": signals.tolist(), "inputs": inputs.tolist()}


def difference(controller: Controller, calls: Fields) -> str | None:
    """How `controller` answers the saved calls differently, if it does."""
    task = controller.task
    steps = min(_CALLS, task.horizon)
    readings = calls.numbers("readings", (steps, task.output_dim))
    signals = calls.numbers("signals", (steps, len(task.exogenous_names)))
    saved = calls.numbers("inputs", (steps, task.input_dim))
    inputs = _wanted_inputs(controller, readings, signals)
    agrees = np.abs(inputs - saved) <= _TOLERANCE * np.abs(saved).max(axis=0) + 1e-12
    if agrees.all():
        return None
    step = int(agrees.all(axis=1).argmin())
    return (
        f"at h = {step} it gave {brief(saved[step], 40)} when it was saved, and now "
        f"{brief(inputs[step], 40)}, so the task's law, model or cost has changed"
    )


def _wanted_inputs(controller: Controller, readings: Array, signals: Array) -> Array:
    """One row a step. They are before the bounds, which would hide a difference."""
    course = Course(controller.task.exogenous_names, signals)
    memory = None
    inputs = []
    with np.errstate(all="ignore"):
        for step, reading in enumerate(readings):
            wanted, memory = controller.wanted(reading[:, None].copy(), memory, step, course)
            inputs.append(wanted[:, 0])
    return np.array(inputs)
