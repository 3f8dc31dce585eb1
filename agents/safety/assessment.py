"""Is the controller good enough? What it will cost, what could be had, and how it may fail."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from agents.estimation import Posterior
from agents.estimation.synthesis import centred
from agents.safety.class_warnings import ClassCheck
from agents.safety.excess import QuadraticExcess, models_at
from gym_taskexp.checks import Array
from gym_taskexp.control.base import Controller
from gym_taskexp.control.evaluation.monte_carlo import rollout_outcomes
from gym_taskexp.control.evaluation.scenarios import Outcomes, draw_mixture

_EPISODES_FOR_COST = 256  # A chance takes more: one for each draw.


@dataclass(frozen=True)
class Assessment:
    """How the proposed controller may do on the rig, by the posterior alone.

    Args:
        mean: The predicted excess cost. It is inf while the data leave open something it needs.
        quantile: The excess cost that it stays under with a chance of 95%.
        method: "quadratic" if that is from the Hessian, or "draws" if that proved too hopeful.
        unstable: The share of `draws` on which it is unstable.
        outside: The chance that an episode under it breaks any limit, or None without any.
        draws: On how many draws from the posterior it was tried.
        cost: Its expected cost, from whole episodes on the full model. It is inf if one diverged.
        cost_error: The standard error of `cost`.
        floor: The least cost of any inputs within the limits, on the estimate, from the mean start
            and without noise. None if none was found.
        removable: How much of `cost` more data can remove, with what any margins cost.
        outside_by_limit: The chance that an episode breaks each limit, by name.
        episodes: How many simulated episodes `cost` and the chances are from.
        warnings: One line for each trouble that more data will not mend, such as a class of
            controllers that does not suit the task.

    Example:
        >>> import gymnasium as gym
        >>> from agents import make_agent
        >>> env = gym.make("gym_taskexp:TaskExp-Drone-v0")
        >>> agent = make_agent("task_driven", env.unwrapped.task, seed=0)
        >>> agent.explore(env, episodes=10)
        >>> assessment = agent.assess()
        >>> assessment.mean < assessment.quantile, assessment.floor < assessment.cost
        (True, True)
    """

    mean: float
    quantile: float
    method: str
    unstable: float
    outside: float | None
    draws: int
    cost: float = math.nan
    cost_error: float = math.nan
    floor: float | None = None
    removable: float = math.nan
    outside_by_limit: dict[str, float] = field(default_factory=dict, hash=False)
    episodes: int = 0
    warnings: tuple[str, ...] = ()


def assess(
    quadratic: QuadraticExcess, controller: Controller, rng: np.random.Generator
) -> Assessment:
    """Of `controller`, which is the quadratic's `best` or another for the same posterior."""
    posterior = quadratic.posterior
    task = posterior.task
    excess = quadratic.on_draws(controller, rng)
    costs, is_broken = _outcomes(posterior, excess.theta, controller, rng)
    outside = float(is_broken.any(axis=0).mean()) if task.has_constraints else None
    check = ClassCheck(task, posterior.model, quadratic.best, rng)
    with np.errstate(all="ignore"):
        cost = float(costs.mean())
        cost_error = float(costs.std(ddof=1) / math.sqrt(len(costs)))
    return Assessment(
        mean=quadratic.mean(),
        quantile=excess.quantile,
        method=excess.method,
        unstable=excess.unstable,
        outside=outside,
        draws=excess.draws,
        cost=cost,
        cost_error=cost_error if cost_error < math.inf else math.inf,
        floor=check.floor.cost,
        removable=excess.mean,
        outside_by_limit=task.constraint_rows.shares_by_name(is_broken),
        episodes=len(costs),
        warnings=check.warnings(outside),
    )


def _outcomes(
    posterior: Posterior, draws: Array, controller: Controller, rng: np.random.Generator
) -> Outcomes:
    """Episodes with noise, on each of the `draws` in turn."""
    task = posterior.task
    count = max(draws.shape[1] * task.has_constraints, _EPISODES_FOR_COST)
    count = min(count, controller.affordable_rollouts)
    models = models_at(centred(draws[:, :count], posterior), posterior)
    theta, scenarios = draw_mixture(task, models, rng, count // len(models) * len(models))
    return rollout_outcomes(task, theta, controller, scenarios)
