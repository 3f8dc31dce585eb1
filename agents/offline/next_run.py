"""`design_experiment`: the next run's inputs, and what they should show and buy."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from agents.arguments import check_can_explore, true_or_false
from agents.diagnostics import diagnose
from agents.estimation import Posterior, prior_posterior
from agents.estimation.synthesis import check_synthesis
from agents.offline.designer import Designer
from agents.offline.expected_response import expected_response
from agents.offline.experiment import Experiment
from agents.offline.reading import read_task_logs
from agents.offline.target import ExcessTarget
from agents.planning.open_loop import first_experiment
from agents.running.progress import stage
from agents.running.seeding import Stream, generator, resolve_seed
from agents.safety.open_loop import SafeOpenLoopPlanner
from agents.safety.promise import a_limit, has_model, is_noise_known, is_promised, no_promise
from agents.safety.random_rigs import chance_of_violation
from gym_taskexp.checks import Array, InputError, real_number
from gym_taskexp.control.lqr.synthesis import LQR
from gym_taskexp.task import Task
from gym_taskexp.trajectory import Trajectory

_MAY_DIVERGE = "on the estimate this run may diverge: shorten the horizon, or lower power"
_HELD_INPUTS = (
    "this run holds each input for a step, but the task interpolates an input between a log's "
    "rows: log a row just before each change too, or leave that input out of interpolate"
)


def design_experiment(
    task: Task,
    logs: Any = (),
    *,
    target: float | None = None,
    gentle: bool = False,
    robust: bool = False,
    estimator: str = "least_squares",
    synthesis: str = "optimal",
    seed: int | None = 0,
    **options: Any,
) -> Experiment:
    """Design the inputs of the run that most lowers the excess cost of the controller.

    Args:
        task: A task with `features` or a `model`, and with a budget or input bounds.
        logs: The runs so far, as for `fit_logs`. With none, the design rests on the task's guesses.
        target: An excess cost to be 95% sure of, to learn how many more runs it needs.
        gentle: If this run is more than enough for `target`, scale it down until it just is.
        robust: Leave out outliers, and stuck or clipped readings.
        estimator: "least_squares" or "adaptive", as for an `Agent`.
        synthesis: As for an `Agent`. The design does not depend on it.
        seed: For the search, and for controller classes that sample.
        **options: Those of `read_logs`.

    Returns:
        The `Experiment`, whose `inputs` keep the task's bounds and budget.

    Example:
        >>> from agents import design_experiment
        >>> from gym_taskexp import LQR, Task
        >>> task = Task(features=lambda x, u: (x[0], u[0]), cost=lambda x, u: x @ x + u @ u,
        ...             states=1, inputs=1, horizon=20, power=1.0, controller=LQR())
        >>> design_experiment(task).inputs.shape
        (20, 1)
    """
    check_can_explore(task)
    check_synthesis(task, synthesis)
    robust = true_or_false("robust", robust)
    gentle = true_or_false("gentle", gentle)
    if target is not None:
        real_number("target", target)
    elif gentle:
        raise InputError("gentle has no target to reach: give target too")
    seed = resolve_seed(seed)
    prior = prior_posterior(task, estimator)
    read = read_task_logs(task, logs, (), options)
    posterior, runs, faults, repairs = diagnose(prior, read.runs, robust)
    warnings = [*read.notes, *repairs, *faults]
    if task.has_constraints and not is_promised(posterior):
        warnings.append(no_promise(posterior))
    if task.is_interpolated[: task.input_dim].any():
        warnings.append(_HELD_INPUTS)

    rng = generator(seed, Stream.POLICY, posterior.count)
    if not has_model(posterior):
        return Experiment(task, _first_inputs(posterior, runs, rng), runs, read.paths, warnings)
    experiment = _designed(posterior, runs, target, gentle, seed, rng)
    experiment = _with_expectations(experiment, posterior, rng)
    return replace(experiment, logs=read.paths, warnings=warnings + experiment.warnings)


def _first_inputs(posterior: Posterior, runs: list[Trajectory], rng: np.random.Generator) -> Array:
    """With neither data nor a guess, there is no model to design on."""
    task = posterior.task
    inputs = _within_budget(task, first_experiment(task, rng))
    if task.is_guarded:
        return SafeOpenLoopPlanner(posterior, runs, rng).without_model(inputs)
    return inputs


def _designed(
    posterior: Posterior,
    runs: list[Trajectory],
    target: float | None,
    gentle: bool,
    seed: int,
    rng: np.random.Generator,
) -> Experiment:
    """The run, and what it should do for the excess cost."""
    task = posterior.task
    excess_target = None
    with stage("making the controller"):
        if target is not None and is_noise_known(posterior):
            excess_target = ExcessTarget(posterior, target, seed)
            hessian = excess_target.hessian
        else:
            hessian = task.controller.design_blocks(task, posterior.model, rng)
            if isinstance(task.controller, LQR):  # only its synthesis warns of a hidden zone
                task.controller.synthesise(task, posterior.model, rng, 1.0)
    designer = Designer(posterior, runs, hessian, rng)
    run = designer.next_run()

    forecast: dict[str, Any] = {}
    if designer.is_task_driven and is_noise_known(posterior) and not run.may_diverge:
        if excess_target is not None:
            forecast["runs_needed"] = excess_target.runs_needed(designer, run)
            if gentle and forecast["runs_needed"] <= 1:
                forecast["share"], run = excess_target.scaled_down(designer, run)
            forecast["quantile_now"] = excess_target.quantile_now
            forecast["quantile_after"] = excess_target.quantile(run.covariates)
        forecast["excess_now"] = designer.excess()
        forecast["excess_after"] = designer.excess(run.covariates)
    return Experiment(
        task=task,
        inputs=_within_budget(task, run.inputs),
        runs=runs,
        logs=[],
        warnings=[_MAY_DIVERGE] if run.may_diverge else [],
        is_task_driven=designer.is_task_driven,
        target=target,
        **forecast,
    )


def _with_expectations(
    experiment: Experiment, posterior: Posterior, rng: np.random.Generator
) -> Experiment:
    """Add the response to expect, and the chance that it breaks a limit."""
    task = experiment.task
    response = expected_response(posterior, experiment.inputs, rng)
    experiment = replace(experiment, **response._asdict())
    if not (task.has_constraints and is_promised(posterior)):
        return experiment
    chance = chance_of_violation(posterior, experiment.inputs, rng)
    if chance > task.risk:
        experiment.warnings.append(
            f"this run breaks {a_limit(task)} with a chance of {chance:.1%}, as no run without "
            "feedback was found that keeps the risk: use an agent's ask and tell, shorten the "
            "horizon, or gather data first"
        )
    return replace(experiment, chance=chance)


def _within_budget(task: Task, inputs: Array) -> Array:
    """Shrink a run that spends the whole budget by a hair, so that rounding cannot tip it over."""
    low, high, rest = task.limits
    if task.limits.energy(inputs) <= task.budget * (1 - 1e-12):
        return inputs
    is_at_bound = (inputs == low) | (inputs == high)
    return np.where(is_at_bound, inputs, rest + (inputs - rest) * (1 - 1e-9))
