"""The excess cost's mean and quantile: to second order, and tested on draws of the posterior."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import brentq
from scipy.special import ndtri

from agents.estimation import Posterior
from agents.safety.draws import parameter_draws
from gym_taskexp.checks import Array
from gym_taskexp.control.base import Controller
from gym_taskexp.control.blocks import checked_blocks
from gym_taskexp.control.evaluation.robustness import robustness
from gym_taskexp.models.base import Model
from gym_taskexp.numerics.linalg import covariance_root, transposed
from gym_taskexp.sizes import affordable
from gym_taskexp.uncertainty import SMALL_RIDGE, row_blocks

LEVEL = 0.95
# Draws whose own best controllers are found: to test the quadratic, and to stand in for it.
_TEST_DRAWS = 32
_ALL_DRAWS = 79
_FEWEST_DRAWS = 19  # the worst of which is the quantile, for a controller that is slow to simulate
_CHEAP_DRAWS = 2000
_ROLLOUTS = 4
_EFFORT = 0.25
# The quadratic is too hopeful if the draws cost this many times as much in all, or one by itself.
_FACTOR_IN_ALL = 1.3
_FACTOR_ALONE = 2.0
_MOST_PARAMETERS = 1500  # beyond which the Hessian is taken row by row


class ExcessOnDraws(NamedTuple):
    """What draws of the posterior showed. `Assessment` describes the first four.

    mean: that of the draws' excess if the quadratic proved too hopeful, and else the quadratic's.
    theta: flat draws, one a column, of which the first `draws` were tried.
    """

    quantile: float
    method: str
    unstable: float
    draws: int
    mean: float
    theta: Array


class QuadraticExcess:
    """The excess cost as ½ δᵀ 𝓗 δ in the estimate's error δ, where `best` is its optimum.

    `blocks` are the Hessian's, one for each row of `Dynamics.blocks`.
    """

    def __init__(self, posterior: Posterior, best: Controller, rng: np.random.Generator) -> None:
        task = posterior.task
        self.posterior = posterior
        self.best = best
        rows = task.dynamics.blocks[0] if task.dynamics.size <= _MOST_PARAMETERS else 1
        self._joins_rows = rows > 1
        blocks = task.controller.hessian_blocks(best, posterior.model, rng, 1.0, rows)
        self._hessian = checked_blocks(task, rows, blocks)
        self.blocks = row_blocks(self._hessian[0], rows) if self._joins_rows else self._hessian

    def mean(self, added: Array | float = 0.0) -> float:
        """½ tr(𝓗 C), once the covariates have grown by `added`."""
        if not np.isfinite(self.blocks).all():
            return math.inf
        covariates = self.posterior.covariates + added
        return self.posterior.uncertainty.predicted_excess(self.blocks, covariates)

    def quantile(self, added: Array | float = 0.0) -> float:
        """With C = L Lᵀ, the excess is Σ λᵢ χ²₁, where λ are the eigenvalues of ½ Lᵀ 𝓗 L."""
        if self.mean(added) == math.inf:
            return math.inf
        covariates = self.posterior.covariates + added
        roots = covariance_root(self.posterior.uncertainty.covariance(covariates, SMALL_RIDGE))
        if self._joins_rows:
            roots = block_diag(*roots)[None]
        weights = np.linalg.eigvalsh(transposed(roots) @ self._hessian @ roots) / 2
        return chi_squared_quantile(weights.ravel(), LEVEL)

    def at(self, draws: Array) -> Array:
        """The excess if each column of θ is the truth."""
        errors = (draws - self.posterior.mean.reshape(-1, 1)).reshape(*self._hessian.shape[:2], -1)
        return np.asarray(np.sum(errors * (self._hessian @ errors), axis=(0, 1)) / 2)

    def on_draws(self, controller: Controller, rng: np.random.Generator) -> ExcessOnDraws:
        """Test the quadratic on draws of the posterior, and let them stand in if it fails."""
        posterior = self.posterior
        task = posterior.task
        count = _ALL_DRAWS
        if posterior.shrinks or task.has_constraints:
            count = affordable(_CHEAP_DRAWS, 20 * task.dynamics.size, least=_ALL_DRAWS)
        draws = parameter_draws(posterior, rng, count)
        is_slow = controller.affordable_rollouts < Controller.affordable_rollouts
        tested = _FEWEST_DRAWS if is_slow else _TEST_DRAWS
        excess, is_unstable = _tried_on(draws[:, :tested], posterior, controller, rng)

        mean = self.mean()
        quantile = self.quantile()
        method = "quadratic"
        if quantile < math.inf:
            expected = self.at(draws)
            if posterior.shrinks:  # its errors are not Gaussian
                quantile = float(np.quantile(expected, LEVEL))
            if _is_too_hopeful(expected[:tested], excess, quantile):
                if not is_slow:
                    more_draws = draws[:, tested:_ALL_DRAWS]
                    more_excess, more_unstable = _tried_on(more_draws, posterior, controller, rng)
                    excess = np.append(excess, more_excess)
                    is_unstable = np.append(is_unstable, more_unstable)
                mean = max(mean, float(excess.mean()))
                # One more draw, the truth, is under this one of them with just that chance.
                by_draws = float(np.sort(excess)[math.ceil(LEVEL * (len(excess) + 1)) - 1])
                if by_draws > quantile:
                    quantile = by_draws
                    method = "draws"

        return ExcessOnDraws(quantile, method, float(is_unstable.mean()), len(excess), mean, draws)


def chi_squared_quantile(weights: Array, level: float) -> float:
    """Of Σ weights · χ²₁, by the saddlepoint approximation, for a `level` of 0.8 or more.

    With K the cumulant generating function, the sum is below K'(t) with a chance of about
    Φ(w + log(v / w) / w), where w² = 2 (t K' − K) and v = t √K''.
    """
    largest = weights.max(initial=0.0)
    if not largest > 0:
        return 0.0
    shares = weights[weights > 0] / largest

    def value_at(t: float) -> float:
        return float(np.sum(shares / (1 - 2 * t * shares)))

    def surplus(t: float) -> float:
        w = math.sqrt(2 * t * value_at(t) + np.sum(np.log1p(-2 * t * shares)))
        v = t * math.sqrt(2 * np.sum((shares / (1 - 2 * t * shares)) ** 2))
        return float(w + math.log(v / w) / w - ndtri(level))

    return float(largest * value_at(brentq(surplus, 1e-4, 0.5 - 1e-9)))


def _is_too_hopeful(expected: Array, actual: Array, quantile: float) -> bool:
    is_stray = (actual > quantile) & (actual > _FACTOR_ALONE * expected)
    return bool(is_stray.any() or actual.sum() > _FACTOR_IN_ALL * expected.sum())


def models_at(draws: Array, posterior: Posterior) -> list[Model]:
    shape = posterior.task.shape
    return [posterior.model._replace(parameters=theta.reshape(shape).copy()) for theta in draws.T]


def _tried_on(
    draws: Array, posterior: Posterior, controller: Controller, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The controller's excess on each draw, and whether it is unstable there."""
    models = models_at(draws, posterior)
    result = robustness(posterior.task.controller, controller, models, rng, _ROLLOUTS, _EFFORT)
    return result.excess, result.is_unstable
