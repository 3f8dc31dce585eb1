"""Whether the data support the estimate and its error bars."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtrc

from agents.estimation import Posterior
from agents.estimation.least_squares import LeastSquares
from gym_taskexp.checks import Array
from gym_taskexp.trajectory import Trajectory

_LAGS = 10
_SIGNIFICANCE = 1e-3
_LEAST_CORRELATION = 0.1
_SMOOTHING_STEPS = 20


def findings(posterior: Posterior, runs: list[Trajectory]) -> list[str]:
    """One line for each reason to distrust the fit."""
    if not runs or posterior.task.dynamics.regressors is None:
        return []
    errors = [np.nan_to_num(p.errors[1:]) for p in posterior.predictions(runs, False)]
    correlated = _correlation(posterior, errors)
    unstable = _sensor_noise(posterior, runs) if correlated else []
    return [*_excitation(posterior), *_noise_level(posterior, errors), *correlated, *unstable]


def _excitation(posterior: Posterior) -> list[str]:
    task, names = posterior.task, np.array(posterior.task.feature_names)
    is_open = np.isinf(posterior.errors).any(axis=0)
    is_zero = np.diag(posterior.covariates) == 0
    lines = []
    if (unseen := names[is_open & is_zero]).size:
        lines.append(f"not excited: {', '.join(unseen)} (always zero), so the effect is unknown")
    if (tied := names[is_open & ~is_zero]).size:
        lines.append(f"not excited apart: {', '.join(tied)} only ever moved together")
    if posterior.count <= task.belief.free.sum(axis=1).max():
        lines.append(f"{posterior.count} transitions are too few to measure the noise: record more")
    return lines


def _noise_level(posterior: Posterior, errors: list[Array]) -> list[str]:
    task = posterior.task
    if task.known_noise is None or posterior.count < 10 * task.feature_dim:
        return []
    measured = np.mean(np.vstack(errors) ** 2, axis=0)
    return [
        f"the residual variance of {name} is {found:.3g}, and the task's noise_var {stated:.3g}: "
        "correct it, or set it to None to have it estimated"
        for name, found, stated in zip(task.state_names, measured, task.known_noise, strict=True)
        if not stated / 2 - 1e-18 <= found <= 2 * stated + 1e-18
    ]


def _correlation(posterior: Posterior, errors: list[Array]) -> list[str]:
    """The Box-Pierce test on each state's residuals, within runs."""
    lags = range(1, _LAGS + 1)
    power = sum(np.sum(error**2, axis=0) for error in errors)
    products = [sum(np.sum(e[lag:] * e[:-lag], axis=0) for e in errors) for lag in lags]
    correlations = np.array(products) / (power + 1e-300)
    chance = chdtrc(_LAGS, sum(map(len, errors)) * np.sum(correlations**2, axis=0))
    signal = np.sum(posterior.arrays()["factor"][:, posterior.task.feature_dim :] ** 2, axis=0)
    found = [
        f"{name} ({own[lag]:+.2f} at lag {lag + 1})"
        for name, own, p, is_exact in zip(
            posterior.task.state_names, correlations.T, chance, power < 1e-20 * signal, strict=True
        )
        if p < _SIGNIFICANCE
        and not is_exact
        and abs(own[lag := int(np.abs(own).argmax())]) > _LEAST_CORRELATION
    ]
    if not found:
        return []
    return [
        f"the residuals are correlated in time for {', '.join(found)}: the error bars and the "
        "predicted excess are too small; suspect sensor noise, a missing state or a missing feature"
    ]


def _sensor_noise(posterior: Posterior, runs: list[Trajectory]) -> list[str]:
    """Refits on moving averages. A right model holds for them too, and sensor noise fades."""
    task, rows = posterior.task, []
    for run in runs:
        sums = np.cumsum(np.hstack([task.features_of(run), run.states[1:]]), axis=0)
        rows.append(sums[_SMOOTHING_STEPS:] - sums[:-_SMOOTHING_STEPS])
    stacked = np.vstack(rows) / _SMOOTHING_STEPS
    if len(stacked) < 2 * _SMOOTHING_STEPS + stacked.shape[1]:
        return []
    raw, errors = posterior.mean, posterior.errors
    smooth = LeastSquares.from_rows(task, stacked, len(stacked)).mean
    with np.errstate(all="ignore"):
        shift = np.nan_to_num(np.abs(smooth - raw) / errors)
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
        f"the same data, {'; '.join(changes)}. Noisy states bias least squares: try a longer "
        "--sample-time"
    ]
