"""A user's `constraints(x, u, p)`: tried, compiled, and searched for the results that read u."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from gym_taskexp.checks import Array, InputError, brief
from gym_taskexp.compile import Argument, PointFunction, Probe, takes_step
from gym_taskexp.compile.compiler import record_type
from gym_taskexp.compile.function import describe_call, flat, signal_keywords
from gym_taskexp.models.base import Dynamics
from gym_taskexp.probing import call_error

MAX_CONSTRAINTS = 1_000
_NAME = "constraints"


def compiled_constraints(dynamics: Dynamics, function: Callable[..., Any]) -> PointFunction:
    """`p` has a `GreyBox`'s parameters by name, or else the entries of `A`, row by row."""
    rig = dynamics.rig
    signals = rig.exogenous_names
    has_three_arguments = (
        callable(function)
        and takes_step(function, 2, signals)
        and not takes_step(function, 3, signals)
    )
    if not has_three_arguments:
        raise InputError(
            f"constraints is {brief(function)}: give one function constraints(x, u, p), "
            "or constraints(x, u, p, d) in a task with exogenous signals"
        )
    fields = dynamics.parameter_names if len(dynamics.shape) == 1 else ()
    parameters = Argument(dynamics.size, is_parameter=True, fields=fields)
    arguments = Argument(rig.state_dim), Argument(rig.input_dim), parameters
    width = _width_at_start(dynamics, function, fields)
    return PointFunction.of(_NAME, function, arguments, width, _probes(dynamics), signals)


def results_that_read_input(dynamics: Dynamics, function: PointFunction) -> Array:
    """For each result of a function of [x, u, d] and θ, whether u changes it at any probe."""
    inputs = dynamics.layout.input
    reads_input = np.zeros(function.width, dtype=bool)
    for points, theta, _ in _probes(dynamics)(False):
        moved = points.copy()
        moved[inputs] = np.roll(points[inputs], 1, axis=1)
        with contextlib.suppress(Exception):  # the furthest probes may be outside its domain
            values = function(points, 0, theta)
            changed = function(moved, 0, theta)
            is_same = (values == changed) | (np.isnan(values) & np.isnan(changed))
            reads_input |= ~is_same.all(axis=1)
    return reads_input


def _probes(dynamics: Dynamics) -> Callable[[bool], Iterable[Probe]]:
    guess = dynamics.belief.mean.ravel()
    low = np.maximum(guess - dynamics.spread, dynamics.low)
    high = np.minimum(guess + dynamics.spread, dynamics.high)
    return dynamics.rig.probes((low, high))


def _width_at_start(
    dynamics: Dynamics, function: Callable[..., Any], fields: tuple[str, ...]
) -> int:
    rig = dynamics.rig
    guess = dynamics.belief.mean.flatten()
    start = rig.draw_starts(np.random.default_rng(0), 1)[:, 0]
    arguments = start, rig.limits.rest.copy(), record_type(fields)(*guess) if fields else guess
    keywords = signal_keywords(_NAME, function, 3, rig.exogenous_names, rig.course.at(0))
    try:
        with np.errstate(all="ignore"):
            result = function(*arguments, **keywords)
            values = flat(result)
    except Exception as error:
        raise call_error(_NAME, error, arguments, keywords) from error

    where = describe_call(_NAME, arguments, keywords)
    parts = result if isinstance(result, tuple | list) else [result]
    if any(np.asarray(part).dtype == bool for part in parts):
        raise InputError(
            f"{where} gave True or False: return numbers that must stay at or below 0, "
            "such as x[0] - 5 for x[0] <= 5"
        )
    if not 1 <= len(values) <= MAX_CONSTRAINTS:
        raise InputError(f"{where} gave {len(values):,} numbers: return 1 to {MAX_CONSTRAINTS:,}")
    if dynamics.has_guess and not np.isfinite(values).all():
        raise InputError(f"{where} gave {brief(values)}: make it finite, with no NaN or inf")
    return len(values)
