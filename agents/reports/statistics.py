"""Summaries of heavy-tailed samples that may hold inf. Trials lie along the first axis."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gym_taskexp.checks import Array

RESAMPLES = 1000
TAIL = 25  # the resamples beyond each end of a 95% interval
FEW_TRIALS = 5  # resampling fewer says nothing of the tails


def mean_and_error(values: Array) -> tuple[Any, Any]:
    """The mean, which is inf if any trial diverged, and its standard error, NaN if undefined."""
    undefined = np.full(values.shape[1:], np.nan)[()]
    if len(values) == 0:
        return undefined, undefined
    if len(values) == 1:
        return values[0], undefined
    with np.errstate(all="ignore"):
        return values.mean(axis=0), values.std(axis=0, ddof=1) / math.sqrt(len(values))


def interquartile_mean(values: Array) -> Any:
    """The mean of the middle half."""
    quarter = len(values) // 4
    middle_half = np.sort(values, axis=0)[quarter : len(values) - quarter]
    return middle_half.mean(axis=0)


def resamples(*samples: Array) -> Iterator[list[Array]]:
    """The bootstrap's resamples, the same on every call. Several samples are drawn in pairs."""
    count = len(samples[0])
    rng = np.random.default_rng(0)
    for _ in range(RESAMPLES):
        chosen = rng.integers(count, size=count)
        yield [sample[chosen] for sample in samples]


def percentile_interval(draws: Array) -> tuple[Any, Any]:
    """The middle 95% of the draws. An undefined draw could lie anywhere, so it widens both ends.

    SciPy's bootstrap interpolates between draws, which turns inf into NaN.
    """
    is_undefined = np.isnan(draws)
    low = np.sort(np.where(is_undefined, -np.inf, draws), axis=0)[TAIL]
    high = np.sort(np.where(is_undefined, np.inf, draws), axis=0)[-1 - TAIL]
    return low, high


def bootstrap(statistic: Callable[..., Any], *samples: Array) -> tuple[Any, Any, Any]:
    """The statistic, and the ends of its 95% percentile interval, which are NaN for one trial."""
    with np.errstate(all="ignore"):
        value = statistic(*samples)
        if len(samples[0]) < 2:
            return value, value * np.nan, value * np.nan
        draws = np.array([statistic(*resample) for resample in resamples(*samples)])
    low, high = percentile_interval(draws)
    return value, low, high


def mean_interval(values: Array) -> tuple[float, float]:
    """The mean's 95% bootstrap-t interval. On few skewed trials, percentiles fall far short."""
    mean, error = mean_and_error(values)
    if math.isnan(error):
        return math.nan, math.nan
    if error == 0:
        return mean, mean

    def t_statistic(resample: Array) -> Any:
        resampled_mean, resampled_error = mean_and_error(resample)
        return (resampled_mean - mean) / resampled_error

    _, low_t, high_t = bootstrap(t_statistic, values)
    return mean - high_t * error, mean - low_t * error


def episodes_to_reach(checkpoints: list[int], curve: Array, target: float) -> float:
    """From when the curve stays at or below `target`, interpolated on log axes; inf if never."""
    misses = np.flatnonzero(~(curve <= target))
    if misses.size == 0:
        return float(checkpoints[0])
    last_miss = int(misses[-1])
    if last_miss == len(curve) - 1:
        return math.inf
    episode_before, episode_after = checkpoints[last_miss : last_miss + 2]
    before, after = curve[last_miss : last_miss + 2]
    if not (math.isfinite(before) and after > 0):
        return float(episode_after)
    fraction = math.log(before / target) / math.log(before / after)
    return float(episode_before * (episode_after / episode_before) ** fraction)
