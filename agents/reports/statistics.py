"""Summaries of heavy-tailed samples that may hold inf. Trials lie along the first axis."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gym_taskexp.checks import Array

_RESAMPLES = 1000


def mean_and_error(values: Array) -> tuple[Any, Any]:
    """The mean, which is inf if any trial diverged, and its standard error, NaN if undefined."""
    if len(values) < 2:
        mean = values[0] if len(values) else np.full(values.shape[1:], np.nan)
        return mean, mean * np.nan
    with np.errstate(all="ignore"):
        return values.mean(axis=0), values.std(axis=0, ddof=1) / math.sqrt(len(values))


def interquartile_mean(values: Array) -> Any:
    """The mean of the middle half."""
    cut = len(values) // 4
    return np.sort(values, axis=0)[cut : len(values) - cut].mean(axis=0)


def bootstrap(statistic: Callable[..., Any], *samples: Array) -> tuple[Any, Any, Any]:
    """The statistic and its 95% percentile interval. Several samples are resampled in pairs.

    SciPy's bootstrap interpolates between resamples, which turns inf into NaN.
    """
    count, rng = len(samples[0]), np.random.default_rng(0)
    with np.errstate(all="ignore"):
        value = statistic(*samples)
        if count < 2:
            return value, value * np.nan, value * np.nan
        picks = (rng.integers(count, size=count) for _ in range(_RESAMPLES))
        draws = [statistic(*(sample[pick] for sample in samples)) for pick in picks]
    ordered = np.sort(draws, axis=0)  # undefined draws sort last, so they only widen the interval
    return value, ordered[_RESAMPLES // 40], ordered[-1 - _RESAMPLES // 40]


def mean_interval(values: Array) -> tuple[float, float]:
    """The mean's 95% bootstrap-t interval. On few skewed trials, percentiles fall far short."""
    mean, error = mean_and_error(values)
    if not error > 0:
        return (mean, mean) if error == 0 else (math.nan, math.nan)

    def studentised(sample: Array) -> Any:
        own, own_error = mean_and_error(sample)
        return (own - mean) / own_error

    _, low, high = bootstrap(studentised, values)
    return mean - high * error, mean - low * error


def episodes_to_reach(episodes: list[int], curve: Array, target: float) -> float:
    """From when the curve stays at or below `target`, interpolated on log axes; inf if never."""
    above = np.flatnonzero(~(curve <= target))
    if not above.size:
        return float(episodes[0])
    last = int(above[-1])
    if last == len(curve) - 1:
        return math.inf
    before, after = curve[last], curve[last + 1]
    if not (math.isfinite(before) and after > 0):
        return float(episodes[last + 1])
    share = math.log(before / target) / math.log(before / after)
    return float(episodes[last] * (episodes[last + 1] / episodes[last]) ** share)
