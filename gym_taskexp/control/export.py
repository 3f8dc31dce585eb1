"""The content of controller.json."""

from __future__ import annotations

from typing import Any

import numpy as np

from gym_taskexp.checks import Array, InputError
from gym_taskexp.control.base import Controller

# Format 1 has none of these. A reader of that format would run such a controller wrongly.
_KEYS_OF_FORMAT_2 = {"memory", "model", "filter"}


def controller_content(controller: Controller, sample_time: float | None = None) -> dict[str, Any]:
    """All that is needed to run `controller` without this library, as plain data."""
    if controller.failure:
        raise InputError(
            f"the controller is only a stand-in ({controller.failure}): "
            "gather more data, and export the controller that they give"
        )
    task = controller.task
    content = {
        "format_version": 1,
        "states": list(task.state_names),
        "inputs": list(task.input_names),
        "horizon": task.horizon,
        "sample_time": sample_time or task.dynamics.sample_time,
        "clip_low": _plain_bounds(task.limits.low),
        "clip_high": _plain_bounds(task.limits.high),
        **controller.describe(),
    }
    if needs_format_2(controller, content):
        content["format_version"] = 2
        content["outputs"] = list(task.output_names)
        content["periods"] = task.dynamics.periods.tolist()
    return content


def needs_format_2(controller: Controller, description: dict[str, Any]) -> bool:
    """Whether this is more than a function of the plain state, which is all that format 1 holds."""
    dynamics = controller.task.dynamics
    reads_plain_state = dynamics.reads_state and not dynamics.periods.any()
    return not reads_plain_state or not _KEYS_OF_FORMAT_2.isdisjoint(description)


def _plain_bounds(bounds: Array) -> list[float | None]:
    """JSON has no infinity."""
    return [float(bound) if np.isfinite(bound) else None for bound in bounds]
