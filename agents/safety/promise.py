"""Whether enough is known to promise a task's `risk`, and how to begin while it is not."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from agents.estimation import Posterior
from gym_taskexp.checks import listed
from gym_taskexp.task import Model, Task
from gym_taskexp.trajectory import Trajectory
from gym_taskexp.trajopt.feasible_set import FeasibleSet

# Without a prior, the first run has this share of the inputs' range, and each may grow so much.
_FIRST_SHARE = 0.1
_GROWTH = 2.0
_LIMIT_ARGUMENTS = ("state_bounds", "output_bounds", "constraints")


def has_prior(task: Task) -> bool:
    """Whether every unknown has a `std`. A guess without one is no prior."""
    return bool((task.belief.precision > 0)[task.belief.free].all())


def has_model(posterior: Posterior) -> bool:
    """Whether the estimate is anything to plan on. A `std` with no guess is one about zero."""
    task = posterior.task
    return bool(posterior.count or task.dynamics.has_guess or (task.is_guarded and has_prior(task)))


def is_noise_known(posterior: Posterior) -> bool:
    dynamics = posterior.task.dynamics
    is_given = dynamics.known_noise is not None and dynamics.known_sensor_noise is not None
    return is_given or bool(posterior.count)


def has_blind_directions(posterior: Posterior) -> bool:
    """Whether there are changes of θ that no experiment could see."""
    blind = posterior.uncertainty.blind
    return blind is not None and bool(blind.size)


def has_open_parameters(posterior: Posterior) -> bool:
    """Whether more data could settle something that these leave wholly open."""
    uncertainty = replace(posterior.uncertainty, blind=None)
    return bool(np.isinf(uncertainty.errors(posterior.covariates)).any())


def are_limits_measured(task: Task) -> bool:
    """Whether a sensor reads all that is limited. `constraints` may depend on anything."""
    bounded = {task.state_names[i] for i in task.state_limits.bounded}
    has_no_hidden_bound = task.dynamics.reads_state or bounded <= set(task.output_names)
    return has_no_hidden_bound and task.constraints is None


def is_promised(posterior: Posterior) -> bool:
    """Whether the data and the prior determine all that the limits may depend on."""
    task = posterior.task
    if has_prior(task):
        return is_noise_known(posterior)
    if not posterior.count:
        return False
    can_estimate_noise = task.known_noise is not None or posterior.count > task.shape[-1] + 2
    if not can_estimate_noise or has_open_parameters(posterior):
        return False
    return are_limits_measured(task) or not has_blind_directions(posterior)


def no_promise(posterior: Posterior) -> str:
    """The warning for a posterior that promises nothing, with what would mend that."""
    task = posterior.task
    limits = [name for name in _LIMIT_ARGUMENTS if getattr(task, name) is not None]
    missing = []
    if not has_prior(task):
        missing.append("a std for each parameter")
    if not posterior.count and task.dynamics.known_noise is None:
        missing.append("noise_var")
    if not posterior.count and task.dynamics.known_sensor_noise is None:
        missing.append("sensor_var")
    return (
        f"nothing is promised about {listed(limits, 'or')} until the data determine the model, so "
        "inputs start small and grow run by run: "
        f"give {' and '.join(missing)} for a promise at once"
    )


def a_limit(task: Task) -> str:
    """What messages call any one of the task's limits."""
    return "a state bound" if task.output_bounds is None and task.constraints is None else "a limit"


def model_to_simulate(posterior: Posterior) -> Model:
    """The estimate, with no process noise where that is neither given nor measured yet."""
    if posterior.count or posterior.task.known_noise is not None:
        return posterior.model
    return posterior.model._replace(noise_var=np.zeros(posterior.task.state_dim))


def start_small(
    feasible_set: FeasibleSet, posterior: Posterior, runs: Sequence[Trajectory]
) -> None:
    """Without a prior, hold inputs to twice what has been tried, or what the guess needs."""
    task = posterior.task
    if not task.has_constraints or (has_prior(task) and is_noise_known(posterior)):
        return
    low, high, rest = task.limits
    affordable_size = math.sqrt((task.power or math.inf) / task.input_dim)
    input_range = np.minimum(np.maximum(high - rest, rest - low), 3 * affordable_size)
    tried = [rest, *(run.inputs for run in (*task.prior.data, *runs))]
    if has_model(posterior) and not posterior.count:
        at_rest = feasible_set.at_rest(task.horizon)
        tried.append(feasible_set.project(at_rest.inputs, task.budget, at_rest).trajectory.inputs)
    largest_tried = np.abs(np.vstack(tried) - rest).max(axis=0)
    feasible_set.restrict_inputs(np.maximum(_FIRST_SHARE * input_range, _GROWTH * largest_tried))
