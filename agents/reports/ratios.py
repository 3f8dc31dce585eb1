"""Paired ratios of an agent to a baseline: of their costs, and of the episodes that they need.

Both are treated alike. Swapping the two gives the reciprocal, and identical trials give exactly 1.

The episodes to a target are censored: a curve that is there at its first checkpoint may have got
there sooner, and one that is not there at its last needs more. Each then counts as that checkpoint,
and the result says what kind of bound this makes it.
"""

from __future__ import annotations

import math
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from agents.reports.statistics import (
    TAIL,
    bootstrap,
    episodes_to_reach,
    percentile_interval,
    resamples,
)
from gym_taskexp.checks import Array


class Bound(StrEnum):
    """What a figure says of the true value. The strings are those of the CSV files."""

    NONE = ""
    UPPER = "upper"
    LOWER = "lower"
    TIE = "tie"  # both agents are censored on the same side, so their ratio could be anything


class Censored(NamedTuple):
    value: float
    bound: Bound

    @property
    def may_be_less(self) -> bool:
        return self.bound in (Bound.UPPER, Bound.TIE)

    @property
    def may_be_more(self) -> bool:
        return self.bound in (Bound.LOWER, Bound.TIE)


class CensoredInterval(NamedTuple):
    """A 95% interval. An end is a bound if the true end may lie further out."""

    low: float
    high: float
    low_is_bound: bool
    high_is_bound: bool


class Curves(NamedTuple):
    """One metric of an agent, trials × checkpoints."""

    checkpoints: list[int]
    values: Array


def episodes_needed(curves: Curves, target: float) -> Censored:
    """The episodes until the mean curve stays at or below `target`."""
    mean = curves.values.mean(axis=0)
    episodes = episodes_to_reach(curves.checkpoints, mean, target)
    if episodes == math.inf:
        return Censored(curves.checkpoints[-1], Bound.LOWER)
    if (mean <= target).all():
        return Censored(episodes, Bound.UPPER)
    return Censored(episodes, Bound.NONE)


def episode_ratio(agent: Curves, baseline: Curves, target: float) -> Censored:
    """The episodes that the agent needs, over those that the baseline needs."""
    if agent.checkpoints == baseline.checkpoints and np.array_equal(agent.values, baseline.values):
        return Censored(1.0, Bound.NONE)
    numerator = episodes_needed(agent, target)
    denominator = episodes_needed(baseline, target)
    may_be_less = numerator.may_be_less or denominator.may_be_more
    may_be_more = numerator.may_be_more or denominator.may_be_less
    if may_be_less and may_be_more:
        return Censored(1.0, Bound.TIE)
    ratio = numerator.value / denominator.value
    if may_be_less:
        return Censored(ratio, Bound.UPPER)
    return Censored(ratio, Bound.LOWER if may_be_more else Bound.NONE)


def episode_ratio_interval(agent: Curves, baseline: Curves, target: float) -> CensoredInterval:
    """The percentile bootstrap of `episode_ratio`, over two or more pairs of trials."""
    draws = [
        episode_ratio(agent._replace(values=first), baseline._replace(values=second), target)
        for first, second in resamples(agent.values, baseline.values)
    ]
    low, high = percentile_interval(np.array([draw.value for draw in draws]))
    # If more draws are open on one side than its tail holds, they could move that end anywhere.
    low_is_bound = sum(draw.may_be_less for draw in draws) > TAIL
    high_is_bound = sum(draw.may_be_more for draw in draws) > TAIL
    return CensoredInterval(float(low), float(high), low_is_bound, high_is_bound)


def cost_ratio(agent: Array, baseline: Array) -> tuple[float, float, float]:
    """The ratio of mean excess costs over paired trials, and the ends of its 95% interval."""
    ratio, low, high = bootstrap(_ratio_of_means, agent, baseline)
    if math.isnan(ratio):
        return math.nan, math.nan, math.nan
    return ratio, float(np.maximum(low, 0.0)), high


def _ratio_of_means(agent: Array, baseline: Array) -> float:
    """NaN if both diverged, or if neither has any excess."""
    if np.array_equal(agent, baseline):
        return 1.0
    # Monte Carlo error can put a small mean below zero, which would turn the ratio's sense round.
    return float(np.maximum(agent.mean(), 0.0) / np.maximum(baseline.mean(), 0.0))
