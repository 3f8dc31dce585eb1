"""A fit as text and as rows of `estimate.csv`."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from agents.estimation import Posterior
from agents.offline.validation import Validation
from agents.reports.tables import aligned, number
from agents.safety.assessment import Assessment
from gym_taskexp.trajectory import Trajectory

_LISTED_RUNS = 12
_SUPPORTED, _DOUBTFUL = 0.95, 0.25


def describe_data(runs: Sequence[Trajectory]) -> str:
    sources, step = len({run.source for run in runs}), runs[0].sample_time
    clock = f"at sample time {step:.4g}" if step else "with no time column, so rates went unchecked"
    return f"{sum(map(len, runs))} transitions in {sources} run{'s' * (sources != 1)}, {clock}"


def describe_excess(value: float) -> str:
    return number(value) if math.isfinite(value) else "unbounded (something it needs is unknown)"


def describe_chance(chance: float) -> str:
    """Of some thousands of draws, which cannot tell a small chance from none."""
    return f"{chance:.1%}" if chance >= 0.001 else "under 0.1%"


def describe_assessment(found: Assessment | None) -> str:
    lines = [f"Predicted excess cost: {describe_excess(found.mean if found else math.inf)}"]
    if found is not None:
        if found.mean < math.inf:
            source = " (from posterior draws: the mean is too hopeful)" * (found.method == "draws")
            bound = f"under {number(found.quantile)}" if found.quantile < math.inf else "unbounded"
            lines.append(f"With a chance of 95%, it is {bound}{source}")
        unstable = f"{round(found.unstable * found.draws)} of {found.draws} posterior draws"
        lines.append(f"Chance that the controller is unstable: {found.unstable:.0%} ({unstable})")
        if found.outside is not None:
            lines.append(f"Chance that it breaks a state bound: {describe_chance(found.outside)}")
    return "\n".join(lines)


def describe_estimate(posterior: Posterior, runs: Sequence[Trajectory]) -> str:
    """A matrix is shown as one, and other parameters as a list."""
    task, errors, noise = posterior.task, posterior.errors, _noise_rows(posterior)
    if posterior.mean.ndim == 2:
        rows = [["feature", *(f"{name}'" for name in task.state_names)]]
        is_shown = np.ones(len(task.feature_names), dtype=bool)
        if posterior.shrinks:
            is_shown &= ((posterior.support >= _DOUBTFUL) | np.isinf(errors)).any(axis=0)
        for j in np.flatnonzero(is_shown).tolist():
            rows.append([task.feature_names[j], *map(_cell, posterior.mean[:, j], errors[:, j])])
        text = aligned([*rows, *([title, *cells.values()] for title, cells in noise)])
        if hidden := int(np.sum(~is_shown)):
            text += (
                f"\n{hidden} more feature(s), which the data do not support, are in estimate.csv"
            )
    else:
        listed = _parameters(posterior, runs, _LISTED_RUNS)
        # Parameters that move together still make a model that fits, so their values are shown.
        text = aligned([[name, _cell(v, e, f"{v:.5g} (not determined)")] for name, v, e in listed])
        for title, cells in noise:
            text += f"\n{title}: {', '.join(map(' '.join, cells.items()))}"
    return "\n".join(["Estimate ± standard error", text, *posterior.remarks])


def describe_support(posterior: Posterior) -> str:
    task, support, estimate = posterior.task, posterior.support, posterior.mean
    lines = [f"Terms that the data support (chance above {_SUPPORTED:.0%})"]
    names, chances = np.array(task.dynamics.parameter_names), support.ravel()
    is_doubtful = task.belief.free.ravel() & (chances < _SUPPORTED)
    if estimate.ndim == 2:
        for state, row, own in zip(task.state_names, estimate, support, strict=True):
            terms = [
                f"{'-' if row[j] < 0 else '+'} {abs(row[j]):.4g} {task.feature_names[j]}"
                for j in np.flatnonzero(own >= _SUPPORTED).tolist()
            ]
            lines.append(f"{state}' = {' '.join(terms).removeprefix('+ ') or 0}")
        is_doubtful &= chances >= _DOUBTFUL
    else:
        lines.append(", ".join(names[chances >= _SUPPORTED]) or "none")
    if is_doubtful.any():
        listed = (f"{names[i]} ({chances[i]:.0%})" for i in np.flatnonzero(is_doubtful))
        lines.append(f"in doubt, and may be zero: {', '.join(listed)}")
    return "\n".join(lines)


def describe_validation(check: Validation, names: Sequence[str]) -> str:
    rows = [["one step", *map(number, check.one_step)], ["free run", *map(number, check.free_run)]]
    title = f"Root-mean-square error on {sum(map(len, check.runs))} held-out transitions"
    return f"{title}\n{aligned([['', *names], *rows])}"


def estimate_rows(posterior: Posterior, runs: Sequence[Trajectory]) -> list[dict[str, Any]]:
    task, estimate, errors = posterior.task, posterior.mean, posterior.errors
    if estimate.ndim == 1:
        keys = "parameter", "estimate", "error"
        rows = [dict(zip(keys, row, strict=True)) for row in _parameters(posterior, runs)]
        names = [str(row["parameter"]) for row in rows]
    else:
        rows = [
            {"state": state, "feature": name, "estimate": estimate[i, j], "error": errors[i, j]}
            for i, state in enumerate(task.state_names)
            for j, name in enumerate(task.feature_names)
        ]
        names = list(task.dynamics.parameter_names)
    if posterior.shrinks:
        support = dict(zip(task.dynamics.parameter_names, posterior.support.flat, strict=True))
        rows = [row | {"support": support.get(n, "")} for row, n in zip(rows, names, strict=True)]
    return rows


def run_names(posterior: Posterior, runs: Sequence[Trajectory]) -> list[str]:
    """A distinct name for each run that was fitted, the prior's first."""
    every = [run for run in (*posterior.task.prior.data, *runs) if len(run)]
    sources = [run.source or f"prior run {number}" for number, run in enumerate(every)]
    totals, seen, names = Counter(sources), Counter[str](), []
    for source in sources:
        seen[source] += 1
        names.append(source if totals[source] == 1 else f"{source}, part {seen[source]}")
    return names


def _parameters(
    posterior: Posterior, runs: Sequence[Trajectory], most_runs: float = math.inf
) -> list[tuple[str, float, float]]:
    """A parameter that each run has for itself is their mean, and then each one's."""
    rows, sources = [], run_names(posterior, runs)
    names = posterior.task.dynamics.parameter_names
    for name, value, error in zip(names, posterior.mean, posterior.errors, strict=True):
        rows.append((name, value, error))
        if name in posterior.per_run and len(sources) <= most_runs:
            rows += zip((f"{name}[{s}]" for s in sources), *posterior.per_run[name], strict=True)
    return rows


def _noise_rows(posterior: Posterior) -> list[tuple[str, dict[str, str]]]:
    task, model = posterior.task, posterior.model
    kinds = [
        ("noise", task.state_names, model.noise_var, task.known_noise),
        ("sensor", task.output_names, model.sensor_var, task.dynamics.known_sensor_noise),
    ]
    return [
        (
            f"{kind} std ({'estimated' if known is None else 'given'})",
            dict(zip(names, map(number, np.sqrt(level + np.zeros(len(names)))), strict=True)),
        )
        for kind, names, level, known in kinds[: 1 if task.dynamics.is_state_measured else 2]
    ]


def _cell(value: float, error: float, if_open: str = "not excited") -> str:
    if error == math.inf:
        return if_open
    return f"{value:.5g} " + ("(known)" if error == 0 else f"± {error:.2g}")
