"""Where a user's function is tried when its task is defined."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from gym_taskexp.budget import InputLimits
from gym_taskexp.checks import Array, InputError, brief, float_array, unknown
from gym_taskexp.compile import Probe
from gym_taskexp.compile.function import describe_call
from gym_taskexp.compile.optional_arguments import SIGNALS

_SCALES = (1e-3, 0.1, 1.0, 4.0, 30.0, 300.0, 1e4)
_POINTS = 24
_EVERY_STEP_UP_TO = 4096


def value_at(
    name: str,
    function: Callable[..., Any],
    arguments: tuple[Any, ...],
    keywords: Mapping[str, Any] | None = None,
) -> Array:
    """The function's result, which must be finite."""
    keywords = keywords or {}
    where = describe_call(name, arguments, keywords)
    try:
        with np.errstate(all="ignore"):
            result = function(*arguments, **keywords)
    except Exception as error:
        raise call_error(name, error, arguments, keywords) from error
    values = float_array(f"the result of {name}", result)
    if not np.isfinite(values).all():
        raise InputError(f"{where} gave {brief(values)}: make it finite, with no NaN or inf")
    return values


def call_error(
    name: str, error: Exception, arguments: tuple[Any, ...], keywords: Mapping[str, Any]
) -> InputError:
    """What to tell a user whose function raised `error` when it was tried."""
    if isinstance(error, AttributeError):
        for record in (*arguments, *keywords.values()):
            if error.obj is record and hasattr(record, "_fields"):
                kind = "exogenous signal" if record is keywords.get(SIGNALS) else "parameter"
                return unknown(f"{kind} in {name}:", error.name, record._fields)
    is_step = isinstance(error, AttributeError) and type(error.obj) is int
    fix = "check it against the task's states, inputs, parameters and horizon"
    if is_step:
        fix = "it was given the step. For signals, give the task exogenous, and name the argument d"
    where = describe_call(name, arguments, keywords)
    return InputError(f"{where} raised {type(error).__name__}: {error}: {fix}")


def near_start(starts: Array, limits: InputLimits) -> Iterator[tuple[Array, Array]]:
    """A state and an input for each column of `starts`, ever further from it."""
    rng = np.random.default_rng(0)
    for index, start in enumerate(starts.T):
        x = start + 0.01 * index * (1 + np.abs(start)) * rng.random(len(start))
        yield x, limits.clip(0.1 * index * rng.standard_normal(len(limits.rest)))


def clouds(
    centre: Array, span: Array, parameters: tuple[Array, Array], horizon: int, is_timed: bool
) -> Iterator[Probe]:
    """Points at many scales around `centre` and zero, with `parameters` between their two ends.

    `span` is a width that matters for each row, such as an input's range, or else 0.
    """
    rng = np.random.default_rng(0)
    low, high = (end[:, None] for end in parameters)
    middle = centre[:, None]
    widths = np.where(span > 0, span, np.abs(centre) + 1)[:, None]

    def probe(points: Array, steps: Array | None = None) -> Probe:
        count = points.shape[1]
        theta = low + (high - low) * rng.random((len(low), count))
        return Probe(points, theta, rng.choice(horizon, (count,)) if steps is None else steps)

    def noise(count: int = _POINTS) -> Array:
        return rng.standard_normal((len(centre), count))

    for scale in _SCALES:
        yield probe(middle + scale * noise())
    for share in (0.01, 0.3, 1.0):
        yield probe(middle + share * widths * noise())
    # Ties and exact zeros are where rounding, signs and comparisons part ways.
    yield probe(np.hstack([middle, 0 * middle, np.round(3 * noise()) / 2]))
    if is_timed:
        steps = np.arange(min(horizon, _EVERY_STEP_UP_TO))
        if horizon > _EVERY_STEP_UP_TO:
            steps = np.unique([*steps, *rng.integers(horizon, size=256), horizon - 1])
        yield probe(middle + widths * noise(len(steps)), steps)
