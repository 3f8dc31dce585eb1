"""A guard against a model that is not quite right, as none is on a real rig.

The likelihood judges one-step predictions, and is the best judge if the model holds. If it does
not, the process noise takes up whatever is slow, the parameters bend to whatever is fast, and the
model's free run may be far from the readings. So where the innovations show that the model does
not hold, it is also fitted to its free run, by output error. That estimate is taken if it runs
free clearly better.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_toeplitz
from scipy.special import chdtrc

from agents.estimation.prediction_error.fitting import FilterFit, searched
from agents.estimation.prediction_error.levenberg_marquardt import LevenbergMarquardt
from agents.estimation.prediction_error.multistart import SearchResult, multistart
from agents.estimation.prediction_error.objective import NegativeLogPosterior, can_measure_noise
from agents.estimation.prediction_error.start_points import STARTS
from gym_taskexp.checks import Array, InputError
from gym_taskexp.filtering.likelihood import Likelihood
from gym_taskexp.filtering.value_layout import NO_INDICES, Unknowns
from gym_taskexp.models.base import Model

_SIGNIFICANCE = 1e-3  # the chance that a model that holds is taken not to
_LONGEST_WINDOW = 1 / 8  # of the rows
_HEAVY_TAIL = 8.0  # standard errors of the kurtosis, whose own tail is long
_CLEARLY_BETTER = 1.1  # as a ratio of free-run errors
# An unstable rig's free run is no guide. It shows in the mean square error, over the outputs'
# variance: that under the likelihood's estimate is huge, or the least that can be had is large.
_DIVERGED = 100.0
_MOST_UNEXPLAINED = 0.3
_NEGLIGIBLE_ERROR = 1e-3  # of an output's move in a step
_SPECTRUM_ORDER = 8
_FREQUENCIES = 1024
_NOISE_TOLERANCE = 1.0  # nats


class OutputErrorFit(NamedTuple):
    """The estimate by output error.

    Attributes:
        filtered: The estimate, with the noise levels under which a filter best follows it.
        weighted: The search, with sensor noise that stands for all that the free run leaves. The
            error bars come from this.
        gain: How many times larger the free run's error was under the likelihood's estimate.
    """

    filtered: FilterFit
    weighted: FilterFit
    gain: float

    @property
    def remark(self) -> str:
        return (
            "the model does not hold exactly, so it was fitted to its free run, whose error was "
            f"{self.gain:.2g} times as large under the best one-step fit"
        )


def output_error_fit(fit: FilterFit, guess: Array) -> OutputErrorFit | None:
    """None if `fit` should stand, as it does if the user has given the process noise."""
    fitted = fit.likelihood
    if fitted.dynamics.known_noise is not None or not can_measure_noise(fitted) or _holds(fit):
        return None
    dynamics = fitted.dynamics.without_process_noise()
    parameters = fit.model.parameters
    likelihood = Likelihood(dynamics, fitted.runs, parameters, fitted.reads_new_input)
    layout = likelihood.layout
    values = fit.values.copy()
    values[:, layout.noise_var] = 0.0
    before = _mean_squares(likelihood, values)
    variances = _variances(likelihood)
    if not (before < _DIVERGED * variances).all():
        return None

    start = Model(parameters, np.zeros(1), before)
    try:
        search = searched(likelihood, values, lambda chosen: _search(chosen, guess, start))
    except InputError:  # no free run stays finite
        return None
    after = _mean_squares(search.likelihood, search.best.values)
    gain = float(np.sqrt(before / after).max())
    unexplained = np.mean(np.fmin(after / variances, 1.0))
    is_better = gain > _CLEARLY_BETTER and np.prod(after / before) < 1
    if not (is_better and unexplained < _MOST_UNEXPLAINED):
        return None

    weighted = search.best.values.copy()
    errors = _innovations(search.likelihood, weighted)
    weighted[:, layout.sensor_var] *= [_peak_of_spectrum(column) for column in errors.T]
    return OutputErrorFit(_with_noise_refitted(fit, weighted), FilterFit(search, weighted), gain)


def _search(likelihood: Likelihood, guess: Array, estimate: Model) -> SearchResult:
    """From the likelihood's `estimate` and from the guess, and from more if those two disagree."""
    search = multistart(likelihood, guess, estimate, starts=1)
    if search.agreeing == search.starts:
        return search
    return multistart(likelihood, guess, likelihood.model_at(search.best.values), STARTS)


