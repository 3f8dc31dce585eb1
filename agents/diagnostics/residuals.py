"""Whether the one-step errors are what the model says that they are: white, and of that size."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtr, chdtrc

from agents.diagnostics.case import EXACT, Case
from agents.estimation.least_squares import LeastSquares, regression_rows

_LAGS = 10
_SIGNIFICANCE = 1e-3
_LEAST_CORRELATION = 0.1
_SMOOTHING_STEPS = 20


def residual_warnings(case: Case) -> list[str]:
    lines = _noise_level(case)
    if not (found := correlations(case)):
        return lines
    dynamics, fix = case.task.dynamics, "suspect a missing state, term or input"
    if dynamics.is_state_measured:
        owner = "Task" if dynamics.is_regression else "GreyBox"
        fix = f"if the sensors are noisy give {owner}(sensor_var=None), and else {fix}"
    elif dynamics.known_noise is not None:
        fix = f"let Task(noise_var=None) estimate the disturbances, or {fix}"
    listed = ", ".join(f"{name} ({size:+.2f} at lag {lag})" for name, size, lag in found)
    lines.append(
        f"the residuals are correlated in time for {listed}, so the error bars and the predicted "
        f"excess are too small: {fix}"
    )
    return lines + (_sensor_noise(case) if dynamics.is_regression else [])


def correlations(case: Case) -> list[tuple[str, float, int]]:
    """Each output that fails a Box-Pierce test, with its largest correlation and the lag of that.

    Each lag is scaled by its own products, so that errors of changing size raise no alarm.
    """
    found = []
    # Rounding is no white noise when the signal moves less than a sensor's step.
    rounding = 0.0 * case.resolution if case.task.dynamics.is_state_measured else case.resolution
    floors = np.maximum(0.4 * rounding, EXACT * case.spread)
    # A filter fits each run's first state, which by itself correlates the errors of short runs.
    fitted = len(case.runs) * case.task.state_dim * (not case.task.dynamics.is_regression)
    least = _LEAST_CORRELATION + fitted / len(case.steps)
    for name, column, floor in zip(case.task.output_names, case.errors.T, floors, strict=True):
        errors, runs = column[~np.isnan(column)], case.run_of[~np.isnan(column)]
        if len(errors) <= _LAGS or np.sqrt(np.mean(errors**2)) <= floor:
            continue
        errors, sums = errors / np.abs(errors).max(), np.zeros((2, _LAGS))
        for lag in range(1, _LAGS + 1):
            products = errors[lag:] * errors[:-lag] * (runs[lag:] == runs[:-lag])
            sums[:, lag - 1] = products.sum(), products @ products + 1e-300
        sizes = sums[0] / (errors @ errors)
        chance = chdtrc(_LAGS, np.sum(sums[0] ** 2 / sums[1])) * case.task.output_dim
        if chance < _SIGNIFICANCE and np.abs(sizes).max() > least:
            worst = int(np.abs(sizes).argmax())
            found.append((name, float(sizes[worst]), worst + 1))
    return found


def _noise_level(case: Case) -> list[str]:
    dynamics, lines = case.task.dynamics, []
    sensor = dynamics.known_sensor_noise
    given = ["noise_var"] * (dynamics.known_noise is not None)
    given += ["sensor_var"] * (sensor is not None and not dynamics.is_state_measured)
    for j, name in enumerate(case.task.output_names if given else ()):
        is_read = ~np.isnan(case.errors[:, j])
        if (count := int(is_read.sum())) < 10 * dynamics.blocks[1]:
            continue
        found = np.mean(case.errors[is_read, j] ** 2)
        stated = np.median(case.prediction.error_std[is_read, j]) ** 2
        slack, spare = (EXACT * case.spread[j]) ** 2, count - dynamics.blocks[1]
        below = chdtr(spare, count * found / (stated + slack))
        if stated / 2 - slack <= found <= 2 * stated + slack or 1e-4 < below < 1 - 1e-4:
            continue
        implies = "" if dynamics.is_state_measured else " would give"
        lines.append(
            f"the residual variance of {name} is {found:.3g}, and the task's {' and '.join(given)}"
            f"{implies} {stated:.3g}: correct it, or set it to None to have it estimated"
        )
    return lines


def _sensor_noise(case: Case) -> list[str]:
    """Refits on moving averages. A right model holds for them too, and sensor noise fades."""
    task, posterior, rows = case.task, case.posterior, []
    for run in case.runs:
        own = regression_rows(task, run)
        sums = np.cumsum(own[~np.isnan(own).any(axis=1)], axis=0)
        rows.append(sums[_SMOOTHING_STEPS:] - sums[:-_SMOOTHING_STEPS])
    stacked = np.vstack(rows) / _SMOOTHING_STEPS
    if len(stacked) < 2 * _SMOOTHING_STEPS + stacked.shape[1]:
        return []
    raw, smooth = posterior.mean, LeastSquares.from_rows(task, stacked, len(stacked)).mean
    with np.errstate(all="ignore"):
        shift = np.nan_to_num(np.abs(smooth - raw) / posterior.errors)
    is_flipped = raw * smooth < 0
    suspect = (shift > np.where(is_flipped, 1, 3)) & (np.abs(smooth - raw) > 0.2 * np.abs(raw))
    worst = sorted(map(tuple, np.argwhere(suspect)), key=lambda at: (~is_flipped[at], -shift[at]))
    if not worst:
        return []
    changes = [
        f"{task.feature_names[j]} in {task.state_names[i]}' goes from {raw[i, j]:.3g} to "
        f"{smooth[i, j]:.3g}" + " (its sign flips)" * bool(is_flipped[i, j])
        for i, j in worst[:6]
    ]
    return [
        f"do not trust {len(worst)} of the coefficients: on {_SMOOTHING_STEPS}-step averages of "
        f"the same data, {'; '.join(changes)}. Noisy states bias least squares: give "
        "Task(sensor_var=None)"
    ]
