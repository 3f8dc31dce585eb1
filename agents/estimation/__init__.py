"""From runs to a posterior."""

from agents.estimation.adaptive import Adaptive
from agents.estimation.least_squares import LeastSquares
from agents.estimation.maximum_likelihood import MaximumLikelihood
from agents.estimation.posterior import Posterior
from gym_taskexp.checks import unknown
from gym_taskexp.task import Task

__all__ = ["ESTIMATORS", "Posterior", "prior_posterior"]

ESTIMATORS = ("least_squares", "adaptive")


def prior_posterior(task: Task, estimator: str = "least_squares") -> Posterior:
    """What is known before the first experiment.

    "least_squares" is of the one-step errors or, if the model needs the filter, of its innovations.
    "adaptive" shrinks that estimate by as much as the data call for.
    """
    if not isinstance(estimator, str) or estimator not in ESTIMATORS:
        raise unknown("estimator", estimator, ESTIMATORS)
    kind = MaximumLikelihood if not task.dynamics.is_regression else LeastSquares
    plain = kind.from_prior(task)
    return Adaptive(plain) if estimator == "adaptive" else plain
