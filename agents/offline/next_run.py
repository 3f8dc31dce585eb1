"""`design_experiment`: the next run's inputs, and what they should show and buy."""

from __future__ import annotations

from typing import Any

import numpy as np

from agents.diagnostics import diagnose
from agents.estimation import Posterior, prior_posterior
from agents.estimation.synthesis import check_synthesis
from agents.offline.designer import Designer, Target
from agents.offline.experiment import Experiment
from agents.offline.inputs import paths_in, read_for
from agents.planning.open_loop import first_experiment
from agents.running.seeding import Stream, generator, resolve_seed
from agents.safety.draws import has_model, is_noise_known, is_promised, no_promise, parameter_draws
from agents.safety.fixed_run import FixedRuns, judge
from gym_taskexp.checks import Array, InputError, brief, real_number
from gym_taskexp.models.rollout import replay
from gym_taskexp.sizes import affordable
from gym_taskexp.task import Task

_BAND_DRAWS = 200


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
    """The inputs of the run that most lowers the excess cost of the controller.

    Args:
        task: With `features` or a `model`, and with a budget or input bounds.
        logs: The runs so far, as for `fit_logs`. With none, the design rests on the task's guesses.
        target: An excess cost to be 95% sure of, to learn how many more runs it needs.
        gentle: If this run is more than enough for `target`, scale it down until it just is.
        robust: Leave out outliers, and stuck or clipped readings.
        estimator, synthesis: As for an agent. The design does not depend on `synthesis`.
        seed: For the search, and for controller classes that sample.
        **options: Those of `read_logs`.
    """
    seed, (runs, warnings) = resolve_seed(seed), read_for(task, logs, **options)
    _check(task, target, robust, gentle)
    check_synthesis(task, synthesis)
    posterior = prior_posterior(task, estimator)
    if runs:
        posterior, runs, found, repairs = diagnose(posterior, runs, robust)
        warnings = [*warnings, *repairs, *found]
    rng, record = generator(seed, Stream.POLICY, posterior.count), (runs, paths_in(logs), warnings)
    if task.has_state_bounds and not is_promised(posterior):
        warnings.append(no_promise(posterior))
    if not has_model(posterior):
        inputs = _within_budget(task, first_experiment(task, rng))
        if task.is_guarded:
            inputs = FixedRuns(posterior, runs, rng).admitted(inputs)
        return Experiment(task, inputs, *record)
    designer = Designer(posterior, runs, rng)
    inputs, gain = designer.next_run(0.0)
    facts: dict[str, Any] = {"target": target, "is_task_driven": designer.blocks is not None}
    if not np.isfinite(gain).all():
        warnings.append("on the estimate this run may diverge: shorten the horizon, or lower power")
    elif facts["is_task_driven"] and is_noise_known(posterior):
        if target is not None:
            aim = Target(designer, target, seed)
            facts |= {"runs_needed": aim.runs_needed(gain), "quantile_now": aim.quantile_now}
            if gentle and facts["runs_needed"] <= 1:
                facts["share"], inputs, gain = aim.gentlest(inputs, gain)
            facts["quantile_after"] = aim.quantile(gain)
        facts |= {"excess_now": designer.excess(0.0), "excess_after": designer.excess(gain)}
    inputs = _within_budget(task, inputs)
    facts |= _expected(posterior, inputs, rng)
    if task.has_state_bounds and is_promised(posterior):
        facts["chance"] = judge(posterior, rng).chance(inputs)
        if facts["chance"] > task.risk:
            warnings.append(
                f"this run breaks a state bound with a chance of {facts['chance']:.1%}, as no run "
                "without feedback was found that keeps the risk: use an agent's ask and tell, "
                "shorten the horizon, or gather data first"
            )
    return Experiment(task, inputs, *record, **facts)


def _check(task: Task, target: float | None, robust: bool, gentle: bool) -> None:
    if task.power is None and task.limits.peak_power == np.inf:
        raise InputError("the task's power is None: exploring needs a budget, or input bounds")
    if target is not None:
        real_number("target", target)
    for name, value in (("robust", robust), ("gentle", gentle)):
        if value not in (True, False):
            raise InputError(f"{name} is {brief(value)}: give True or False")
    if gentle and target is None:
        raise InputError("gentle has no target to reach: give target too")


def _expected(posterior: Posterior, inputs: Array, rng: np.random.Generator) -> dict[str, Array]:
    """The estimate's outputs and states, and the bands that hold 95% under the posterior."""
    task, dynamics, model = posterior.task, posterior.task.dynamics, posterior.model
    count = affordable(_BAND_DRAWS, 4 * task.horizon * max(task.state_dim, task.output_dim))
    count = affordable(count, 10 * dynamics.size * dynamics.blocks[1], least=min(count, 20))
    theta = parameter_draws(posterior, rng, count)
    starts, plan = task.draw_starts(rng, count), inputs[:, :, None]
    if dynamics.start_std is not None:
        starts = rng.normal(starts, dynamics.start_std[:, None])
    noise_std, sensor_std = (
        is_noise_known(posterior) * np.sqrt(np.atleast_1d(level))[:, None] for level in model[1:]
    )
    noise = noise_std * rng.standard_normal((task.horizon, *starts.shape))
    with np.errstate(all="ignore"):
        start = dynamics.full_states(dynamics.start_moments[0][:, None])
        states, outputs = (
            part[:, :, 0] for part in replay(dynamics, model.parameters, start, plan)
        )
        paths, draws = replay(dynamics, theta, dynamics.full_states(starts), plan, noise)
        draws += sensor_std * rng.standard_normal(draws.shape)
    return {"outputs": outputs, "band": _band(draws), "states": states, "state_band": _band(paths)}


def _band(draws: Array) -> Array:
    # A draw that has diverged may be anywhere.
    low, high = (np.sort(np.where(np.isnan(draws), end, draws)) for end in (-np.inf, np.inf))
    outside = max(round(0.025 * (draws.shape[-1] + 1)) - 1, 0)
    return np.array([low[..., outside], high[..., -1 - outside]])


def _within_budget(task: Task, inputs: Array) -> Array:
    """So that rounding cannot tip the sum over."""
    low, high, rest = task.limits
    if task.limits.energy(inputs) <= task.budget * (1 - 1e-12):
        return inputs
    is_at_bound = (inputs == low) | (inputs == high)
    return np.where(is_at_bound, inputs, rest + (inputs - rest) * (1 - 1e-9))
