"""The sentences in which fits and experiments describe their data, errors and excess cost."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from agents.diagnostics.wording import plural
from agents.offline.validation import Validation
from agents.reports.tables import aligned, number
from agents.safety.assessment import Assessment
from gym_taskexp.trajectory import Trajectory


def with_warnings(text: str, warnings: Sequence[str]) -> str:
    return "\n".join([text, *(f"warning: {line}" for line in warnings)])


def describe_data(runs: Sequence[Trajectory]) -> str:
    sources = len({run.source for run in runs})
    transitions = sum(map(len, runs))
    return f"{transitions} transitions in {sources} {plural('run', sources)}, {_clock(runs)}"


def _clock(runs: Sequence[Trajectory]) -> str:
    steps = np.concatenate(
        [[run.sample_time or 0.0] if run.times is None else np.diff(run.times) for run in runs]
    )
    steps = steps[steps > 0]
    if not len(steps):
        return "with no time column, so rates went unchecked"
    shortest, longest = f"{steps.min():.4g}", f"{steps.max():.4g}"
    if shortest == longest:
        return f"at sample time {shortest}"
    return f"with steps from {shortest} to {longest}"


def describe_excess(value: float) -> str:
    return number(value) if math.isfinite(value) else "unbounded (something it needs is unknown)"


def describe_chance(chance: float) -> str:
    """A share of some thousands of draws, which cannot tell a small chance from none."""
    return f"{chance:.1%}" if chance >= 0.001 else "under 0.1%"


def describe_assessment(assessment: Assessment | None) -> str:
    if assessment is None:
        return f"Predicted excess cost: {describe_excess(math.inf)}"
    lines = [f"Predicted excess cost: {describe_excess(assessment.mean)}"]
    if assessment.mean < math.inf:
        is_bounded = assessment.quantile < math.inf
        bound = f"under {number(assessment.quantile)}" if is_bounded else "unbounded"
        if assessment.method == "draws":
            bound += " (from posterior draws: the mean is too hopeful)"
        lines.append(f"With a chance of 95%, it is {bound}")
    unstable_draws = round(assessment.unstable * assessment.draws)
    lines.append(
        f"Chance that the controller is unstable: {assessment.unstable:.0%} "
        f"({unstable_draws} of {assessment.draws} posterior draws)"
    )
    if assessment.outside is not None:
        lines.append(f"Chance that it breaks a state bound: {describe_chance(assessment.outside)}")
    return "\n".join(lines)


def describe_validation(validation: Validation, output_names: Sequence[str]) -> str:
    transitions = sum(map(len, validation.runs))
    table = [
        ["", *output_names],
        ["one step", *map(number, validation.one_step)],
        ["free run", *map(number, validation.free_run)],
    ]
    return f"Root-mean-square error on {transitions} held-out transitions\n{aligned(table)}"
