"""Finite-horizon LQR with an affine term: Riccati, the exact cost and the exact Hessian.

With s = [x, 1] and z = [s, u], the dynamics are s' = D z + w and a controller is u = K[h] s.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg.lapack import dposv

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
        dynamics, size = transition(model.matrix, lift), task.state_dim + 1
        count = model.matrix.size
        gains, curvatures, values = riccati(dynamics, _weights(task))
        if not np.isfinite(gains).all():
            return np.full((count, count), np.nan)
        moments = second_moments(dynamics, gains, start_moment(task), model.noise_var)
        # Derivatives are stacked as rows × entries of A × columns, so each product is one call.
        d_dynamics = np.zeros((size, count, dynamics.shape[1]))
        d_dynamics[:-1] = (np.eye(count).reshape(count, *task.shape) @ lift).swapaxes(0, 1)
        d_dynamics_t = d_dynamics.transpose(2, 1, 0).copy()
        d_value, hessian = np.zeros((size, count, size)), np.zeros((count, count))
        policy, inverses = np.eye(dynamics.shape[1], size), np.linalg.inv(curvatures)
        with np.errstate(all="ignore"):
            for h in reversed(range(task.horizon)):
                policy[size:] = gains[h]
                closed, ahead = dynamics @ policy, values[h + 1]
                inner = _left(ahead, _right(d_dynamics, policy)) + _right(d_value, closed)
                change = _right(d_dynamics_t, ahead @ closed) + _left(dynamics.T, inner)
                d_value = _left(policy.T, change)
                pull = change[size:]  # −Mₕ dKₕ
                weighted = _left(inverses[h], _right(pull, moments[h, :size, :size]))
                first, second = (x.swapaxes(0, 1).reshape(count, -1) for x in (weighted, pull))
                hessian += first @ second.T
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


def _left(matrix: Array, stack: Array) -> Array:
    return (matrix @ stack.reshape(len(stack), -1)).reshape(len(matrix), *stack.shape[1:])


def _right(stack: Array, matrix: Array) -> Array:
    return (stack.reshape(-1, len(matrix)) @ matrix).reshape(*stack.shape[:2], -1)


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
            _, solution, is_indefinite = dposv(curvatures[h], total[size:, :size])
            if is_indefinite:
                break
            gains[h] = -solution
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
