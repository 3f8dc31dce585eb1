"""From runs to a posterior."""

from agents.estimation.least_squares import LeastSquares
from agents.estimation.posterior import Posterior
from agents.estimation.prediction_error.maximum_likelihood import MaximumLikelihood, NoisyRegression
from agents.estimation.shrinkage.adaptive import Adaptive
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
    plain: Posterior
    if task.dynamics.is_regression:
        plain = LeastSquares.from_prior(task)
    elif task.features is not None:
        plain = NoisyRegression.from_prior(task)
    else:
        plain = MaximumLikelihood.from_prior(task)
    return Adaptive(plain) if estimator == "adaptive" else plain
