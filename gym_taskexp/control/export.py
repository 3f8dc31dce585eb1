"""The content of controller.json."""

from __future__ import annotations

from typing import Any

import numpy as np

from gym_taskexp.control.base import Controller

# What format 1 had no words for. A reader of that format would run such a controller wrongly.
_SECOND_FORMAT = {"outputs", "periods", "memory", "model", "filter"}


def controller_content(controller: Controller, sample_time: float | None = None) -> dict[str, Any]:
    """All that is needed to run `controller` without this library, as plain data."""
    task, dynamics = controller.task, controller.task.dynamics
    low, high = ([float(v) if np.isfinite(v) else None for v in side] for side in task.limits[:2])
    content = {
        "states": list(task.state_names),
        "inputs": list(task.input_names),
        "horizon": task.horizon,
        "sample_time": sample_time or dynamics.sample_time,
        "clip_low": low,
        "clip_high": high,
        **controller.describe(),
    }
    if dynamics.periods.any() or not dynamics.reads_state or content.keys() & _SECOND_FORMAT:
        content |= {"outputs": list(task.output_names), "periods": dynamics.periods.tolist()}
    return {"format_version": 2 if content.keys() & _SECOND_FORMAT else 1, **content}
