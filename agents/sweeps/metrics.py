"""Scores an agent against the true system at one checkpoint."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from agents.base import Agent
from gym_taskexp.checks import Array
from gym_taskexp.control.base import Controller
from gym_taskexp.information import covariates_of
from gym_taskexp.scoring import Scorer

_OWN_POLICY_ROLLOUTS = 2048


class Checkpoint(NamedTuple):
    """What an agent had after some episodes. `metrics` is its row of metrics.csv."""

    estimate: Array
    controller: Controller
    covariates: Array
    metrics: dict[str, float]


def score_checkpoint(
    agent: Agent, scorer: Scorer, estimate: Array, controller: Controller, energy: float
) -> Checkpoint:
    covariates, least_information = _true_information(agent, scorer)
    score = scorer.score(controller)
    metrics = {
        "episode": agent.episodes,
        "excess_cost": score.excess,
        "excess_cost_se": score.standard_error,
        "predicted_excess": _predicted_excess(agent, scorer, covariates),
        "estimation_error": float(np.linalg.norm(estimate - scorer.model.matrix, ord=2)),
        "lambda_min": least_information,
        "energy_used": energy,
    }
    if agent.task.has_constraints:
        metrics["controller_broken_share"] = score.broken_share
    if hasattr(agent, "own_controller"):
        own_score = scorer.score(agent.own_controller(), _OWN_POLICY_ROLLOUTS)
        metrics["own_policy_excess"] = own_score.excess
    return Checkpoint(estimate, controller, covariates, metrics)


def _true_information(agent: Agent, scorer: Scorer) -> tuple[Array, float]:
    """The covariates of the agent's data under the true model, and their smallest eigenvalue."""
    task = agent.task
    if task.dynamics.is_regression:
        covariates = agent.posterior.covariates
        return covariates, _smallest_eigenvalue(covariates)
    # The Fisher information depends on the model, and a poor estimate can flatter it.
    covariates = covariates_of(task, scorer.model, [*task.prior.data, *agent.runs])
    # It is zero for parameters that are known, or that each run has anew.
    is_shared = scorer.task.belief.free.ravel() & ~scorer.task.dynamics.per_run
    return covariates, _smallest_eigenvalue(covariates[np.ix_(is_shared, is_shared)])


def _smallest_eigenvalue(matrix: Array) -> float:
    smallest = min(np.linalg.eigvalsh(matrix), default=0.0)
    return max(float(smallest), 0.0)


def _predicted_excess(agent: Agent, scorer: Scorer, covariates: Array) -> float:
    posterior = agent.posterior
    if posterior.shrinks:  # then its covariance does not follow from the covariates alone
        return posterior.uncertainty.predicted_excess(scorer.hessian, posterior.covariates)
    return scorer.predicted_excess(covariates)
