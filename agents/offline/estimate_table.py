"""An estimate as text and as rows of `estimate.csv`: a matrix as one, and parameters as a list."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from agents.estimation import Posterior
from agents.reports.tables import aligned, number
from gym_taskexp.checks import Array
from gym_taskexp.trajectory import Trajectory

_MOST_LISTED_RUNS = 12
# A term is supported above the first chance, and not worth showing below the second.
_SUPPORTED = 0.95
_POSSIBLE = 0.25


class _ParameterRow(NamedTuple):
    parameter: str
    estimate: float
    error: float


def describe_estimate(posterior: Posterior, runs: Sequence[Trajectory]) -> str:
    lines = _matrix_lines(posterior) if _is_matrix(posterior) else _list_lines(posterior, runs)
    return "\n".join(["Estimate ± standard error", *lines, *posterior.remarks])


def describe_support(posterior: Posterior) -> str:
    """The terms that a shrinking estimator keeps, and those that it is unsure of."""
    task = posterior.task
    names = np.array(task.dynamics.parameter_names)
    chances = posterior.support.ravel()
    is_unsure = task.belief.free.ravel() & (chances < _SUPPORTED)
    lines = [f"Terms that the data support (chance above {_SUPPORTED:.0%})"]
    if _is_matrix(posterior):
        rows = zip(task.state_names, posterior.mean, posterior.support, strict=True)
        for state, coefficients, support in rows:
            lines.append(f"{state}' = {_formula(coefficients, support, task.feature_names)}")
        is_unsure &= chances >= _POSSIBLE
    else:
        lines.append(", ".join(names[chances >= _SUPPORTED]) or "none")
    if is_unsure.any():
        listed = ", ".join(f"{names[i]} ({chances[i]:.0%})" for i in np.flatnonzero(is_unsure))
        lines.append(f"in doubt, and may be zero: {listed}")
    return "\n".join(lines)


def estimate_rows(posterior: Posterior, runs: Sequence[Trajectory]) -> list[dict[str, Any]]:
    task = posterior.task
    rows: list[dict[str, Any]]
    if _is_matrix(posterior):
        estimate = posterior.mean
        errors = posterior.errors
        rows = [
            {"state": state, "feature": name, "estimate": estimate[i, j], "error": errors[i, j]}
            for i, state in enumerate(task.state_names)
            for j, name in enumerate(task.feature_names)
        ]
        names = list(task.dynamics.parameter_names)
    else:
        rows = [row._asdict() for row in _parameter_rows(posterior, runs)]
        names = [row["parameter"] for row in rows]
    if posterior.shrinks:
        support = dict(zip(task.dynamics.parameter_names, posterior.support.flat, strict=True))
        for row, name in zip(rows, names, strict=True):
            row["support"] = support.get(name, "")
    return rows


def per_run_estimates(
    posterior: Posterior, runs: Sequence[Trajectory]
) -> dict[str, dict[str, tuple[float, float]]]:
    """For each `per_run` parameter and each run's name, the estimate and its error."""
    run_names = _run_names([*posterior.task.prior.data, *runs])
    estimates = {}
    for name, (values, errors) in posterior.per_run.items():
        pairs = zip(values.tolist(), errors.tolist(), strict=True)
        estimates[name] = dict(zip(run_names, pairs, strict=True))
    return estimates


def _is_matrix(posterior: Posterior) -> bool:
    return posterior.mean.ndim == 2


def _matrix_lines(posterior: Posterior) -> list[str]:
    task = posterior.task
    errors = posterior.errors
    is_shown = np.ones(len(task.feature_names), dtype=bool)
    if posterior.shrinks:
        is_shown &= ((posterior.support >= _POSSIBLE) | np.isinf(errors)).any(axis=0)
    table = [["feature", *(f"{name}'" for name in task.state_names)]]
    for j in np.flatnonzero(is_shown).tolist():
        table.append([task.feature_names[j], *map(_cell, posterior.mean[:, j], errors[:, j])])
    table += [[title, *stds.values()] for title, stds in _noise_stds(posterior).items()]
    lines = [aligned(table)]
    if hidden := int(np.sum(~is_shown)):
        lines.append(
            f"{hidden} more feature(s), which the data do not support, are in estimate.csv"
        )
    return lines


def _list_lines(posterior: Posterior, runs: Sequence[Trajectory]) -> list[str]:
    # Parameters that move together still make a model that fits, so their values are shown.
    table = [
        [name, _cell(value, error, if_open=f"{value:.5g} (not determined)")]
        for name, value, error in _parameter_rows(posterior, runs, _MOST_LISTED_RUNS)
    ]
    lines = [aligned(table)]
    for title, stds in _noise_stds(posterior).items():
        lines.append(f"{title}: {', '.join(f'{name} {std}' for name, std in stds.items())}")
    return lines


def _parameter_rows(
    posterior: Posterior, runs: Sequence[Trajectory], most_runs: float = math.inf
) -> list[_ParameterRow]:
    """A parameter that each run has for itself gets a row for their mean, and one for each run."""
    per_run = per_run_estimates(posterior, runs)
    names = posterior.task.dynamics.parameter_names
    rows = []
    for name, value, error in zip(names, posterior.mean, posterior.errors, strict=True):
        rows.append(_ParameterRow(name, value, error))
        each_run = per_run.get(name, {})
        if len(each_run) <= most_runs:
            rows += [_ParameterRow(f"{name}[{run}]", *pair) for run, pair in each_run.items()]
    return rows


def _run_names(runs: Sequence[Trajectory]) -> list[str]:
    """A distinct name for each run that has a transition."""
    fitted = [run for run in runs if len(run)]
    sources = [run.source or f"prior run {number}" for number, run in enumerate(fitted)]
    totals = Counter(sources)
    parts = Counter[str]()
    names = []
    for source in sources:
        parts[source] += 1
        names.append(source if totals[source] == 1 else f"{source}, part {parts[source]}")
    return names


def _noise_stds(posterior: Posterior) -> dict[str, dict[str, str]]:
    """For each kind of noise, its title and each signal's standard deviation."""
    task = posterior.task
    dynamics = task.dynamics
    model = posterior.model
    kinds: list[tuple[str, Sequence[str], Array | float, Array | None]]
    kinds = [("noise", task.state_names, model.noise_var, dynamics.known_noise)]
    if not dynamics.is_state_measured:
        kinds.append(("sensor", task.output_names, model.sensor_var, dynamics.known_sensor_noise))
    stds = {}
    for kind, names, variance, given in kinds:
        title = f"{kind} std ({'estimated' if given is None else 'given'})"
        values = np.broadcast_to(np.sqrt(variance), len(names))
        stds[title] = dict(zip(names, map(number, values), strict=True))
    return stds


def _formula(coefficients: Array, support: Array, feature_names: Sequence[str]) -> str:
    terms = [
        f"{'-' if value < 0 else '+'} {abs(value):.4g} {name}"
        for value, chance, name in zip(coefficients, support, feature_names, strict=True)
        if chance >= _SUPPORTED
    ]
    return " ".join(terms).removeprefix("+ ") or "0"


def _cell(value: float, error: float, if_open: str = "not excited") -> str:
    if error == math.inf:
        return if_open
    return f"{value:.5g} (known)" if error == 0 else f"{value:.5g} ± {error:.2g}"
