"""The interface of estimators."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtr

from gym_taskexp.checks import Array, InputError, real_number
from gym_taskexp.information import Uncertainty, uncertainty_at
from gym_taskexp.models.base import Model
from gym_taskexp.task import Task
from gym_taskexp.trajectory import Trajectory


class Prediction(NamedTuple):
    """What a model makes of one run, row by row. NaN marks what it cannot say.

    one_step: each output, from the readings before it.
    errors, error_std: each reading's innovation, which a right model leaves white, and its size.
    free_run: each output from the inputs alone, once the first readings have placed the model.
    states, free_states: the filtered state, and that of the free run.
    """

    one_step: Array
    errors: Array
    error_std: Array
    free_run: Array
    states: Array
    free_states: Array


class Posterior(ABC):
    """What `count` transitions and the prior say about θ. It never changes."""

    task: Task
    count: int
    # Whether it learns a prior from the data. The certified limit binds only those that do not.
    shrinks = False

    @abstractmethod
    def updated(self, *runs: Trajectory) -> Self: ...

    @property
    @abstractmethod
    def model(self) -> Model:
        """The estimate. Where the data say nothing, it stays at the prior's guess."""

    @property
    @abstractmethod
    def covariates(self) -> Array:
        """The information in the data: see `Dynamics.blocks`."""

    @abstractmethod
    def sample(self, rng: np.random.Generator) -> Array:
        """A draw of θ."""

    @abstractmethod
    def predictions(self, runs: Sequence[Trajectory], held_out: bool) -> list[Prediction]:
        """`runs` are those that were fitted, or else `held_out`."""

    @abstractmethod
    def arrays(self) -> dict[str, Array]:
        """What must be saved beside the runs."""

    @abstractmethod
    def restored(self, arrays: Mapping[str, Array], runs: Sequence[Trajectory], count: int) -> Self:
        """This prior, as it was when `runs` had updated it and it gave `arrays`."""

    @property
    def mean(self) -> Array:
        return self.model.parameters

    @property
    def noise_var(self) -> Array:
        return self.model.noise_var

    @cached_property
    def uncertainty(self) -> Uncertainty:
        return uncertainty_at(self.task, self.model, self.covariates)

    @property
    def errors(self) -> Array:
        """Standard errors: 0 for what is known, and inf for what the data do not determine."""
        return self.uncertainty.errors(self.covariates).reshape(self.task.shape)

    def covariance(self) -> Array:
        """Of the flat estimate, with inf on the diagonal for what the data do not determine."""
        whole: Array = block_diag(*self.uncertainty.covariance(self.covariates, 0.01))
        np.fill_diagonal(whole, self.errors.ravel() ** 2)
        return whole

    def marginals(self) -> tuple[Array, Array]:
        """Each entry as an even mixture of normals: their means and deviations, on a first axis."""
        return self.mean[None], self.errors[None]

    def intervals(self, level: float = 0.95) -> tuple[Array, Array]:
        """Each entry's central interval, which is unbounded where the data do not determine it."""
        if not real_number("level", level) < 1:
            raise InputError(f"level is {level}: give a share between 0 and 1, such as 0.95")
        is_open, (means, deviations) = np.isinf(self.errors), self.marginals()
        deviations, share = np.where(is_open, 0.0, deviations), (1 + level) / 2
        low, high = -_quantile(-means, deviations, share), _quantile(means, deviations, share)
        return np.where(is_open, -np.inf, low), np.where(is_open, np.inf, high)

    @property
    def support(self) -> Array:
        """For each entry, the chance that it is not zero and has its likelier sign."""
        means, deviations = self.marginals()
        return np.maximum(*(_above(sign * means, deviations, 0.0) for sign in (1, -1)))

    def moved_to(self, parameters: Array) -> Self:
        """This posterior with another estimate, to predict with."""
        twin = copy.copy(self)
        vars(twin).update(mean=parameters, model=self.model._replace(parameters=parameters))
        return twin

    def pruned(self) -> Array:
        """The estimate at which to take a Hessian."""
        return self.mean

    @property
    def rough(self) -> Posterior:
        """One to plan the next episode with, which may lag a little behind to spare a fit."""
        return self

    @property
    def per_run(self) -> dict[str, tuple[Array, Array]]:
        """For each parameter that has a value in each run, those values and their errors."""
        return {}

    @property
    def remarks(self) -> list[str]:
        """How the estimate was found, where that is worth a line and no cause for doubt."""
        return []

    @property
    def troubles(self) -> list[str]:
        """One line for each way in which the fit itself may have gone wrong."""
        return []


def _above(means: Array, deviations: Array, value: Array | float) -> Array:
    """The share of a mixture that lies above `value`. A deviation of 0 is a point."""
    with np.errstate(all="ignore"):
        shares = np.where(deviations > 0, ndtr((means - value) / deviations), means > value)
    return np.asarray(shares.mean(axis=0))


def _quantile(means: Array, deviations: Array, share: float) -> Array:
    """By bisection from above, so that it never falls short of a point that holds it."""
    low, high = (means - 9 * deviations).min(axis=0), (means + 9 * deviations).max(axis=0)
    for _ in range(40):
        middle = (low + high) / 2
        is_short = _above(means, deviations, middle) > 1 - share
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return np.asarray(high)
