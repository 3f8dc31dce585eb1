"""Finite-horizon LQR with an affine term: Riccati, the exact cost and the exact Hessian.

With s = [x, 1] and z = [s, u], the dynamics are s' = D z + w and a controller is u = K[h] s.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from gym_taskexp.checks import Array, InputError, brief, finite_array
from gym_taskexp.control.base import Controller, ControllerClass
from gym_taskexp.control.structure import (
    affine_features,
    linearised_features,
    quadratic_cost,
    start_moment,
)

if TYPE_CHECKING:
    from gym_taskexp.task import Model, Task


class AffineController(Controller):
    """u = K[h] x + k[h], with `parameters[h]` = [K | k]."""

    def unclipped(self, states: Array, h: int) -> Array:
        return states @ self.parameters[h, :, :-1].T + self.parameters[h, :, -1]

    def describe(self) -> dict[str, Any]:
        return {
            "law": "u = gain[h] @ x + offset[h]",
            "gain": self.parameters[:, :, :-1].tolist(),
            "offset": self.parameters[:, :, -1].tolist(),
        }


@dataclass(frozen=True, eq=False)
class LQR(ControllerClass):
    """Time-varying affine controllers, for a quadratic cost and affine features.

    Other features are linearised at `about=(x, u)`. The synthesis and its Hessian ignore input
    bounds; the controller then clips to them.
    """

    about: tuple[ArrayLike, ArrayLike] | None = None

    def check(self, task: Task) -> None:
        self._lift(task)
        weights, inputs = _weights(task), slice(task.state_dim + 1, None)
        if np.linalg.eigvalsh(weights[:, inputs, inputs]).min() <= 0:
            raise InputError("the cost leaves an input free: for LQR, add a term like 0.01 * u @ u")

    def build(self, task: Task, parameters: Array) -> Controller:
        return AffineController(task, parameters)

    def optimise(
        self, task: Task, model: Model, rng: np.random.Generator, effort: float = 1.0
    ) -> Controller:
        gains, _, _ = riccati(transition(model.matrix, self._lift(task)), _weights(task))
        return self.build(task, gains)

    def hessian(
        self, best: Controller, model: Model, rng: np.random.Generator, effort: float = 1.0
    ) -> Array:
        """2 Σₕ DKₕᵀ (Mₕ ⊗ Sₕ) DKₕ, with DKₕ from the differentiated Riccati recursion."""
        task, lift = best.task, self._lift(best.task)
        dynamics, size, count = (
            transition(model.matrix, lift),
            task.state_dim + 1,
            model.matrix.size,
        )
        gains, curvatures, values = riccati(dynamics, _weights(task))
        moments = second_moments(dynamics, gains, start_moment(task), model.noise_var)
        d_dynamics = np.zeros((count, *dynamics.shape))
        d_dynamics[:, :-1] = np.eye(count).reshape(count, *task.shape) @ lift
        d_dynamics_t = d_dynamics.transpose(0, 2, 1).copy()
        d_value, hessian = np.zeros((count, size, size)), np.zeros((count, count))
        if not np.isfinite(gains).all():
            return hessian + np.nan
        with np.errstate(all="ignore"):
            for h in reversed(range(task.horizon)):
                policy = np.vstack([np.eye(size), gains[h]])
                closed, ahead = dynamics @ policy, values[h + 1]
                change = d_dynamics_t @ (ahead @ closed) + dynamics.T @ (
                    ahead @ (d_dynamics @ policy) + d_value @ closed
                )
                d_value = policy.T @ change
                pull = change[:, size:]  # −Mₕ dKₕ
                weighted = np.linalg.inv(curvatures[h]) @ pull @ moments[h, :size, :size]
                hessian += weighted.reshape(count, -1) @ pull.reshape(count, -1).T
            return hessian + hessian.T

    def _lift(self, task: Task) -> Array:
        if self.about is not None:
            if not isinstance(self.about, tuple | list) or len(self.about) != 2:
                raise InputError(f"about is {brief(self.about)}: give (state, input)")
            x = finite_array("the state in `about`", self.about[0], (task.state_dim,))
            u = finite_array("the input in `about`", self.about[1], (task.input_dim,))
            return linearised_features(task, np.concatenate([x, u]), step=1e-6)
        lift = affine_features(task)
        if lift is None:
            raise InputError(
                "the features are not affine in x and u: "
                "linearise them with LQR(about=(x, u)), or use ParametricLaw"
            )
        return lift


def _weights(task: Task) -> Array:
    weights = quadratic_cost(task)
    if weights is None:
        raise InputError("the cost is not quadratic in x and u, as LQR needs: use ParametricLaw")
    return weights


def transition(matrix: Array, lift: Array) -> Array:
    """D, from `A` and the features' affine form φ = T z."""
    return np.vstack([matrix @ lift, np.eye(lift.shape[1])[len(matrix)]])


def riccati(dynamics: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Gains Kₕ, input blocks Mₕ and values Pₕ. They are NaN from a step that has no minimum."""
    horizon, size = len(weights), len(dynamics)
    inputs = dynamics.shape[1] - size
    gains = np.full((horizon, inputs, size), np.nan)
    curvatures = np.full((horizon, inputs, inputs), np.nan)
    values = np.full((horizon + 1, size, size), np.nan)
    values[horizon] = 0.0
    with np.errstate(all="ignore"):
        for h in reversed(range(horizon)):
            total = weights[h] + dynamics.T @ values[h + 1] @ dynamics
            curvatures[h] = total[size:, size:]
            try:
                root = np.linalg.inv(np.linalg.cholesky(curvatures[h]))
            except np.linalg.LinAlgError:
                break
            gains[h] = -root.T @ (root @ total[size:, :size])
            value = total[:size, :size] + total[:size, size:] @ gains[h]
            values[h] = (value + value.T) / 2
    return gains, curvatures, values


def second_moments(dynamics: Array, gains: Array, start: Array, noise_var: Array) -> Array:
    """E[z zᵀ] at each step under u = Kₕ s."""
    size, noise = len(dynamics), np.diag(np.append(noise_var, 0.0))
    moments = np.empty((len(gains), dynamics.shape[1], dynamics.shape[1]))
    policy, state = np.eye(dynamics.shape[1], size), start
    with np.errstate(all="ignore"):
        for h, gain in enumerate(gains):
            policy[size:] = gain
            moments[h] = policy @ state @ policy.T
            state = dynamics @ moments[h] @ dynamics.T + noise
    return moments
