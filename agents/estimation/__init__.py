"""From runs to a posterior."""

from agents.estimation.least_squares import LeastSquares
from agents.estimation.maximum_likelihood import MaximumLikelihood
from agents.estimation.posterior import Posterior
from gym_taskexp.task import Task

__all__ = ["Posterior", "prior_posterior"]


def prior_posterior(task: Task) -> Posterior:
    """What is known before the first experiment, held by the estimator that suits the model."""
    return (MaximumLikelihood if task.dynamics.regressors is None else LeastSquares).from_prior(
        task
    )
