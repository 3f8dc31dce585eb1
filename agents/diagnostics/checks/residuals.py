"""Whether the one-step errors are what the model says that they are: white, and of that size."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import chdtr, chdtrc

from agents.diagnostics.columns import TINY, Rows, rms
from agents.diagnostics.finding import Finding, warn_of
from agents.diagnostics.fitted_log import FittedLog
from agents.estimation.least_squares import LeastSquares, regression_rows
from gym_taskexp.checks import Array

_LAGS = 10
_SIGNIFICANCE = 1e-3
_LEAST_CORRELATION = 0.1
_AVERAGED_STEPS = 20
_LISTED_COEFFICIENTS = 6


class Autocorrelation(NamedTuple):
    """The largest autocorrelation, its lag, and the chance that white noise shows as much."""

    value: float
    lag: int
    p_value: float


def wrong_noise_level(log: FittedLog) -> Finding | None:
    """Errors whose variance is not within a factor of two of what the task's noise levels give."""
    dynamics = log.task.dynamics
    given = []
    if dynamics.known_noise is not None:
        given.append("noise_var")
    if dynamics.known_sensor_noise is not None and not dynamics.is_state_measured:
        given.append("sensor_var")
    if not given:
        return None

    source = " and ".join(given) + ("" if dynamics.is_state_measured else " would give")
    unknowns = dynamics.blocks[1]
    lines = []
    for j, name in enumerate(log.task.output_names):
        has_error = ~np.isnan(log.errors[:, j])
        count = int(has_error.sum())
        if count < 10 * unknowns:
            continue
        measured = np.mean(log.errors[has_error, j] ** 2)
        stds = log.prediction.error_std[has_error, j]
        stated = np.mean((stds / log.error_inflation[has_error, j]) ** 2)
        slack = log.least_error[j] ** 2
        chance_of_less = chdtr(count - unknowns, count * measured / (stated + slack))
        is_close = stated / 2 - slack <= measured <= 2 * stated + slack
        if not (is_close or 1e-4 < chance_of_less < 1 - 1e-4):
            lines.append(
                f"the residual variance of {name} is {measured:.3g}, and the task's {source} "
                f"{stated:.3g}: correct it, or set it to None to have it estimated"
            )
    return warn_of(lines)


def correlated_errors(log: FittedLog) -> Finding | None:
    """Errors that are not white, which the error bars suppose them to be."""
    if not (outputs := correlated_outputs(log)):
        return None
    dynamics = log.task.dynamics
    fix = "suspect a missing state, term or input"
    if dynamics.is_state_measured:
        owner = log.settings.sensor_var_owner
        fix = f"if the sensors are noisy give {owner}(sensor_var=None), and else {fix}"
    elif dynamics.known_noise is not None:
        fix = f"let Task(noise_var=None) estimate the disturbances, or {fix}"
    listed = ", ".join(f"{name} ({c.value:+.2f} at lag {c.lag})" for name, c in outputs.items())
    warning = (
        f"the residuals are correlated in time for {listed}, so the error bars and the predicted "
        f"excess are too small: {fix}"
    )
    return warn_of([warning])


def sensor_noise_bias(log: FittedLog) -> Finding | None:
    """Coefficients that change on moving averages, where a right model holds and noise fades."""
    if not correlated_outputs(log) or (averaged := _fit_to_moving_averages(log)) is None:
        return None
    estimate = log.posterior.mean
    change = np.abs(averaged - estimate)
    z_scores = np.nan_to_num(change / log.posterior.errors)
    is_flipped = estimate * averaged < 0
    is_biased = (z_scores > np.where(is_flipped, 1, 3)) & (change > 0.2 * np.abs(estimate))
    entries = [tuple(entry) for entry in np.argwhere(is_biased)]
    if not entries:
        return None

    entries.sort(key=lambda entry: (not is_flipped[entry], -z_scores[entry]))
    changes = []
    for i, j in entries[:_LISTED_COEFFICIENTS]:
        name = f"{log.task.feature_names[j]} in {log.task.state_names[i]}'"
        note = " (its sign flips)" if is_flipped[i, j] else ""
        changes.append(f"{name} goes from {estimate[i, j]:.3g} to {averaged[i, j]:.3g}{note}")
    warning = (
        f"do not trust {len(entries)} of the coefficients: on {_AVERAGED_STEPS}-step averages of "
        f"the same data, {'; '.join(changes)}. Noisy states bias least squares: give "
        "Task(sensor_var=None)"
    )
    return warn_of([warning])


def correlated_outputs(log: FittedLog) -> dict[str, Autocorrelation]:
    """The outputs whose errors are clearly not white."""
    task = log.task
    floors = log.least_error
    if not task.dynamics.is_state_measured:
        # Rounding is no white noise when the signal moves less than a sensor's step.
        floors = np.maximum(floors, 0.4 * log.resolution)
    least_correlation = _LEAST_CORRELATION
    if log.settings.fits_first_states:  # which by itself correlates the errors of short runs
        least_correlation += len(log.runs) * task.state_dim / len(log)

    outputs = {}
    for name, column, floor in zip(task.output_names, log.errors.T, floors, strict=True):
        has_error = ~np.isnan(column)
        if has_error.sum() <= _LAGS or rms(column[has_error]) <= floor:
            continue
        correlation = box_pierce(column[has_error], log.run_index[has_error])
        is_significant = correlation.p_value * task.output_dim < _SIGNIFICANCE
        if is_significant and abs(correlation.value) > least_correlation:
            outputs[name] = correlation
    return outputs


def box_pierce(values: Array, run_index: Rows) -> Autocorrelation:
    """The Box-Pierce test of whiteness, on `values` with a mean of zero.

    Each lag is scaled by its own products, so that noise of changing size raises no alarm.
    """
    values = values / (np.abs(values).max() + TINY)
    covariances = np.zeros(_LAGS)
    statistic = 0.0
    for lag in range(1, _LAGS + 1):
        products = values[lag:] * values[:-lag] * (run_index[lag:] == run_index[:-lag])
        covariances[lag - 1] = products.sum()
        statistic += covariances[lag - 1] ** 2 / (products @ products + TINY)
    correlations = covariances / (values @ values + TINY)
    largest = int(np.abs(correlations).argmax())
    p_value = float(chdtrc(_LAGS, statistic))
    return Autocorrelation(float(correlations[largest]), largest + 1, p_value)


def _fit_to_moving_averages(log: FittedLog) -> Array | None:
    """The estimate of `A`, or None if the runs are too short."""
    moving_sums = []
    for run in log.runs:
        rows = regression_rows(log.task, run)
        totals = np.cumsum(rows[~np.isnan(rows).any(axis=1)], axis=0)
        moving_sums.append(totals[_AVERAGED_STEPS:] - totals[:-_AVERAGED_STEPS])
    averages = np.vstack(moving_sums) / _AVERAGED_STEPS
    if len(averages) < 2 * _AVERAGED_STEPS + averages.shape[1]:
        return None
    return LeastSquares.from_rows(log.task, averages, len(averages)).mean
