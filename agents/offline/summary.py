"""The sentences in which fits and experiments describe their data, errors and excess cost."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from agents.diagnostics.wording import plural
from agents.estimation.synthesis import has_margins
from agents.offline.validation import Validation
from agents.reports.tables import aligned, number
from agents.safety.assessment import Assessment
from agents.safety.promise import a_limit
from gym_taskexp.task import Task
from gym_taskexp.trajectory import Trajectory

_EPISODES_FOR_A_CHANCE = 1_000  # Fewer are given as a count.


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


def describe_assessment(assessment: Assessment | None, task: Task) -> str:
    if assessment is None:
        return f"Predicted excess cost: {describe_excess(math.inf)}"
    lines = [f"Predicted excess cost: {describe_excess(assessment.mean)}"]
    if assessment.mean < math.inf:
        if has_margins(task):
            lines[0] += ", apart from what its margins cost"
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
    return "\n".join([*lines, *_limit_lines(assessment, task), *_cost_lines(assessment)])


def _limit_lines(assessment: Assessment, task: Task) -> list[str]:
    if assessment.outside is None:
        return []
    episodes = assessment.episodes

    def described(chance: float) -> str:
        if episodes >= _EPISODES_FOR_A_CHANCE:
            return describe_chance(chance)
        return f"{round(chance * episodes)} of {episodes} episodes"

    broken = [(name, chance) for name, chance in assessment.outside_by_limit.items() if chance]
    return [
        f"Chance that it breaks {a_limit(task)}: {described(assessment.outside)}",
        *(f"  {name}: {described(chance)}" for name, chance in broken),
    ]


def _cost_lines(assessment: Assessment) -> list[str]:
    cost = "unbounded (some episodes diverge)"
    if assessment.cost < math.inf:
        cost = f"{number(assessment.cost, 4)} ± {number(assessment.cost_error, 2)}"
    lines = [f"Expected cost on the full model: {cost}"]
    if assessment.floor is None:
        return [*lines, "Floor for any controller: none was found"]
    lines.append(f"Floor for any controller, without noise: {number(assessment.floor, 4)}")
    difference = assessment.cost - assessment.floor
    if difference < -2 * assessment.cost_error and assessment.outside:
        lines.append("It is below the floor only by breaking limits")
    elif assessment.removable < difference:
        lines.append(
            f"More data can remove {number(assessment.removable)} of the difference of "
            f"{number(difference)}; the rest is noise or the controller's class"
        )
    else:
        lines.append("More data may remove all of the difference")
    return lines


def describe_validation(validation: Validation, output_names: Sequence[str]) -> str:
    transitions = sum(map(len, validation.runs))
    table = [
        ["", *output_names],
        ["one step", *map(number, validation.one_step)],
        ["free run", *map(number, validation.free_run)],
    ]
    return f"Root-mean-square error on {transitions} held-out transitions\n{aligned(table)}"
