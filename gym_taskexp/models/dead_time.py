"""Dead time: the input that acts is the one that was given some steps ago.

With a delay of w whole steps and a fraction f, the input that acts at step t is

    (1 − f) u[t − w] + f u[t − w − 1].

`Delays` applies this to whole sequences, and `acting_input` to the queue of one step.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gym_taskexp.checks import Array, InputError, brief, real_number, unknown
from gym_taskexp.compile import routine
from gym_taskexp.models.layout import input_row_at_lag

MAX_DELAY = 1_000
NOT_NAMED = -1


class Delays(NamedTuple):
    """Each input's dead time in steps, which is at most `longest`.

    It is the parameter whose index is in `named`, or `fixed` where that has `NOT_NAMED`.
    """

    fixed: Array
    named: Array
    longest: int

    @classmethod
    def none(cls, input_dim: int) -> Delays:
        return cls(np.zeros(input_dim), np.full(input_dim, NOT_NAMED), 0)

    @property
    def is_estimated(self) -> bool:
        return bool((self.named != NOT_NAMED).any())

    def at(self, parameters: Array) -> Array:
        """The delays (du) under one θ."""
        return self.at_each(parameters.reshape(-1, 1))[:, 0]

    def at_each(self, theta: Array) -> Array:
        """The delays (du × n) under each column of θ."""
        is_fixed = (self.named == NOT_NAMED)[:, None]
        return np.where(is_fixed, self.fixed[:, None], theta[self.named]).clip(0, self.longest)

    def acting(self, inputs: Array, parameters: Array, earlier: Array) -> Array:
        """A run's inputs (steps × du) as they act, if `earlier` was held before the first."""
        if not self.longest:
            return inputs
        history = np.tile(earlier, (self.longest + 1, 1))
        return delayed(inputs[:, :, None], self.at(parameters)[:, None], history)[:, :, 0]

    def lag_weights(self, parameters: Array) -> Array:
        """The share that the inputs of 0, 1, … `longest` steps ago have in the one that acts."""
        impulse = np.zeros((self.longest + 1, len(self.fixed)))
        impulse[0] = 1.0
        return self.acting(impulse, parameters, np.zeros(len(self.fixed)))


def delayed(inputs: Array, delays: Array, history: Array) -> Array:
    """The inputs that act (steps × du × n), from those given (steps × du × (1 or n)).

    `delays` is du × (1 or n). `history` has the inputs before the first, the latest last, and must
    be longer than any delay.
    """
    whole, fraction = split_delay(delays)
    before = np.repeat(history[:, :, None], inputs.shape[2], axis=2)
    sequence = np.concatenate([before, inputs])
    newer_steps = _newer_steps(len(inputs), whole, len(history))
    newer = np.take_along_axis(sequence, newer_steps, axis=0)
    older = np.take_along_axis(sequence, newer_steps - 1, axis=0)
    # A whole delay must not feel an unknown (NaN) input from one step further back.
    return np.ascontiguousarray(newer + np.where(fraction > 0, fraction * (older - newer), 0.0))


def delayed_gradient(gradients: Array, delays: Array) -> Array:
    """The transpose of `delayed`, for one sequence of inputs under each column of `delays`.

    It takes gradients in the inputs that act (steps × du × n) to those in the inputs that are
    given (steps × du).
    """
    steps, input_dim, _ = gradients.shape
    whole, fraction = split_delay(delays)
    lead = int(whole.max()) + 1
    places = (_newer_steps(steps, whole, lead) * input_dim + np.arange(input_dim)[:, None]).ravel()
    size = (lead + steps) * input_dim
    total = np.bincount(places, (gradients * (1 - fraction)).ravel(), size)
    total += np.bincount(places - input_dim, (gradients * fraction).ravel(), size)
    return total.reshape(-1, input_dim)[lead:]


def _newer_steps(steps: int, whole: Array, first: int) -> Array:
    return first + np.arange(steps)[:, None, None] - whole.astype(int)


@routine
def split_delay(steps: Any) -> tuple[Any, Any]:
    """The whole steps, and the fraction that is left."""
    whole = np.floor(steps)
    return whole, steps - whole


@routine
def acting_input(model: Any, points: Array, theta: Array, out: Array) -> None:
    """Fill `out` (du × n) with the inputs that act now. `model` is the record of its handle."""
    for i in range(model.input_dim):
        index = model.delay_parameters[i]
        for k in range(points.shape[1]):
            steps = model.fixed_delays[i]
            if index != NOT_NAMED:
                steps = theta[index, k % theta.shape[1]]
            # This also turns NaN into 0, so that no θ can lead outside the queue.
            steps = min(steps, model.queue_length) if steps > 0 else 0.0
            whole, fraction = split_delay(steps)
            value = points[input_row_at_lag(model, i, int(whole)), k]
            if fraction > 0:
                value += fraction * (points[input_row_at_lag(model, i, int(whole) + 1), k] - value)
            out[i, k] = value


@routine
def shift_queue(model: Any, points: Array) -> None:
    """Make every remembered input a step older, and remember the one that is given now."""
    for lag in range(model.queue_length, 0, -1):
        for i in range(model.input_dim):
            older = points[input_row_at_lag(model, i, lag)]
            newer = points[input_row_at_lag(model, i, lag - 1)]
            for k in range(len(older)):
                older[k] = newer[k]


def read_delays(
    delay: Any, inputs: Sequence[str], ranges: Mapping[str, tuple[float, float]]
) -> Delays:
    """From a task's `delay`. `ranges` has the bounds of each parameter, in order."""
    fixed = np.zeros(len(inputs))
    named = np.full(len(inputs), NOT_NAMED)
    longest = 0.0
    for i, value in enumerate(_one_for_each_input(delay, inputs)):
        if isinstance(value, str):
            longest = max(longest, _upper_bound(value, ranges))
            named[i] = list(ranges).index(value)
        else:
            fixed[i] = real_number("delay", value, allow_zero=True)
            if fixed[i] > MAX_DELAY:
                raise InputError(f"delay is {brief(value)}: give at most {MAX_DELAY:,} steps")
            longest = max(longest, fixed[i])
    return Delays(fixed, named, math.ceil(longest))


def _one_for_each_input(delay: Any, inputs: Sequence[str]) -> list[Any]:
    if isinstance(delay, Mapping):
        for name in delay.keys() - set(inputs):
            raise unknown("input in delay", name, inputs)
        return [delay.get(name, 0) for name in inputs]
    if not (isinstance(delay, list | tuple) or np.ndim(delay)):
        return [delay] * len(inputs)
    if len(delay) != len(inputs):
        raise InputError(
            f"delay is {brief(delay)}: give one, or one for each of {len(inputs)} inputs"
        )
    return list(delay)


def _upper_bound(name: str, ranges: Mapping[str, tuple[float, float]]) -> float:
    if not ranges:
        raise InputError(f"delay is {name!r}: give steps, as only a GreyBox names parameters")
    if name not in ranges:
        raise unknown("parameter in delay", name, ranges)
    low, high = ranges[name]
    if low < 0 or high > MAX_DELAY:
        raise InputError(
            f"the delay {name} may be from {low:g} to {high:g}: give it bounds "
            f"within 0 and {MAX_DELAY:,} steps, such as Parameter(2, 0, 20)"
        )
    return high
