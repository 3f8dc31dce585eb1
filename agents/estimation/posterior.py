"""The interface of estimators."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag

from agents.estimation.normal_mixture import NormalMixture
from gym_taskexp.checks import Array, InputError, real_number
from gym_taskexp.information import uncertainty_at
from gym_taskexp.models.base import Model
from gym_taskexp.task import Task
from gym_taskexp.trajectory import Trajectory
from gym_taskexp.uncertainty import SMALL_RIDGE, Uncertainty


class Prediction(NamedTuple):
    """What a model makes of one run, row by row. NaN marks what it cannot say.

    Attributes:
        one_step: Each output, predicted from the readings before it.
        errors: Each reading's innovation, which a right model leaves white.
        error_std: The standard deviation that the model expects of each innovation.
        free_run: Each output from the inputs alone, once the first readings have placed the model.
        states: The filtered states.
        free_states: The states of the free run.
    """

    one_step: Array
    errors: Array
    error_std: Array
    free_run: Array
    states: Array
    free_states: Array


class Effort(Enum):
    """How far `Posterior.updated_near` goes. The first two are only good for comparing fits."""

    AT_KNOWN_NOISE = auto()  # a rough descent from the known estimate, in the parameters alone
    TRIAL = auto()  # the same, with the noise levels too
    FULL = auto()  # from the guesses, until a start does as well as the known estimate


class Posterior(ABC):
    """What the data and the prior say about the parameters θ. It never changes.

    Attributes:
        task: The task whose model is estimated.
        count: The number of transitions in the data.
        shrinks: Whether it learns a prior from the data. The certified information limit binds
            only the estimators that do not.
        has_gaussian_likelihood: Whether the likelihood is exactly Gaussian in θ, rather than only
            near its peak.
        estimates_matrix: Whether θ is the matrix `A` of some features, rather than the parameters
            of physical equations.
        is_trial: Whether it is only good enough to compare fits by: see `updated_near`.
    """

    task: Task
    count: int
    shrinks = False
    has_gaussian_likelihood = False
    estimates_matrix = False
    is_trial = False

    @abstractmethod
    def updated(self, *runs: Trajectory) -> Self:
        """The posterior once more data have been seen.

        Args:
            *runs: The new trajectories.
        """

    def updated_near(
        self, known: Posterior, runs: Sequence[Trajectory], effort: Effort = Effort.TRIAL
    ) -> Self:
        """As `updated`, but sooner, for `runs` that are an edit or a part of those of `known`."""
        return self.updated(*runs)

    def for_free_runs(self) -> Self:
        """This posterior or, if the model does not hold, one whose estimate runs free better."""
        return self

    @property
    @abstractmethod
    def model(self) -> Model:
        """The estimate. Where the data say nothing, it stays at the prior's guess."""

    @property
    @abstractmethod
    def covariates(self) -> Array:
        """The information in the data: Σ φ φᵀ for a regression, and else the Fisher information."""

    @abstractmethod
    def sample(self, rng: np.random.Generator) -> Array:
        """A draw of θ.

        Args:
            rng: The source of the draw.
        """

    @abstractmethod
    def predictions(self, runs: Sequence[Trajectory], held_out: bool) -> list[Prediction]:
        """The estimate's predictions of `runs`, which are those fitted unless `held_out`."""

    @abstractmethod
    def arrays(self) -> dict[str, Array]:
        """What must be saved beside the runs."""

    @abstractmethod
    def restored(self, arrays: Mapping[str, Array], runs: Sequence[Trajectory], count: int) -> Self:
        """This prior, as it was when `runs` had updated it and it gave `arrays`."""

    @property
    def mean(self) -> Array:
        """The estimate of θ."""
        return self.model.parameters

    @property
    def noise_var(self) -> Array:
        """The variance of each state's process noise, as given or as estimated."""
        return self.model.noise_var

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """How these covariates, and any further ones, turn into the estimate's covariance."""
        return uncertainty_at(self.task, self.model, self.covariates)

    @property
    def errors(self) -> Array:
        """Standard errors: 0 for what is known, and inf for what the data do not determine."""
        return self.uncertainty.errors(self.covariates).reshape(self.task.shape)

    def covariance(self) -> Array:
        """The flat estimate's covariance, with inf on the diagonal for what is not determined."""
        rows = self.uncertainty.covariance(self.covariates, SMALL_RIDGE)
        covariance: Array = block_diag(*rows)
        np.fill_diagonal(covariance, self.errors.ravel() ** 2)
        return covariance

    def marginals(self) -> NormalMixture:
        """The distribution of each entry of θ on its own."""
        return NormalMixture(self.mean[None], self.errors[None])

    def intervals(self, level: float = 0.95) -> tuple[Array, Array]:
        """Each entry's central interval, which is unbounded where the data do not determine it.

        Args:
            level: The chance that an interval holds the truth.
        """
        if not real_number("level", level) < 1:
            raise InputError(f"level is {level}: give a share between 0 and 1, such as 0.95")
        is_undetermined = np.isinf(self.errors)
        means, deviations = self.marginals()
        finite = NormalMixture(means, np.where(is_undetermined, 0.0, deviations))
        tail = (1 - level) / 2
        low = -finite.negated().upper_quantile(tail)
        high = finite.upper_quantile(tail)
        return np.where(is_undetermined, -np.inf, low), np.where(is_undetermined, np.inf, high)

    @property
    def support(self) -> Array:
        """For each entry, the chance that it is not zero and has its likelier sign."""
        marginals = self.marginals()
        return np.maximum(marginals.chance_above(0.0), marginals.negated().chance_above(0.0))

    def moved_to(self, parameters: Array) -> Self:
        """A copy with another estimate of θ, to predict with."""
        moved = copy.copy(self)
        # An estimator caches these two, so the copy's cache is overwritten.
        vars(moved).update(mean=parameters, model=self.model._replace(parameters=parameters))
        return moved

    def pruned(self) -> Array:
        """The θ at which a design takes its Hessian. It is never reported as the estimate."""
        return self.mean

    @property
    def rough(self) -> Posterior:
        """A posterior to plan the next episode with, which may lag a little to spare a fit."""
        return self

    @property
    def per_run(self) -> dict[str, tuple[Array, Array]]:
        """For each parameter that has a value in each run, those values and their errors."""
        return {}

    @property
    def remarks(self) -> list[str]:
        """One line for each choice that the fit made, and that is no cause for concern."""
        return []

    @property
    def fit_warnings(self) -> list[str]:
        """One line for each way in which the fit itself may have gone wrong."""
        return []
