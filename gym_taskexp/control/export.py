"""The content of controller.json."""

from __future__ import annotations

import contextlib
import itertools
import json
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from gym_taskexp.checks import Array, InputError
from gym_taskexp.control.controller import Controller
from gym_taskexp.stored_fields import CHECKSUMS, Fields

FORMAT_VERSION = 3
BUILD_PARAMETERS = "build_parameters"
# What only the library reads, when it loads the file.
_KEYS_FOR_LOADING = {BUILD_PARAMETERS, "made_by", "sample_calls", "sample_problem", CHECKSUMS}
_KEYS_OF_TASK = {"format_version", "states", "inputs", "outputs", "exogenous", "periods"}
_KEYS_OF_TASK |= {"horizon", "sample_time", "clip_low", "clip_high"}
_MOST_ORDERS = 120  # in which a description's arrays are tried as the parameters
# Format 1 has none of these. A reader of that format would run such a controller wrongly.
_KEYS_OF_FORMAT_2 = {"memory", "model", "filter"}


def controller_content(controller: Controller, sample_time: float | None = None) -> dict[str, Any]:
    """All that is needed to run `controller` without this library, as plain data.

    `sample_time` is that of the logs, for a model that has none of its own.
    """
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
        "sample_time": task.dynamics.sample_time or sample_time,
        "clip_low": plain_bounds(task.limits.low),
        "clip_high": plain_bounds(task.limits.high),
    }
    description = _plain_description(controller)
    for key in description.keys() & (_KEYS_OF_TASK | _KEYS_FOR_LOADING):
        raise InputError(f"describe() gave the key {key!r}, which the file has already: rename it")
    content |= description
    if len(controller.first_memory) and "filter" not in content:  # a filter has its own start
        content.setdefault("memory", np.asarray(controller.first_memory, float).tolist())
    if needs_format_2(controller, content):
        content["format_version"] = max(2, controller.format_version)
        content["outputs"] = list(task.output_names)
        content["periods"] = task.dynamics.periods.tolist()
    if task.exogenous_names:
        content["format_version"] = 3
        courses = task.course.values.T.tolist()
        content["exogenous"] = dict(zip(task.exogenous_names, courses, strict=True))
    return content


def needs_format_2(controller: Controller, description: dict[str, Any]) -> bool:
    """Whether this is more than a function of the plain state, which is all that format 1 holds."""
    dynamics = controller.task.dynamics
    reads_plain_state = dynamics.reads_state and not dynamics.periods.any()
    is_newer = controller.format_version > 1 or bool(controller.task.exogenous_names)
    return is_newer or not reads_plain_state or not _KEYS_OF_FORMAT_2.isdisjoint(description)


def built_from(saved: Fields, build: Callable[[Array], Controller]) -> Controller:
    """The controller that `build` makes from a file's parameters.

    The files of earlier releases have only what `describe` gave. So each of its arrays is tried as
    the parameters, and then all in a row, until a controller describes itself as the file does.
    """
    if BUILD_PARAMETERS in saved:
        return build(saved.numbers(BUILD_PARAMETERS))
    arrays = []
    for key in [key for key in saved if key not in _KEYS_OF_TASK | {"memory"}]:
        with contextlib.suppress(InputError):
            arrays.append(np.atleast_1d(saved.numbers(key)))
    orders = itertools.islice(itertools.permutations(arrays), _MOST_ORDERS)
    in_a_row = (np.concatenate([[], *map(np.ravel, order)]) for order in orders)
    for parameters in itertools.chain(arrays, in_a_row):
        with contextlib.suppress(Exception):  # a user's class may raise anything at a wrong guess
            controller = build(parameters)
            if _plain_description(controller).items() <= saved.values.items():
                return controller
    raise saved.damaged(
        BUILD_PARAMETERS, "is missing, and the class has no `restore` to read the other fields"
    )


def warn_if_law_differs(saved: Fields, law: str) -> None:
    """Compare the text of the task's `law` with the file's, which may have more around it."""
    in_file = "".join(saved.text("law").split())
    if "".join(law.split()) not in in_file and not in_file.startswith("<"):
        warnings.warn(
            f"the task's law is not written as the one in {saved.path} is: check that they mean "
            "the same, since only the file's numbers are loaded",
            RuntimeWarning,
            stacklevel=5,
        )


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


def plain_bounds(bounds: Array) -> list[float | None]:
    """JSON has no infinity."""
    return [float(bound) if np.isfinite(bound) else None for bound in bounds]
