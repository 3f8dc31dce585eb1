"""What a fit minimises: the negative log-posterior, in nats.

    cost = ½ Σₜ (eₜᵀ Σₜ⁻¹ eₜ + log det Σₜ)  +  ½ Σᵢ (θᵢ − guessᵢ)² / stdᵢ²

The filter gives the innovations e and their covariances Σ.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.filtering.fisher_information import BlockInformation
from gym_taskexp.filtering.forward_pass import LikelihoodTerms
from gym_taskexp.filtering.likelihood import Likelihood
from gym_taskexp.filtering.value_layout import Unknowns
from gym_taskexp.numerics.linalg import diagonal

# Where the model has no value the filter holds the state, which must not make a fit look better.
_UNDEFINED_STEP_COST = 5.0


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The cost at some values, with derivatives in the units of `Likelihood.units`.

    Attributes:
        values: A row for each run.
        cost: It is inf where the filter or the derivatives fail.
        gradient: In the shared unknowns.
        nuisance_gradient: In each run's nuisance parameters (runs × m).
        information: The Fisher information plus the prior's, which stands in for the Hessian.
        undefined_steps: For each run, the steps at which the model gave NaN or inf.
        is_converged: Whether an optimiser ended here because no step was worth taking.
    """

    values: Array
    cost: float
    gradient: Array
    nuisance_gradient: Array
    information: BlockInformation
    undefined_steps: Array
    is_converged: bool = False


class NegativeLogPosterior:
    """The cost as a function of `unknowns`, which by default are all that the data can measure."""

    def __init__(self, likelihood: Likelihood, unknowns: Unknowns | None = None) -> None:
        self.likelihood = likelihood
        if unknowns is None:
            unknowns = likelihood.unknowns(with_noise=can_measure_noise(likelihood))
        self.shared, self.nuisance = unknowns
        layout = likelihood.layout
        prior = likelihood.dynamics.belief
        self._guess = np.zeros(layout.width)
        self._guess[layout.theta] = prior.mean.ravel()
        self._precision = np.zeros(layout.width)
        self._precision[layout.theta] = prior.precision.ravel()

    @property
    def parameters(self) -> Array:
        """The indices of the shared unknowns that are entries of θ."""
        return self.shared[self.likelihood.layout.is_parameter(self.shared)]

    def cost(self, values: Array) -> float:
        """The cost alone, which is much quicker than `evaluate`."""
        cost = self._total_cost(values, self.likelihood.terms(values))
        return cost if np.isfinite(cost) else np.inf

    def evaluate(self, values: Array) -> Evaluation:
        terms = self.likelihood.terms(values, self.shared, self.nuisance)
        cost = self._total_cost(values, terms)
        count = len(self.shared)
        information = BlockInformation.of(terms)
        nuisance_gradient = terms.gradient[:, count:]
        with np.errstate(all="ignore"):
            gradient = terms.gradient[:, :count].sum(axis=0)
            if self._precision.any():
                units = self.likelihood.units(values)
                prior_gradient = self._precision * (values - self._guess) * units
                prior_information = self._precision * units**2
                gradient += prior_gradient[0, self.shared]
                nuisance_gradient += prior_gradient[:, self.nuisance]
                diagonal(information.shared)[...] += prior_information[0, self.shared]
                diagonal(information.nuisance)[...] += prior_information[:, self.nuisance]
            derivatives = (gradient, nuisance_gradient, *information)
            if not np.isfinite(cost + sum(array.sum() for array in derivatives)):
                cost = np.inf
        return Evaluation(
            values, cost, gradient, nuisance_gradient, information, terms.undefined_steps
        )

    def _total_cost(self, values: Array, terms: LikelihoodTerms) -> float:
        undefined_steps = terms.undefined_steps.sum()
        if 2 * undefined_steps > len(self.likelihood.stacked.outputs):
            return np.inf
        cost = terms.cost.sum() + _UNDEFINED_STEP_COST * undefined_steps
        if self._precision.any():
            penalties = self._precision * (values - self._guess) ** 2 / 2
            cost += penalties[0, self.shared].sum() + penalties[:, self.nuisance].sum()
        return float(cost)


def at_known_noise(likelihood: Likelihood) -> NegativeLogPosterior:
    """The cost with the noise levels held, whose derivatives take a fraction of the filters.

    The first states are held too, if they are read and process noise soon makes up for them.
    """
    dynamics = likelihood.dynamics
    shared, nuisance = likelihood.unknowns(with_noise=False)
    if dynamics.reads_state and dynamics.known_noise is None:
        nuisance = nuisance[likelihood.layout.is_parameter(nuisance)]
    return NegativeLogPosterior(likelihood, Unknowns(shared, nuisance))


def count_unknowns(likelihood: Likelihood) -> int:
    """The unknowns of the model and of all the runs, without the noise levels."""
    shared, nuisance = likelihood.unknowns(with_noise=False)
    is_initial = likelihood.layout.is_initial_condition(nuisance)
    per_run = np.sum(~is_initial) * len(likelihood.runs)
    initial = np.sum(is_initial) * np.sum(~likelihood.is_anchored)
    return int(len(shared) + per_run + initial)


def can_measure_noise(likelihood: Likelihood) -> bool:
    """Whether there are readings to spare. If not, the noise levels stay at their first guess."""
    spare_readings = likelihood.readings - count_unknowns(likelihood)
    return spare_readings > 2 * likelihood.compiled.output_dim
