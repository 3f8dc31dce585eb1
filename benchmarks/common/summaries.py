"""Results over many trials, as text for a table. Every interval is a 95% one."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from agents.reports.statistics import bootstrap, mean_and_error
from agents.reports.tables import number
from gym_taskexp.checks import Array

RESAMPLES = 10_000


def mean_with_error(values: ArrayLike) -> str:
    """The mean ± its standard error."""
    mean, error = mean_and_error(np.asarray(values))
    return f"{mean:.4g} ± {number(error)}"


def mean_with_interval(values: Array) -> str:
    """The mean, with its bootstrap interval."""
    mean, low, high = bootstrap(np.mean, values)
    return f"{mean:.3g} [{low:.3g}, {high:.3g}]"


def paired_difference(ours: Array, theirs: Array) -> str:
    """The difference of the means, with Student's interval over the pairs."""
    low, high = stats.ttest_rel(ours, theirs).confidence_interval()
    return f"{np.mean(ours - theirs):.3g} ({low:.3g} to {high:.3g})"


def paired_ratio(ours: Array, theirs: Array) -> str:
    """The ratio of the means, with its bootstrap interval over the pairs."""
    ratio, low, high = bootstrap(lambda a, b: a.mean() / b.mean(), ours, theirs)
    return f"{ratio:.3g} [{low:.3g}, {high:.3g}]"


def signed_paired_ratio(ours: Array, theirs: Array) -> str:
    """Like `paired_ratio`, for excess costs that are often negative.

    It gives no interval unless the denominator is positive in 99.9% of the resamples.
    """
    resamples = np.random.default_rng(0).integers(len(ours), size=(RESAMPLES, len(ours)))
    numerators = ours[resamples].mean(axis=1)
    denominators = theirs[resamples].mean(axis=1)
    ratio = f"{ours.mean() / theirs.mean():.3g}"
    if np.mean(denominators > 0) <= 0.999:
        return ratio
    low, high = np.quantile(numerators / denominators, [0.025, 0.975])
    return f"{ratio} ({low:.3g} to {high:.3g})"


def proportion(events: ArrayLike) -> str:
    """How many of `events` are true, with the exact binomial interval."""
    count = np.count_nonzero(events)
    total = np.size(events)
    low, high = stats.binomtest(count, total).proportion_ci()
    return f"{count} of {total}, {count / total:.1%} ({low:.1%} to {high:.1%})"