def _holds(fit: FilterFit) -> bool:
    """Whether the innovations are Gaussian, and owe nothing to earlier ones, or to u and d."""
    likelihood = fit.likelihood
    if likelihood.stride > 1:
        return False
    tracks = likelihood.tracks(fit.values)
    innovations = np.vstack([track.errors / np.sqrt(track.variances) for track in tracks])
    drive = likelihood.stacked.drive.values
    chances = []
    for z in innovations.T:
        is_read = np.isfinite(z)
        if _has_heavy_tails(z[is_read]):
            return False
        for cause in (np.where(is_read, z, 0.0), *(drive - drive.mean(axis=0)).T):
            past = _sums_of_the_past(cause)[is_read]
            weights, _, rank, _ = np.linalg.lstsq(past, z[is_read])
            chances.append(chdtrc(rank, np.sum((past @ weights) ** 2)) if rank else 1.0)
    return bool(min(chances) * len(chances) > _SIGNIFICANCE)


def _has_heavy_tails(z: Array) -> bool:
    """A model that is wrong only just after an input's steps shows in nothing else."""
    if not z.any():
        return False
    kurtosis = np.mean(z**4) / np.mean(z**2) ** 2
    return bool(kurtosis > 3 + _HEAVY_TAIL * np.sqrt(24 / len(z)))


def _sums_of_the_past(values: Array) -> Array:
    """For each row, the sums of the 1, 2, 4, … values before it."""
    windows = 2 ** np.arange(int(_LONGEST_WINDOW * len(values)).bit_length())
    totals = np.append(0.0, np.cumsum(values))
    rows = np.arange(len(values))[:, None]
    return np.asarray(totals[rows] - totals[(rows - windows).clip(0)])


def _innovations(likelihood: Likelihood, values: Array) -> Array:
    return np.vstack([track.errors for track in likelihood.tracks(values)])


def _mean_squares(likelihood: Likelihood, values: Array) -> Array:
    """Of each output's innovations, which without process noise are the free run's errors."""
    is_read = np.isfinite(likelihood.stacked.outputs)
    with np.errstate(all="ignore"):
        squares = np.sum(_innovations(likelihood, values) ** 2, axis=0, where=is_read)
    floor = (_NEGLIGIBLE_ERROR * likelihood.scales.outputs) ** 2
    return np.asarray(squares / is_read.sum(axis=0).clip(1) + floor)


def _variances(likelihood: Likelihood) -> Array:
    """Of each output's readings. It is positive even for one that never moves."""
    variances = np.ma.masked_invalid(likelihood.stacked.outputs).var(axis=0).filled(0.0)
    return np.asarray(variances + (_NEGLIGIBLE_ERROR * likelihood.scales.outputs) ** 2)


def _peak_of_spectrum(errors: Array) -> float:
    """As a multiple of their variance, from an autoregression.

    Errors of that spectrum move no estimate by more than white ones at its peak would.
    """
    errors = errors[np.isfinite(errors)]
    if len(errors) <= 2 * _SPECTRUM_ORDER or not errors.any():
        return 1.0
    lags = range(_SPECTRUM_ORDER + 1)
    correlations = np.array([errors[k:] @ errors[: len(errors) - k] for k in lags])
    correlations /= correlations[0]
    weights = solve_toeplitz(correlations[:-1], correlations[1:])
    response = np.fft.rfft(np.append(1.0, -weights), _FREQUENCIES)
    return max(float((1 - weights @ correlations[1:]) / np.abs(response).min() ** 2), 1.0)


def _with_noise_refitted(fit: FilterFit, estimate: Array) -> FilterFit:
    """`fit` moved to the parameters and first states of `estimate`."""
    likelihood = fit.likelihood
    is_variance = likelihood.layout.is_variance(np.arange(likelihood.layout.width))
    values = np.where(is_variance, fit.values, estimate)
    shared = likelihood.unknowns().shared
    objective = NegativeLogPosterior(likelihood, Unknowns(shared[is_variance[shared]], NO_INDICES))
    return fit._replace(
        values=LevenbergMarquardt(objective).minimise(values, _NOISE_TOLERANCE).values
    )
