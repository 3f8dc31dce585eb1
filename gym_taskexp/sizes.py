"""The limits on a task's size, which keep whatever is done with it under 2 GB."""

from __future__ import annotations

from gym_taskexp.checks import InputError

MAX_HORIZON = 100_000
MAX_UNKNOWNS = 10_000
MAX_VARIABLES = 500  # states and inputs together
MAX_SIGNALS = 100  # exogenous ones
# The most numbers in an array that the task alone fixes, such as one episode or the covariances.
MAX_NUMBERS = 10_000_000
# The most numbers in an array of samples, such as the noise of many rollouts.
_MAX_SAMPLED = 20_000_000


def check_sizes(states: int, inputs: int, features: int, horizon: int) -> None:
    if states + inputs > MAX_VARIABLES:
        raise InputError(
            f"the task has {states:,} states and {inputs:,} inputs: "
            f"use at most {MAX_VARIABLES} together"
        )
    if states * features > MAX_UNKNOWNS:
        raise InputError(f"A has shape {states, features}: use at most {MAX_UNKNOWNS:,} entries")
    if states * features**2 > MAX_NUMBERS:
        raise InputError(
            f"A has shape {states, features}, whose covariances would not fit in memory: "
            f"use at most {int((MAX_NUMBERS / states) ** 0.5):,} features"
        )
    width = states + inputs + features
    if horizon * width > MAX_NUMBERS:
        raise InputError(
            f"horizon is {horizon:,}, with {width:,} states, inputs and features a step: "
            f"use at most {MAX_NUMBERS // width:,} steps"
        )


def affordable(count: int, numbers_each: int, least: int = 1) -> int:
    """`count` samples, or as many as fit in memory."""
    return min(count, max(least, _MAX_SAMPLED // numbers_each))
