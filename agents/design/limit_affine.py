"""The information limit when features are affine: a semidefinite program.

With s = [x, 1] and z = [s, u], the features are φ = T z and the dynamics s' = D z + w. Every policy
has second moments Zₕ = E[zₕ zₕᵀ], and any that satisfy the constraints belong to some policy:

    minimise    Φ(T (Σₕ Zₕ) Tᵀ)
    subject to  Zₕ ⪰ 0,   (Z₀)ₛₛ = E[s₀ s₀ᵀ],   (Zₕ₊₁)ₛₛ = D Zₕ Dᵀ + W,   Σₕ tr (Zₕ)ᵤᵤ ≤ budget

The certificate needs the most reward within the budget. With a price on energy, that is a
linear-quadratic problem, which the Riccati recursion solves.
"""

from __future__ import annotations

import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from agents.design.objectives import WeightedTrace
from agents.running.progress import counted
from gym_taskexp.checks import Array
from gym_taskexp.control.linear.by_features import feature_dynamics
from gym_taskexp.control.linear.closed_loop import second_moments
from gym_taskexp.control.structure import (
    affine_features,
    fits_features,
    recentred,
    resting_point,
    start_moment,
)
from gym_taskexp.numerics.linalg import covariance_root, transposed
from gym_taskexp.numerics.riccati import solve_accurately
from gym_taskexp.task import Model, Task

_MAX_VARIABLES = 50_000
_CHECKED_POINTS = 100_000
_LEAST_UNIT = 1e-9
_LEAST_START_SHARE = 1e-12  # directions of the start's moment below this share are rounding
_LEAST_FEATURE_SHARE = 1e-14  # and so are those of the features' moment
_PRICE_TOLERANCE = 1e-7
_MAX_PRICE = 1e300


class _AffineSystem(NamedTuple):
    """The true system, with x and u measured from the task's resting point."""

    task: Task
    features: Array  # T
    dynamics: Array  # D
    noise_var: Array  # of x
    start: Array  # E[s₀ s₀ᵀ]

    def next_state_moment(self, moment: Any) -> Any:
        """D Z Dᵀ + W, for an array or an expression of CVXPY."""
        noise = np.diag(np.append(self.noise_var, 0.0))
        return self.dynamics @ moment @ self.dynamics.T + noise


def affine_design(task: Task, model: Model, objective: WeightedTrace) -> tuple[Array, float] | None:
    """The optimal covariates and a lower bound.

    None if the program is too large or fails, or the features are not affine where it goes.
    """
    feature_map = affine_features(task)
    if feature_map is None or task.horizon * feature_map.shape[1] ** 2 > _MAX_VARIABLES:
        return None
    centre = resting_point(task)
    features = recentred(feature_map, centre, task.state_dim)
    dynamics = feature_dynamics(model.matrix, features, centre)
    system = _AffineSystem(task, features, dynamics, model.noise_var, start_moment(task, centre))
    moments = _solve_program(system, objective)
    if moments is None:
        return None
    visited = centre[:, None] + _draw_points(moments, task.state_dim)
    if not fits_features(task, feature_map, visited).all():
        return None
    covariates = features @ moments.sum(axis=0) @ features.T
    reward = features.T @ -objective.gradient(covariates) @ features
    return covariates, objective.value(covariates) ** 2 / _reward_bound(system, reward)


