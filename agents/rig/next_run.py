"""`design_experiment`: the next run's inputs, and what they should show and buy."""

from __future__ import annotations

import bisect
from typing import Any

import numpy as np

from agents.design.objectives import LogDeterminant, Objective, WeightedTrace
from agents.diagnostics import diagnose
from agents.estimation import Posterior, prior_posterior
from agents.estimation.synthesis import check_synthesis
from agents.planning.base import Goal
from agents.planning.open_loop import best_experiment, expected_covariates, first_experiment
from agents.rig.experiment import MOST_RUNS, Experiment
from agents.rig.inputs import paths_in, read_for
from agents.running.progress import counted
from agents.running.seeding import Stream, generator, resolve_seed
from gym_taskexp.checks import Array, InputError, brief, real_number
from gym_taskexp.models.simulation import replay
from gym_taskexp.sizes import affordable
from gym_taskexp.task import Task

_FORECAST_RUNS = 4
_BAND_DRAWS = 200


def design_experiment(
    task: Task,
    logs: Any = (),
    *,
    target: float | None = None,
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
        target: An excess cost, to learn how many more runs it needs.
        robust: Leave out outliers, and stuck or clipped readings.
        estimator, synthesis: As for an agent. The design does not depend on `synthesis`.
        seed: For the search, and for controller classes that sample.
        **options: Those of `read_logs`.
    """
    seed, (runs, warnings) = resolve_seed(seed), read_for(task, logs, **options)
    _check(task, target, robust)
    check_synthesis(task, synthesis)
    posterior = prior_posterior(task, estimator)
    if runs:
        posterior, runs, found, repairs = diagnose(posterior, runs, robust)
        warnings = [*warnings, *repairs, *found]
    rng, record = generator(seed, Stream.POLICY, posterior.count), (runs, paths_in(logs), warnings)
    if not (posterior.count or task.dynamics.has_guess):
        return Experiment(task, _within_budget(task, first_experiment(task, rng)), *record)
    designer = _Designer(posterior, rng)
    inputs, gain = designer.next_run(0.0)
    inputs, is_task_driven = _within_budget(task, inputs), designer.blocks is not None
    now = after = needed = None
    if not np.isfinite(gain).all():
        warnings.append("on the estimate this run may diverge: shorten the horizon, or lower power")
    elif is_task_driven and _is_noise_known(posterior):
        now, after = designer.excess(0.0), designer.excess(gain)
        needed = None if target is None else designer.runs_needed(gain, target)
    outputs, band = _expected_outputs(posterior, inputs, rng)
    return Experiment(
        task, inputs, *record, outputs, band, is_task_driven, now, after, target, needed
    )


def _check(task: Task, target: float | None, robust: bool) -> None:
    if task.power is None and task.limits.peak_power == np.inf:
        raise InputError("the task's power is None: exploring needs a budget, or input bounds")
    if target is not None:
        real_number("target", target)
    if robust not in (True, False):
        raise InputError(f"robust is {brief(robust)}: give True or False")


class _Designer:
    """`blocks` are the Hessian's, or None if the estimate has no working controller."""

    def __init__(self, posterior: Posterior, rng: np.random.Generator) -> None:
        self.posterior, self.task, self.rng = posterior, posterior.task, rng
        for family in counted([self.task.controller], "making the controller"):
            blocks = family.design_blocks(self.task, posterior.model, rng)
        self.blocks = blocks if np.isfinite(blocks).all() and blocks.any() else None
        # For designs, shrinkage keeps some doubt about the entries that it has settled.
        uncertainty = (posterior.rough if posterior.shrinks else posterior).uncertainty
        self.objective: Objective = LogDeterminant(uncertainty)
        if self.blocks is not None:
            self.objective = WeightedTrace(blocks, uncertainty)

    def next_run(self, extra: Array | float) -> tuple[Array, Array]:
        """The best inputs once the covariates have grown by `extra`, and their own covariates."""
        posterior, model = self.posterior, self.posterior.model
        draw = None if posterior.count else posterior.sample
        for goal in counted(
            [Goal(self.objective, posterior.covariates + extra, draw)], "designing"
        ):
            inputs = best_experiment(self.task, model, goal, self.rng)
        return inputs, expected_covariates(self.task, model, inputs, self.rng)

    def excess(self, extra: Array | float) -> float:
        if self.blocks is None:
            return np.inf
        covariates = self.posterior.covariates + extra
        return self.posterior.uncertainty.predicted_excess(self.blocks, covariates)

    def runs_needed(self, first: Array, target: float) -> int:
        """Designs a few runs after the first, and supposes that they are repeated in turn."""
        gains = [first]
        while len(gains) < _FORECAST_RUNS and self.excess(sum(gains)) > target:
            gain = self.next_run(sum(gains))[1]
            gains.append(gain if np.isfinite(gain).all() else first)

        def suffices(count: int) -> bool:
            rounds, rest = divmod(count, len(gains))
            return self.excess(rounds * sum(gains) + sum(gains[:rest])) <= target

        return bisect.bisect_left(range(MOST_RUNS), True, key=suffices)


def _is_noise_known(posterior: Posterior) -> bool:
    dynamics = posterior.task.dynamics
    is_given = dynamics.known_noise is not None and dynamics.known_sensor_noise is not None
    return is_given or bool(posterior.count)


def _expected_outputs(
    posterior: Posterior, inputs: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The estimate's outputs, and the band that holds 95% of readings under the posterior."""
    task, dynamics, model = posterior.task, posterior.task.dynamics, posterior.model
    count = affordable(_BAND_DRAWS, 4 * task.horizon * max(task.state_dim, task.output_dim))
    count = affordable(count, 10 * dynamics.size * dynamics.blocks[1], least=min(count, 20))
    theta = np.column_stack([posterior.sample(rng).ravel() for _ in range(count)])
    starts, plan = task.draw_starts(rng, count), inputs[:, :, None]
    if dynamics.start_std is not None:
        starts = rng.normal(starts, dynamics.start_std[:, None])
    noise_std, sensor_std = (
        _is_noise_known(posterior) * np.sqrt(np.atleast_1d(level))[:, None] for level in model[1:]
    )
    noise = noise_std * rng.standard_normal((task.horizon, *starts.shape))
    with np.errstate(all="ignore"):
        start = dynamics.full_states(dynamics.start_moments[0][:, None])
        outputs = replay(dynamics, model.parameters, start, plan)[1][:, :, 0]
        draws = replay(dynamics, theta, dynamics.full_states(starts), plan, noise)[1]
        draws += sensor_std * rng.standard_normal(draws.shape)
    # A draw that has diverged may be anywhere.
    low, high = (np.sort(np.where(np.isnan(draws), end, draws)) for end in (-np.inf, np.inf))
    outside = max(round(0.025 * (count + 1)) - 1, 0)
    return outputs, np.array([low[..., outside], high[..., -1 - outside]])


def _within_budget(task: Task, inputs: Array) -> Array:
    """So that rounding cannot tip the sum over."""
    low, high, rest = task.limits
    if task.limits.energy(inputs) <= task.budget * (1 - 1e-12):
        return inputs
    is_at_bound = (inputs == low) | (inputs == high)
    return np.where(is_at_bound, inputs, rest + (inputs - rest) * (1 - 1e-9))
