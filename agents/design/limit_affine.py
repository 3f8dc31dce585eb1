"""The limit when features are affine: a semidefinite program over each step's second moments."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np

from agents.design.objectives import WeightedTrace
from gym_taskexp.checks import Array
from gym_taskexp.control.lqr.riccati import riccati, second_moments, transition
from gym_taskexp.control.structure import affine_features, recentred, resting_point, start_moment
from gym_taskexp.task import Model, Task

_MAX_VARIABLES = 50_000


def affine_design(task: Task, model: Model, objective: WeightedTrace) -> tuple[Array, float] | None:
    """The optimal covariates and a lower bound, or None if the program is too large or fails."""
    lift = affine_features(task)
    if lift is None or task.horizon * lift.shape[1] ** 2 > _MAX_VARIABLES:
        return None
    centre = resting_point(task)
    lift = recentred(lift, centre, task.state_dim)
    dynamics = transition(model.matrix, lift, centre)
    covariates = _solve(task, model, objective, lift, dynamics)
    if covariates is None:
        return None
    reward = lift.T @ -objective.gradient(covariates) @ lift
    bound = objective.value(covariates) ** 2 / _most_reward(task, model, dynamics, reward)
    return covariates, bound


def _solve(
    task: Task, model: Model, objective: WeightedTrace, lift: Array, dynamics: Array
) -> Array | None:
    import cvxpy as cp

    size, noise = len(dynamics), np.diag(np.append(model.noise_var, 0.0))
    # The solver works in units of a plain design's moments, which keeps the program well scaled.
    plain = _white_noise_moments(task, dynamics, noise)
    units = [np.diag(np.sqrt(np.diag(moment)) + 1e-9) for moment in plain]
    constraints: list[Any] = []
    moments: list[Any] = []
    start = start_moment(task, resting_point(task))
    values, vectors = np.linalg.eigh(start)
    # The first state's moment is singular if the start is fixed: parametrise its range alone.
    root = (vectors * np.sqrt(values.clip(0)))[:, values > 1e-12 * values.max()]
    rank = root.shape[1]
    units[0] = np.block(
        [
            [root, np.zeros((size, task.input_dim))],
            [np.zeros((task.input_dim, rank)), units[0][size:, size:]],
        ]
    )
    for step, unit in enumerate(units):
        scaled = cp.Variable((unit.shape[1],) * 2, PSD=True)
        if step == 0:
            gap = scaled[:rank, :rank] - np.eye(rank)
        else:
            inverse = np.linalg.inv(unit[:size, :size])
            ahead = dynamics @ moments[-1] @ dynamics.T + noise
            gap = scaled[:size, :size] - inverse @ ahead @ inverse
        constraints.append(gap[np.triu_indices(gap.shape[0])] == 0)
        moments.append(unit @ scaled @ unit.T)
    total = cp.sum(moments)
    constraints.append(cp.trace(total[size:, size:]) / task.budget <= 1)
    reference = lift @ plain.sum(axis=0) @ lift.T
    terms = []
    for free, weight in _row_groups(task, objective):
        values, vectors = np.linalg.eigh(reference[np.ix_(free, free)])
        spanned = values > 1e-14 * values.max()
        whiten = (vectors[:, spanned] / np.sqrt(values[spanned])).T
        values, vectors = np.linalg.eigh(whiten @ weight @ whiten.T / objective.value(reference))
        mapped = whiten @ lift[free]
        terms.append(cp.matrix_frac(vectors * np.sqrt(values.clip(0)), mapped @ total @ mapped.T))
    program = cp.Problem(cp.Minimize(cp.sum(terms)), constraints)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # the certificate judges the accuracy
            program.solve(solver=cp.CLARABEL)
    except cp.SolverError:
        return None
    return None if total.value is None else lift @ total.value @ lift.T


def _row_groups(task: Task, objective: WeightedTrace) -> list[tuple[Array, Array]]:
    """Rows of `A` with the same unknown entries share one term: their indices and Σ σᵢ² 𝓗ᵢ."""
    weighted = objective.uncertainty.noise_var[:, None, None] * objective.hessian
    groups = []
    for pattern in np.unique(task.belief.free, axis=0):
        rows, free = (task.belief.free == pattern).all(axis=1), np.flatnonzero(pattern)
        if free.size:
            groups.append((free, weighted[rows].sum(axis=0)[np.ix_(free, free)]))
    return groups


def _white_noise_moments(task: Task, dynamics: Array, noise: Array) -> Array:
    size = len(dynamics)
    moments = np.tile(np.eye(dynamics.shape[1]), (task.horizon, 1, 1))
    moments *= task.budget / (task.horizon * task.input_dim)
    state = start_moment(task, resting_point(task))
    for moment in moments:
        moment[:size, :size] = state
        state = dynamics @ moment @ dynamics.T + noise
    return moments


def _most_reward(task: Task, model: Model, dynamics: Array, reward: Array) -> float:
    """An upper bound on E Σ zᵀ reward z within the budget: Riccati, at the best price of energy."""
    energy = np.diag((np.arange(len(reward)) >= len(dynamics)).astype(float))
    start = start_moment(task, resting_point(task))

    def dual(price: float) -> tuple[float, float]:
        """The bound at this price, and the energy that the maximiser spends."""
        weights = np.broadcast_to(price * energy - reward, (task.horizon, *reward.shape))
        solution = riccati(dynamics, weights)
        if solution is None:
            return math.inf, math.inf
        with np.errstate(all="ignore"):
            total = sum(second_moments(dynamics, solution.gains, start, model.noise_var))
        spent = float(np.sum(energy * total))
        return float(np.sum(reward * total)) + price * (task.budget - spent), spent

    low, high = 0.0, float(np.abs(reward).max()) + 1e-300
    while dual(high)[1] > task.budget and high < 1e300:
        low, high = high, 4 * high
    # Not to the last digit: at the lowest price with a maximum, the recursion is singular.
    while high - low > 1e-7 * high:
        middle = (low + high) / 2
        low, high = (middle, high) if dual(middle)[1] > task.budget else (low, middle)
    return dual(high)[0]