def _draw_points(moments: Array, state_dim: int) -> Array:
    """Columns [x, u] from each step's Gaussian, since the probes may have missed a zone there."""
    means = moments[:, :, [state_dim]]
    roots = covariance_root(moments - means @ transposed(means))
    shape = (*moments.shape[:2], _CHECKED_POINTS // len(moments))
    points = means + roots @ np.random.default_rng(0).standard_normal(shape)
    return np.delete(np.hstack(list(points)), state_dim, axis=0)


def _solve_program(system: _AffineSystem, objective: WeightedTrace) -> Array | None:
    """Each Zₕ. The program is scaled by white noise's moments, to keep its variables near 1."""
    import cvxpy as cp  # slow to import, and only this method needs it

    white_moments = _white_noise_moments(system)
    moments, constraints = _feasible_moments(system, white_moments)
    total_moment = cp.sum(moments)
    white_covariates = system.features @ white_moments.sum(axis=0) @ system.features.T
    white_value = objective.value(white_covariates)
    terms = []
    for free, hessian in _row_groups(system.task, objective):
        whitening = _whitening(white_covariates[np.ix_(free, free)])
        whitened_features = whitening @ system.features[free]
        hessian_root = whitening @ covariance_root(hessian / white_value)
        covariates = whitened_features @ total_moment @ whitened_features.T
        terms.append(cp.matrix_frac(hessian_root, covariates))  # tr(Rᵀ Λ⁻¹ R)
    program = cp.Problem(cp.Minimize(cp.sum(terms)), constraints)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # the certificate judges the accuracy
            program.solve(solver=cp.CLARABEL)
    except cp.SolverError:
        return None
    if total_moment.value is None:
        return None
    return np.array([moment.value for moment in moments])


def _feasible_moments(system: _AffineSystem, white_moments: Array) -> tuple[list[Any], list[Any]]:
    """Each Zₕ as an expression, and the constraints. The variables are Yₕ: Zₕ = Uₕ Yₕ Uₕᵀ."""
    import cvxpy as cp
    from scipy.linalg import block_diag

    size = len(system.dynamics)
    moments: list[Any] = []
    constraints = []
    for white_moment in counted(list(white_moments), "steps of the semidefinite program"):
        units = np.diag(np.sqrt(np.diag(white_moment)) + _LEAST_UNIT)
        if moments:
            inverse = np.linalg.inv(units[:size, :size])
            required = inverse @ system.next_state_moment(moments[-1]) @ inverse
        else:
            # A fixed start has a singular moment, so Y₀ spans only its range.
            start_root = _range_root(system.start)
            units = block_diag(start_root, units[size:, size:])
            required = np.eye(start_root.shape[1])
        variable = cp.Variable((units.shape[1], units.shape[1]), PSD=True)
        rank = required.shape[0]
        mismatch = variable[:rank, :rank] - required
        constraints.append(mismatch[np.triu_indices(rank)] == 0)
        moments.append(units @ variable @ units.T)
    total = cp.sum(moments)
    constraints.append(cp.trace(total[size:, size:]) / system.task.budget <= 1)
    return moments, constraints


def _white_noise_moments(system: _AffineSystem) -> Array:
    """Zₕ at each step, when the budget is spread evenly over independent random inputs."""
    task = system.task
    size, width = system.dynamics.shape
    input_var = task.budget / (task.horizon * task.input_dim)
    moments = np.tile(input_var * np.eye(width), (task.horizon, 1, 1))
    state_moment = system.start
    for moment in moments:
        moment[:size, :size] = state_moment
        state_moment = system.next_state_moment(moment)
    return moments


def _row_groups(task: Task, objective: WeightedTrace) -> list[tuple[Array, Array]]:
    """Rows of `A` with the same unknown entries share one term: their indices and Σ σᵢ² 𝓗ᵢ."""
    weighted = objective.uncertainty.noise_var[:, None, None] * objective.hessian
    groups = []
    for pattern in np.unique(task.belief.free, axis=0):
        rows = (task.belief.free == pattern).all(axis=1)
        free = np.flatnonzero(pattern)
        if free.size:
            groups.append((free, weighted[rows].sum(axis=0)[np.ix_(free, free)]))
    return groups


def _range_root(moment: Array) -> Array:
    """R with R Rᵀ = moment, and as many columns as its rank."""
    root = covariance_root(moment)
    squared_norms = np.sum(root**2, axis=0)
    return root[:, squared_norms > _LEAST_START_SHARE * squared_norms.max()]


def _whitening(moment: Array) -> Array:
    """V with V moment Vᵀ = I, and as many rows as its rank."""
    eigenvalues, eigenvectors = np.linalg.eigh(moment)
    in_range = eigenvalues > _LEAST_FEATURE_SHARE * eigenvalues.max()
    return (eigenvectors[:, in_range] / np.sqrt(eigenvalues[in_range])).T


def _reward_bound(system: _AffineSystem, reward: Array) -> float:
    """An upper bound on E Σₕ zₕᵀ reward zₕ within the budget, by Lagrangian duality.

    Any price p of energy gives the bound  max E[reward + p · (budget − energy)]. The least is at
    the price where the maximiser just keeps the budget.
    """
    from scipy.optimize import bisect

    budget = system.task.budget

    def overspending(price: float) -> float:
        _, energy = _priced_optimum(system, reward, price)
        return 1.0 if energy > budget else -1.0

    low = 0.0
    high = float(np.abs(reward).max()) + 1e-300
    while overspending(high) > 0:
        if high > _MAX_PRICE:
            return math.inf
        low, high = high, 4 * high
    price = bisect(overspending, low, high, xtol=1e-300, rtol=_PRICE_TOLERANCE / 2, disp=False)
    price *= 1 + _PRICE_TOLERANCE  # just below the best price, there may be no maximum
    most_reward, energy = _priced_optimum(system, reward, price)
    return most_reward + price * (budget - energy) if math.isfinite(energy) else math.inf


def _priced_optimum(system: _AffineSystem, reward: Array, price: float) -> tuple[float, float]:
    """The reward and energy of the policy with the most reward − price · energy; inf if none."""
    size, width = system.dynamics.shape
    input_part = np.diag((np.arange(width) >= size).astype(float))
    weights = np.broadcast_to(price * input_part - reward, (system.task.horizon, width, width))
    solution = solve_accurately(system.dynamics, weights)
    if solution is None:
        return math.inf, math.inf
    with np.errstate(all="ignore"):
        total = sum(second_moments(system.dynamics, solution.gains, system.start, system.noise_var))
    return float(np.sum(reward * total)), float(np.sum(input_part * total))
