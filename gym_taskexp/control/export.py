"""The content of controller.json."""

from __future__ import annotations

import json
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
    }
    description = _plain_description(controller)
    for key in description.keys() & {*content, "outputs", "periods"}:
        raise InputError(f"describe() gave the key {key!r}, which the file has already: rename it")
    content |= description
    if len(controller.first_memory) and "filter" not in content:  # a filter has its own start
        content.setdefault("memory", np.asarray(controller.first_memory, float).tolist())
    if needs_format_2(controller, content):
        content["format_version"] = 2
        content["outputs"] = list(task.output_names)
        content["periods"] = task.dynamics.periods.tolist()
    return content


def needs_format_2(controller: Controller, description: dict[str, Any]) -> bool:
    """Whether this is more than a function of the plain state, which is all that format 1 holds."""
    dynamics = controller.task.dynamics
    reads_plain_state = dynamics.reads_state and not dynamics.periods.any()
    has_signals = bool(controller.task.exogenous_names)
    return has_signals or not reads_plain_state or not _KEYS_OF_FORMAT_2.isdisjoint(description)


def _plain_description(controller: Controller) -> dict[str, Any]:
    """`describe()` as JSON holds it, with NumPy's arrays and numbers converted."""

    def as_list(value: Any) -> Any:
        if not isinstance(value, np.ndarray | np.generic):
            raise TypeError(f"it holds a {type(value).__name__}")
        return value.tolist()

    description = controller.describe()
    try:
        return dict(json.loads(json.dumps(description, default=as_list, allow_nan=False)))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"describe() cannot be saved ({error}): give a dict of finite numbers, lists and text"
        ) from None


def _plain_bounds(bounds: Array) -> list[float | None]:
    """JSON has no infinity."""
    return [float(bound) if np.isfinite(bound) else None for bound in bounds]
