"""Is the controller good enough? Its excess cost's mean and quantile, and how it may fail."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import brentq
from scipy.special import ndtri

from agents.estimation import Posterior
from agents.safety.draws import parameter_draws
from gym_taskexp.checks import Array
from gym_taskexp.control.base import Controller
from gym_taskexp.control.evaluation.monte_carlo import draw_mixture, simulate
from gym_taskexp.control.evaluation.robustness import outlook
from gym_taskexp.information import row_blocks
from gym_taskexp.sizes import affordable

LEVEL = 0.95
# Draws whose own best controllers are found: to test the quadratic, and to stand in for it.
_TESTED, _IN_ALL = 32, 79
_CHEAP_DRAWS = 2000
_EFFORT = 0.25
# The quadratic is too hopeful if the draws cost this much more in all, or one does by itself.
_IN_SUM, _ALONE = 1.3, 2.0
_MOST_PARAMETERS = 1500  # beyond which the Hessian is taken row by row


@dataclass(frozen=True)
class Assessment:
    """How the proposed controller may do on the rig, by the posterior alone.

    mean: the predicted excess cost. It is inf while the data leave open something that it needs.
    quantile: the excess cost that it stays under with a chance of 95%.
    method: "quadratic" if that is the Hessian's weighted χ², or "draws" if that proved too hopeful.
    unstable: the share of `draws` from the posterior on which it is unstable.
    outside: the chance that an episode under it breaks a state bound; None if there is none.
    """

    mean: float
    quantile: float
    method: str
    unstable: float
    outside: float | None
    draws: int


class Quadratic:
    """The excess cost as ½ δᵀ 𝓗 δ in the estimate's error δ, where `best` is its optimum."""

    def __init__(self, posterior: Posterior, best: Controller, rng: np.random.Generator) -> None:
        self.posterior, self.best, dynamics = posterior, best, posterior.task.dynamics
        self._rows = dynamics.blocks[0] if dynamics.size <= _MOST_PARAMETERS else 1
        family, model = posterior.task.controller, posterior.model
        self._hessian = family.hessian_blocks(best, model, rng, 1.0, self._rows)
        self._blocks = self._hessian
        if self._rows > 1:
            self._blocks = row_blocks(self._hessian[0], self._rows)

    def mean(self, extra: Array | float = 0.0) -> float:
        """Once the covariates have grown by `extra`."""
        covariates = self.posterior.covariates + extra
        if not np.isfinite(self._blocks).all():
            return math.inf
        return self.posterior.uncertainty.predicted_excess(self._blocks, covariates)

    def quantile(self, extra: Array | float = 0.0) -> float:
        if self.mean(extra) == math.inf:
            return math.inf
        covariates = self.posterior.covariates + extra
        covariance = self.posterior.uncertainty.covariance(covariates, 0.01)
        if self._rows > 1:
            covariance = block_diag(*covariance)[None]
        scale = np.sqrt(np.einsum("ijj->ij", covariance).clip(0))[:, :, None]
        scale = scale * scale.swapaxes(1, 2)
        values, vectors = np.linalg.eigh(covariance / (scale + 1e-300))
        roots = vectors * np.sqrt(values.clip(0))[:, None]
        weights = np.linalg.eigvalsh(roots.swapaxes(1, 2) @ (self._hessian * scale) @ roots) / 2
        return chi_squared_quantile(weights.ravel(), LEVEL)

    def at(self, draws: Array) -> Array:
        """For each column of θ."""
        errors = (draws - self.posterior.mean.reshape(-1, 1)).reshape(*self._hessian.shape[:2], -1)
        return np.asarray(np.sum(errors * (self._hessian @ errors), axis=(0, 1)) / 2)

    def assess(self, controller: Controller, rng: np.random.Generator) -> Assessment:
        """Tests the quadratic on draws of the posterior, and lets them stand in if it fails."""
        posterior, mean, quantile = self.posterior, self.mean(), self.quantile()
        count = affordable(_CHEAP_DRAWS, 20 * posterior.task.dynamics.size, least=_IN_ALL)
        is_many = posterior.shrinks or posterior.task.has_state_bounds
        draws = parameter_draws(posterior, rng, count if is_many else _IN_ALL)
        excess, unstable = _tried(posterior, controller, draws[:, :_TESTED], rng)
        method = "quadratic"
        if quantile < math.inf:
            expected = self.at(draws)
            if posterior.shrinks:  # its errors are not Gaussian
                quantile = float(np.quantile(expected, LEVEL))
            if _is_too_hopeful(expected[:_TESTED], excess, quantile):
                more = _tried(posterior, controller, draws[:, _TESTED:_IN_ALL], rng)
                excess, unstable = np.append(excess, more[0]), np.append(unstable, more[1])
                # One more draw, the truth, is under this one of them with just that chance.
                drawn = float(np.sort(excess)[math.ceil(LEVEL * (len(excess) + 1)) - 1])
                method, quantile = ("draws", drawn) if drawn > quantile else (method, quantile)
        outside = _chance_outside(posterior, controller, draws, rng)
        return Assessment(mean, quantile, method, float(unstable.mean()), outside, len(excess))


def chi_squared_quantile(weights: Array, level: float) -> float:
    """Of Σ weights · χ²₁, by the saddlepoint approximation, for a `level` of 0.8 or more."""
    if not (largest := weights.max(initial=0.0)) > 0:
        return 0.0
    shares = weights[weights > 0] / largest

    def value_at(tilt: float) -> float:
        return float(np.sum(shares / (1 - 2 * tilt * shares)))

    def surplus(tilt: float) -> float:
        distance = math.sqrt(2 * tilt * value_at(tilt) + np.sum(np.log1p(-2 * tilt * shares)))
        spread = tilt * math.sqrt(2 * np.sum((shares / (1 - 2 * tilt * shares)) ** 2))
        return float(distance + math.log(spread / distance) / distance - ndtri(level))

    return float(largest * value_at(brentq(surplus, 1e-4, 0.5 - 1e-9)))


def _is_too_hopeful(expected: Array, found: Array, quantile: float) -> bool:
    is_stray = (found > quantile) & (found > _ALONE * expected)
    return bool(is_stray.any() or found.sum() > _IN_SUM * expected.sum())


def _tried(
    posterior: Posterior, controller: Controller, draws: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The controller's excess on each draw, and whether it is unstable there."""
    task = posterior.task
    models = [posterior.model._replace(parameters=d.reshape(task.shape).copy()) for d in draws.T]
    return outlook(task.controller, controller, models, rng, 4, _EFFORT)[:2]


def _chance_outside(
    posterior: Posterior, controller: Controller, draws: Array, rng: np.random.Generator
) -> float | None:
    task = posterior.task
    if not task.has_state_bounds:
        return None
    models = [posterior.model._replace(parameters=draw) for draw in draws.T]
    theta, luck = draw_mixture(task, models, rng, len(models))
    is_out = np.any(task.state_limits.broken_by(luck.starts.T), axis=1)
    for _, group, seen in simulate(task, theta, controller, luck):
        is_out[group] |= task.state_limits.broken_by(seen.following.T).any(axis=1)
    return float(is_out.mean())
