"""`taskexp design`: the next experiment's inputs, and what they should buy."""

from __future__ import annotations

import bisect
import functools
import warnings
from pathlib import Path

import numpy as np

from agents.design.objectives import LogDeterminant, Objective, WeightedTrace
from agents.estimation import Posterior
from agents.gaussian import GaussianAgent
from agents.reports.tables import csv_rows, number
from agents.rig.diagnostics import findings
from agents.rig.fit import describe_data, describe_excess
from agents.rig.open_loop import best_experiment, first_experiment
from agents.running.seeding import Stream, generator
from agents.storage import unlisted
from agents.storage.outputs import Output
from gym_taskexp.checks import Array, real_number
from gym_taskexp.task import Task
from gym_taskexp.trajectory import Trajectory

_FORECAST_RUNS = 4
_MOST_RUNS = 1_000_000


def report_design(
    task: Task, runs: list[Trajectory], out: Path, target: float | None, seed: int, logs: list[str]
) -> None:
    if target is not None:
        real_number("--target", target)
    output = Output(out.parent, "design", functools.partial(unlisted.is_design, task), logs)
    output.check(out.name)
    agent = GaussianAgent(task, seed=seed)  # it never explores: it checks the task, and fits
    agent.observe(runs)
    posterior = agent.posterior
    rng = generator(agent.seed, Stream.POLICY, posterior.count)
    print(describe_data(runs) if runs else "No logs: this is a first experiment.")
    if not posterior.count and task.prior.guess is None:
        _write(task, first_experiment(task, rng), output, out)
        return
    blocks = task.controller.design_blocks(task, posterior.model, rng)
    is_task_driven = bool(np.isfinite(blocks).all() and blocks.any())
    objective: Objective = LogDeterminant(posterior.uncertainty)
    if is_task_driven:
        objective = WeightedTrace(blocks, posterior.uncertainty)
    inputs, gain = best_experiment(task, posterior.model, objective, posterior.covariates, rng)
    _write(task, inputs, output, out)
    if not is_task_driven or not np.isfinite(gain).all():
        print("The estimate has no working controller yet, so this run excites every feature.")
    elif posterior.count or task.known_noise is not None:
        now, after = (_excess(posterior, blocks, extra) for extra in (0 * gain, gain))
        print(
            f"Predicted excess cost: {describe_excess(now)} now, {describe_excess(after)} after it"
        )
        if target is not None:
            gains = [gain]
            while len(gains) < _FORECAST_RUNS and _excess(posterior, blocks, sum(gains)) > target:
                so_far = posterior.covariates + sum(gains)
                gains.append(best_experiment(task, posterior.model, objective, so_far, rng)[1])
            print(_forecast(posterior, blocks, gains, target))
    for finding in findings(posterior, runs):
        warnings.warn(finding, stacklevel=1)


def _excess(posterior: Posterior, blocks: Array, extra: Array | float) -> float:
    return posterior.uncertainty.predicted_excess(blocks, posterior.covariates + extra)


def _forecast(posterior: Posterior, blocks: Array, gains: list[Array], target: float) -> str:
    """Supposes that the runs designed so far are repeated in turn."""

    def suffices(count: int) -> bool:
        rounds, rest = divmod(count, len(gains))
        return _excess(posterior, blocks, rounds * sum(gains) + sum(gains[:rest])) <= target

    needed = bisect.bisect_left(range(_MOST_RUNS), True, key=suffices)
    if needed == 0:
        return f"The target {number(target)} is met already: you can stop."
    amount = f"about {needed:,}" if needed < _MOST_RUNS else f"over {_MOST_RUNS:,}"
    return (
        f"The target {number(target)} needs {amount} more run{'s' * (needed > 1)}, with this one."
    )


def _write(task: Task, inputs: Array, output: Output, out: Path) -> None:
    rest, spent = task.limits.rest, task.limits.energy(inputs)
    if spent > task.budget * (1 - 1e-12):  # so that rounding cannot tip the sum over
        is_at_bound = (inputs == task.limits.low) | (inputs == task.limits.high)
        inputs = np.where(is_at_bound, inputs, rest + (inputs - rest) * (1 - 1e-9))
    counter = "step"
    while counter in task.input_names:
        counter += " number"
    rows = ([step, *row] for step, row in enumerate(inputs.tolist()))
    output.write({out.name: csv_rows([[counter, *task.input_names], *rows])})
    budget = "" if task.power is None else f" of {number(task.budget)}"
    print(f"Wrote {task.horizon} steps to {out}, with energy {number(spent)}{budget}")
